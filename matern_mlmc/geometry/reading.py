"""Reads a mesh file of any format. It runs in Gmsh's process.

h5py cannot share a process with DOLFINx's wheel: it binds to the other's HDF5, and fails.
"""

from collections.abc import Callable
from pathlib import Path

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.elements import Contents
from matern_mlmc.geometry.formats import abaqus, msh, vtu, xdmf

_READERS: dict[str, Callable[[Path], Contents]] = {
    ".msh": msh.read,
    ".xdmf": xdmf.read,
    ".xmf": xdmf.read,
    ".vtu": vtu.read,
    ".inp": abaqus.read,
}


def read_mesh_file(path: Path) -> Contents:
    if path.suffix.lower() not in _READERS:
        raise InputError(f"a mesh file's name must end in one of {', '.join(_READERS)}")
    try:
        path.open("rb").close()
    except (OSError, ValueError) as error:
        raise InputError(f"it cannot be opened: {getattr(error, 'strerror', error)}") from None
    try:
        return _READERS[path.suffix.lower()](path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file raises many unrelated types
        cause = str(error) or type(error).__name__
        raise InputError(f"it is damaged, or not a {path.suffix} file ({cause})") from None
