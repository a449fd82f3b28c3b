"""What the disk cache holds, and the one bound on all of it."""

import contextlib
import os
import re
import time
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from matern_mlmc.errors import InputError
from matern_mlmc.support.locks import locked

_DEFAULT_GB = 2.0
# Entries of a geometry that cannot be hashed cannot be made again either, so they outlast any run.
_ONCE, _ONCE_SECONDS = "once", 7 * 86400
_OURS = re.compile(r"^libffcx_|-v\d+-(once)?[0-9a-f]{32}")  # every key is a hash
_ENTRIES = ["*-v[0-9]*-*.npz", "parts/*.part", "forms/*/libffcx_*"]
_ENTRIES += ["*-v[0-9]*-*.part", "forms/libffcx_*"]  # where version 0.1 kept the last two


class Held(NamedTuple):
    """One entry of the cache, or one compiled form, with all its files."""

    kind: str
    files: list[Path]
    size: int
    used: float


def bound() -> float:
    """Return the most bytes that the cache may hold: `$MATERN_MLMC_CACHE_GB`, or else 2 GB."""
    text = os.environ.get("MATERN_MLMC_CACHE_GB") or str(_DEFAULT_GB)
    with contextlib.suppress(ValueError):
        if (size := float(text)) >= 0:
            return 1e9 * size
    raise InputError(f"MATERN_MLMC_CACHE_GB must be a number of gigabytes, not {text!r}")


def contents(folder: Path) -> list[Held]:
    """Return the entries, the least recently used first. A user's own files are left out."""
    groups = defaultdict(list)
    for pattern in _ENTRIES:
        for path in folder.glob(pattern):
            if _OURS.search(path.name):
                with contextlib.suppress(OSError):  # another process may remove it meanwhile
                    status = path.stat()
                    groups[path.name.partition(".")[0]].append((path, status))
    found = [
        Held(
            "forms"
            if name.startswith("libffcx")
            else name.rsplit("-", 2)[0].removeprefix("object-"),
            [*(path for path, _ in files), folder / "locks" / name],
            sum(status.st_size for _, status in files),
            max(status.st_mtime for _, status in files),
        )
        for name, files in groups.items()
    ]
    return sorted(found, key=lambda each: each.used)


def evict(folder: Path, most: float) -> None:
    """Remove the least recently used entries until the rest fit into so many bytes."""
    held, recent = contents(folder), time.time() - _ONCE_SECONDS
    excess = sum(each.size for each in held) - most
    for each in held:
        if excess > 0 and not (_ONCE in each.files[0].name and each.used > recent):
            excess -= each.size
            if each.kind == "forms":
                _remove_form(each.files)
            else:
                remove(each.files)


def _remove_form(files: list[Path]) -> None:
    """The lock keeps a form from going while another process compiles or loads it."""
    folder = files[0].parent
    with locked(lock := folder.with_suffix(".lock")):
        remove(files)
        with contextlib.suppress(OSError):
            folder.rmdir()
        remove([lock])


def remove(files: Iterable[Path]) -> None:
    """Delete the files that can be deleted. Another process may have been first."""
    for path in files:
        with contextlib.suppress(OSError):
            path.unlink()
