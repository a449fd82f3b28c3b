"""Locks between processes that end with their holder, even where a file system has no flock."""

import contextlib
import errno
import fcntl
import os
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

_UNSUPPORTED = {errno.ENOSYS, errno.ENOTSUP, errno.ENOLCK, errno.EINVAL}
_RENEWAL, _EXPIRY = 10.0, 120.0  # seconds: between two renewals of a lease, and until it lapses


class Busy(Exception):
    """Another process holds the lock."""


def has_flock(folder: Path) -> bool:
    """Return whether a folder's file system can lock. Lustre and NFS may be mounted without."""
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _UNSUPPORTED
    return True


@contextlib.contextmanager
def file_lock(path: Path, *, wait: bool) -> Iterator[None]:
    """Hold the lock of this name. Unless told to `wait` for another holder, raise `Busy`."""
    with contextlib.ExitStack() as stack:
        if has_flock(path.parent):
            try:
                stack.enter_context(FileLock(path, timeout=-1 if wait else 0))
            except Timeout:
                raise Busy from None
        else:
            stack.enter_context(_lease(path.with_name(f"{path.name}.lease"), wait))
        yield


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for a lock of the cache. If locking fails, go on without: no result depends on it."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(file_lock(path, wait=True))
        yield


@contextlib.contextmanager
def _lease(path: Path, wait: bool) -> Iterator[None]:
    """A lease is a file that names its holder, who touches it now and then."""
    while not _created(path):
        if _has_lapsed(path):
            # A lease on the removal keeps a second process from removing the first one's new lease.
            with _lease(path.with_name(f"{path.name}.lapsed"), wait=True):
                if _has_lapsed(path):
                    path.unlink(missing_ok=True)
        elif wait:
            time.sleep(0.1)
        else:
            raise Busy
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(_RENEWAL):
            with contextlib.suppress(OSError):
                os.utime(path)

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        path.unlink(missing_ok=True)


def _created(path: Path) -> bool:
    try:
        with open(path, "x", encoding="utf-8") as file:
            file.write(f"{socket.gethostname()} {os.getpid()}\n")
    except FileExistsError:
        return False
    return True


def _has_lapsed(path: Path) -> bool:
    try:
        age, (host, _, process) = (
            time.time() - path.stat().st_mtime,
            path.read_text().partition(" "),
        )
    except FileNotFoundError:
        return False
    is_here = host == socket.gethostname() and process.endswith("\n") and process[:-1].isdecimal()
    return age > _EXPIRY or (is_here and not psutil.pid_exists(int(process)))
