"""One thread at a time in the models' libraries."""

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
    """Looked for again once another of the libraries has been `loaded`."""
    return ThreadpoolController()


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """PETSc is not safe for threads, and our matrices are too small for BLAS's to pay."""
    with _lock, _pools(frozenset(filter(sys.modules.get, _WITH_THREADS))).limit(limits=1):
        yield
