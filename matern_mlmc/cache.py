"""The disk cache of meshes and couplings.

An entry is a NumPy archive named by a hash of all that it depends on. It can always be made again,
so a damaged entry or an unwritable folder costs time and never a result.
"""

import contextlib
import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Entry = dict[str, NDArray[Any]]

# Part of every key. Raise it when an entry's layout, or the way that it is computed, changes.
FORMAT_VERSION = 1

log = logging.getLogger(__name__)
_unwritable: set[Path] = set()


def folder() -> Path:
    """`$MATERN_MLMC_CACHE`, or else `matern_mlmc` in the user's cache folder."""
    if chosen := os.environ.get("MATERN_MLMC_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "matern_mlmc"


def digest(*parts: object) -> str:
    """A hash of arrays, and of values whose `repr` says all about them."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(f"{part.dtype}{part.shape}".encode())
            hasher.update(np.ascontiguousarray(part).data)
        else:
            hasher.update(f"{part!r}\0".encode())
    return hasher.hexdigest()[:32]


def cached(kind: str, key: str | None, make: Callable[[], Entry]) -> Entry:
    """Load the entry under `key`, or make and store it. Without a key it is only made."""
    if key is None:
        return make()
    path = folder() / f"{kind}-v{FORMAT_VERSION}-{key}.npz"
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            return dict(archive)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        pass
    except Exception as error:  # zipfile and NumPy report damage through a dozen unrelated types
        log.warning("The cache entry %s cannot be read (%s) and is made again.", path, error)
    entry = make()
    _store(path, entry)
    return entry


def _store(path: Path, entry: dict[str, Any]) -> None:
    """Write beside `path` and rename, so that a reader sees a whole entry or none."""
    partial = None
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        handle, partial = tempfile.mkstemp(dir=path.parent, prefix=path.stem, suffix=".part")
        with os.fdopen(handle, "wb") as file:
            np.savez(file, **entry)
        os.replace(partial, path)
    except OSError as error:
        if path.parent not in _unwritable:
            _unwritable.add(path.parent)
            log.warning("Cannot write to the cache %s (%s); going on without.", path.parent, error)
    finally:
        if partial is not None:
            with contextlib.suppress(OSError):
                os.unlink(partial)
