"""Imports the libraries that only some features need."""

import importlib
from types import ModuleType

from matern_mlmc.errors import SetupError

_OF_UMBRIDGE = {"aiohttp", "requests", "umbridge"}


def library(name: str) -> ModuleType:
    """Import a library of the extra `gis` or `umbridge`, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        is_bridge = name.partition(".")[0] in _OF_UMBRIDGE
        who, extra = ("UM-Bridge needs", "umbridge") if is_bridge else ("GIS files need", "gis")
        raise SetupError(
            f'{who} the extra "{extra}" ({error}). In the project\'s folder, run: '
            f'pip install ".[{extra}]"'
        ) from None
