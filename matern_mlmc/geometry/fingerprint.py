"""Hashes what a mesh made by Gmsh depends on, as a key for the cache."""

import functools
import hashlib
import importlib.metadata
import importlib.util
import os
import re
from pathlib import Path

from matern_mlmc.geometry import scripts
from matern_mlmc.support import cache

# A script with any of these may read something that its text does not name.
_OPAQUE = re.compile(
    r"""\b(Include|Merge\w*|ShapeFromFile|ListFromFile|FileName)\b(?![\s(\[=]*["'])"""
    r"|\b(GetEnv|Rand|Today|\w*SystemCall|System|OnelabRun)\b"
)


@functools.cache
def gmsh_version() -> str:
    """Return a text that identifies the installed Gmsh, without loading it."""
    try:
        return importlib.metadata.version("gmsh")
    except importlib.metadata.PackageNotFoundError:  # a system package may have no metadata
        spec = importlib.util.find_spec("gmsh")
        return cache.digest(Path(spec.origin).read_bytes()) if spec and spec.origin else "none"


def file_digest(path: Path) -> str | None:
    """Return a hash of a geometry file and the files it names, or None if it may read others."""
    prepared = scripts.prepare_all([path]) if path.suffix.lower() == ".geo" else {}
    if any(_OPAQUE.search(script.code) for script in prepared.values()):
        return None
    named = (file.parent / text for file, script in prepared.items() for text in script.strings)
    files = [path, *filter(os.path.isfile, named)]
    return cache.digest(*(hashlib.sha256(file.read_bytes()).hexdigest() for file in files))
