"""Keeps the numerical libraries that models call to one thread at a time."""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_WITH_THREADS = "scipy.linalg", "petsc4py.PETSc"
_lock = threading.RLock()


@functools.cache
def _pools(loaded: frozenset[str]) -> ThreadpoolController:
    """Return the thread pools' controller. They are found again when more libraries are loaded."""
    return ThreadpoolController()


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Admit one thread at a time, and limit the libraries' thread pools to one thread.

    PETSc is not thread-safe, and our matrices are too small to gain from threaded BLAS.
    """
    with _lock, _pools(frozenset(filter(sys.modules.get, _WITH_THREADS))).limit(limits=1):
        yield
