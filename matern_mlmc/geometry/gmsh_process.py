"""Runs Gmsh in a child process, and each job in a fresh copy of that.

Gmsh keeps one global state, a `.geo` script may change any option or end the process, and a bad
geometry can crash it. Some of that state, such as OpenCASCADE's unit, outlives `gmsh.finalize`.
This way none of it reaches the next job, or the caller, who may have Gmsh open too. Ctrl-C is heard
during a long job, and the memory of a large mesh goes back to the system.
"""

import atexit
import functools
import importlib
import pickle
import signal
import threading
from collections.abc import Callable
from typing import Any

from matern_mlmc.errors import InputError, SetupError
from matern_mlmc.support.child import Child, Died, in_a_fork, unpack

_lock = threading.Lock()
_child = Child(quiet=True)
atexit.register(_child.stop)


def run_job(job: str, **arguments: object) -> Any:
    """Call "module.function" of this package's geometry part, in a fresh Gmsh session."""
    with _lock:
        try:
            answer, status = _child.call(_apart, job, pickle.dumps(arguments))
        except Died as end:
            answer, status = b"", end.status
    if answer:
        return unpack(answer)
    if status == -signal.SIGKILL:
        raise MemoryError("Gmsh was killed while meshing")
    if status < 0:
        raise InputError(f"Gmsh crashed ({Died(status)})")
    raise InputError("Gmsh quit early; remove any Exit command from the script")


def _apart(job: str, request: bytes) -> tuple[bytes, int]:
    try:
        importlib.import_module("gmsh")
    except (ImportError, OSError) as error:
        raise SetupError(
            f"Gmsh cannot be loaded ({error}). Beside the Python package gmsh it needs system "
            "libraries; on Debian or Ubuntu: sudo apt-get install libglu1-mesa libgl1 libxcursor1 "
            "libxft2 libxinerama1 libgomp1"
        ) from None
    module, function = job.split(".")
    call = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    return in_a_fork(functools.partial(_in_session, call, request))


def _in_session(call: Callable[..., object], request: bytes) -> object:
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.logger.start()
    try:
        return call(**pickle.loads(request))
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises the bare class, and nothing else does
            raise
        logged = [line for line in gmsh.logger.get() if line.startswith("Error")]
        raise InputError(f"Gmsh: {(logged or [str(error)])[0].removeprefix('Error: ')}") from None
