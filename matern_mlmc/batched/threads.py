"""One thread at a time in the models' libraries."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.RLock()


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """PETSc is not safe for threads, and our matrices are too small for BLAS's to pay."""
    with _lock, _pools().limit(limits=1):
        yield
