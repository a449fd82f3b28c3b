"""Runs Gmsh in a child process.

Gmsh keeps one global state, a `.geo` script may change any option or end the process, and a bad
geometry can crash it. In a child none of this reaches the caller, who may have Gmsh open too;
Ctrl-C is heard during a long job; and the memory of a large mesh goes back to the system.
"""

import atexit
import importlib
import pickle
import signal
import threading
import time
from typing import Any

import cloudpickle

from matern_mlmc.child import Child, Died
from matern_mlmc.errors import InputError, SetupError

_LONG_JOB = 3.0  # seconds; after one the child is ended, to free its memory

_lock = threading.Lock()
_child = Child(quiet=True)
atexit.register(_child.stop)


def run(job: str, **arguments: object) -> Any:
    """Call "module.function" of this package's geometry part, in a fresh Gmsh session."""
    try:
        request = cloudpickle.dumps(arguments)  # which may hold a user's function
    except Exception as error:
        raise InputError(f"the function cannot be sent to Gmsh's process ({error})") from None
    # A user's code, and the unit of a STEP file, may leave state behind.
    foreign = callable(source := arguments.get("source")) or ".st" in str(source)[-5:].lower()
    with _lock:
        started, reusable = time.monotonic(), False
        try:
            answer = _child.call(_in_session, job, request)
            reusable = not foreign and time.monotonic() - started < _LONG_JOB
        except Died as end:
            if end.status == -signal.SIGKILL:
                raise MemoryError("Gmsh was killed while meshing") from None
            if end.status < 0:
                raise InputError(f"Gmsh crashed ({end})") from None
            raise InputError("Gmsh quit early; remove any Exit command from the script") from None
        finally:
            if not reusable:
                _child.stop()
    return answer


def _in_session(job: str, request: bytes) -> object:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise SetupError(
            f"Gmsh cannot be loaded ({error}). Beside the Python package gmsh it needs system "
            "libraries; on Debian or Ubuntu: sudo apt-get install libglu1-mesa libgl1 libxcursor1 "
            "libxft2 libxinerama1 libgomp1"
        ) from None
    module, function = job.split(".")
    call = getattr(importlib.import_module(f"{__package__}.{module}"), function)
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
    finally:
        gmsh.logger.stop()
        gmsh.finalize()
