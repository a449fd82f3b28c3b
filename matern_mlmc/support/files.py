"""Writing a user's files whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from matern_mlmc.errors import InputError


@contextlib.contextmanager
def _beside(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """Yield the resolved path, and a temporary file beside it that is removed afterwards."""
    try:
        target = Path(path).resolve()
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is a folder, or no regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        partial = target.with_name(f".{uuid.uuid4().hex[:12]}.part{target.suffix}")
        partial.touch(exist_ok=False)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None
    try:
        yield target, partial
    finally:
        partial.unlink(missing_ok=True)


def require_writable(path: str | os.PathLike[str]) -> None:
    """Raise `InputError` if `path` cannot be written. Call this before any costly work."""
    with _beside(path):
        pass


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file with the same suffix, which replaces `path` once it is written."""
    with _beside(path) as (target, partial):
        yield partial
        with open(partial, "rb") as file:
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
