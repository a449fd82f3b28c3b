"""The disk cache of meshes, couplings and solvers.

An entry is a NumPy archive named by a hash of all that it depends on. It can always be made again,
so a damaged entry or an unwritable folder costs time and never a result.
"""

import atexit
import contextlib
import functools
import hashlib
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from matern_mlmc.support import eviction
from matern_mlmc.support.locks import locked

type Entry = dict[str, NDArray[Any]]

# Part of every key. Raise it when an entry's layout, or the way that it is computed, changes.
FORMAT_VERSION = 3
_APART = 1 << 18  # an object's array of this many bytes or more is stored without a copy
_KEPT = 0.9  # of the bound, after an eviction
_SHARE = 1 / 16  # of the room that is left, which one process may fill unchecked
_OVERHEAD = 4096  # bytes of an entry, beside its arrays

log = logging.getLogger(__name__)
_unwritable: set[Path] = set()
_allowance: dict[tuple[Path, float], float] = {}  # the bytes to add before the next listing


def folder() -> Path:
    """Return `$MATERN_MLMC_CACHE`, or else `matern_mlmc` in the user's cache folder."""
    if chosen := os.environ.get("MATERN_MLMC_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "matern_mlmc"


def digest(*parts: object) -> str:
    """Return a hash of arrays, and of values that their `repr` describes fully."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(f"{part.dtype}{part.shape}".encode())
            hasher.update(np.ascontiguousarray(part).data)
        else:
            hasher.update(f"{part!r}\0".encode())
    return hasher.hexdigest()[:32]


def temporary_token() -> str:
    """Return a unique token that stands in a cache key for what cannot be hashed.

    Entries with this token serve only this process and its workers, and are removed at exit.
    """
    token = f"once{uuid.uuid4().hex}"
    atexit.register(_forget, folder(), token)
    return token


def cached_arrays(kind: str, key: str, make: Callable[[], Entry]) -> Entry:
    """Load the entry under `key`, or make and store it. Other processes wait for the first."""
    path = _path(kind, key)
    if (entry := _load(path, complain=False)) is None:
        with locked(path.parent / "locks" / path.stem):
            if (entry := _load(path, complain=True)) is None:
                _store(path, entry := make())
        make_room(sum(np.asarray(each).nbytes for each in entry.values()) + _OVERHEAD)
    with contextlib.suppress(OSError):
        os.utime(path)  # since the least recently used go first
    return entry


def cached_object[T](kind: str, key: str | None, make: Callable[[], T]) -> T:
    """Load or make an object of ours that holds only arrays. Without a key, it is always made.

    It serves only the code that made it, so no change of a class can meet an older object.
    """
    if key is None:
        return make()
    made: list[T] = []

    def pickled() -> Entry:
        made.append(make())
        parts: list[memoryview] = []

        def is_inline(buffer: pickle.PickleBuffer) -> bool:
            if not (small := buffer.raw().nbytes < _APART):
                parts.append(buffer.raw())
            return small

        stream = pickle.dumps(made[0], protocol=5, buffer_callback=is_inline)
        parts.insert(0, memoryview(stream))
        return {str(i): np.frombuffer(each, np.uint8) for i, each in enumerate(parts)}

    stream, *parts = cached_arrays(f"object-{kind}", digest(key, _code()), pickled).values()
    return made[0] if made else pickle.loads(stream.data, buffers=parts)


def _path(kind: str, key: str) -> Path:
    return folder() / f"{kind}-v{FORMAT_VERSION}-{key}.npz"


@functools.cache
def _code() -> str:
    import scipy

    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    source = hashlib.sha256(b"".join(sources)).hexdigest()
    return digest(source, sys.version, np.__version__, scipy.__version__)


def make_room(added: float) -> None:
    """Hold the cache to its bound, now that so many bytes were added to it.

    Listing a large cache is slow, so that waits until this process has used a share of the room
    which was left.
    """
    place, most = folder(), eviction.bound()
    _allowance[place, most] = _allowance.get((place, most), 0.0) - added
    if _allowance[place, most] > 0:
        return
    if (held := float(sum(each.size for each in eviction.contents(place)))) > most:
        eviction.evict(place, held := _KEPT * most)
    _allowance[place, most] = _SHARE * (most - held)


def _load(path: Path, *, complain: bool) -> Entry | None:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            return dict(archive)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        pass
    except MemoryError:
        raise
    except Exception as error:  # zipfile and NumPy report damage through a dozen unrelated types
        if complain:
            log.warning("The cache entry %s cannot be read (%s) and is made again.", path, error)
    return None


def _store(path: Path, entry: dict[str, Any]) -> None:
    """Write elsewhere and rename, so that a reader sees a whole entry or none.

    Unfinished entries have a folder of their own, which stays quick to list as the cache grows.
    """
    partial = path.parent / "parts" / f"{path.stem}.{uuid.uuid4().hex}.part"
    try:
        partial.parent.mkdir(parents=True, exist_ok=True)
        eviction.remove(partial.parent.glob(f"{path.stem}.*.part"))  # of a killed process
        with open(partial, "xb") as file:
            np.savez(file, **entry)
        os.replace(partial, path)
    except OSError as error:
        if path.parent not in _unwritable:
            _unwritable.add(path.parent)
            log.warning("Cannot write to the cache %s (%s); going on without.", path.parent, error)
    finally:
        eviction.remove([partial])


def _forget(place: Path, token: str) -> None:
    for within in (place, place / "locks", place / "parts"):
        eviction.remove(within.glob(f"*{token}*"))
