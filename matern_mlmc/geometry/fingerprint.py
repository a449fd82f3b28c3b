"""What a mesh made by Gmsh depends on, as a key for the cache."""

import functools
import hashlib
import importlib.metadata
import importlib.util
import os
import re
from pathlib import Path

from matern_mlmc import cache

_STRING = re.compile(r""""([^"\n]*)"|'([^'\n]*)'""")
# A script with any of these may read something that its text does not name.
_OPAQUE = re.compile(
    r"""\b(Include|Merge\w*|ShapeFromFile|ListFromFile|FileName)\b(?![\s(\[=]*["'])"""
    r"|\b(GetEnv|Rand|Today|\w*SystemCall|System|OnelabRun)\b"
)
_COMMENT = re.compile(r"""("[^"\n]*")|//[^\n]*|/\*.*?\*/""", re.DOTALL)


@functools.cache
def gmsh_version() -> str:
    """Identifies the installed Gmsh without loading it."""
    try:
        return importlib.metadata.version("gmsh")
    except importlib.metadata.PackageNotFoundError:  # a system package may have no metadata
        spec = importlib.util.find_spec("gmsh")
        return cache.digest(Path(spec.origin).read_bytes()) if spec and spec.origin else "none"


def file_digest(path: Path) -> str | None:
    """A hash of a geometry file and of each file that it names. None if those cannot be told."""
    digests, seen, pending = [], {path.resolve()}, [path]
    while pending:
        current = pending.pop()
        content = current.read_bytes()
        digests.append(hashlib.sha256(content).hexdigest())
        if current.suffix.lower() in {".step", ".stp", ".brep", ".iges", ".igs", ".msh", ".stl"}:
            continue
        script = _COMMENT.sub(
            lambda match: match[1] or " ", content.replace(b"\0", b"").decode(errors="replace")
        )
        if _OPAQUE.search(script):
            return None
        for match in _STRING.finditer(script):
            named = current.parent / (match[1] or match[2] or "")
            if os.path.isfile(named) and named.resolve() not in seen:
                seen.add(named.resolve())
                pending.append(named)
    return cache.digest(*digests)
