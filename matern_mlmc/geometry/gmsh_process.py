"""Runs Gmsh in a child process.

Gmsh keeps one global state, a `.geo` script may change any option or end the process, and a bad
geometry can crash it. In a child none of this reaches the caller, who may have Gmsh open too;
Ctrl-C is heard during a long job; and the memory of a large mesh goes back to the system.
"""

import atexit
import contextlib
import importlib
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from typing import Any

import cloudpickle

from matern_mlmc.errors import InputError, SetupError

_LONG_JOB = 3.0  # seconds; after one the child is ended, to free its memory
_SERVE = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__}; {__name__}._serve()"

_lock = threading.Lock()
_child: subprocess.Popen[bytes] | None = None


def run(job: str, **arguments: object) -> Any:
    """Call "module.function" of this package's geometry part, in a fresh Gmsh session."""
    global _child
    try:
        request = cloudpickle.dumps(arguments)  # which may hold a user's function
    except Exception as error:
        raise InputError(f"the function cannot be sent to Gmsh's process ({error})") from None
    with _lock:
        if _child is None or _child.poll() is not None:
            command = [sys.executable, "-c", _SERVE, *sys.path]
            _child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert _child.stdin is not None
        assert _child.stdout is not None
        started = time.monotonic()
        try:
            pickle.dump((job, request, os.getcwd(), sys.path), _child.stdin)
            _child.stdin.flush()
            answer = pickle.load(_child.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            status = _child.wait()
            _stop()
            if status == -signal.SIGKILL:
                raise MemoryError("Gmsh was killed while meshing") from None
            if status < 0:
                raise InputError(f"Gmsh crashed ({signal.strsignal(-status)})") from None
            raise InputError("Gmsh quit early; remove any Exit command from the script") from None
        except BaseException:
            _stop()
            raise
        # A user's code, and the unit of a STEP file, may leave state behind.
        foreign = callable(source := arguments.get("source")) or ".st" in str(source)[-5:].lower()
        if foreign or isinstance(answer, Exception) or time.monotonic() - started > _LONG_JOB:
            _stop()
    if isinstance(answer, Exception):
        raise answer
    return answer


@atexit.register
def _stop() -> None:
    global _child
    if _child is not None:
        _child.kill()
        with contextlib.suppress(BrokenPipeError), _child:
            _child = None


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in (0, 1):
        os.dup2(nowhere, stream)
    while requests.peek(1):
        pickle.dump(_answer(*pickle.load(requests)), answers, protocol=pickle.HIGHEST_PROTOCOL)
        answers.flush()


def _answer(job: str, request: bytes, folder: str, path: list[str]) -> object:
    os.chdir(folder)
    sys.path[:] = path
    try:
        import gmsh
    except (ImportError, OSError) as error:
        return SetupError(
            f"Gmsh cannot be loaded ({error}). Beside the Python package gmsh it needs system "
            "libraries; on Debian or Ubuntu: sudo apt-get install libglu1-mesa libgl1 libxcursor1 "
            "libxft2 libxinerama1 libgomp1"
        )
    module, function = job.split(".")
    call = getattr(importlib.import_module(f"{__package__}.{module}"), function)

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.logger.start()
    try:
        return call(**pickle.loads(request))
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises the bare class, and nothing else does
            return error
        logged = [line for line in gmsh.logger.get() if line.startswith("Error")]
        return InputError(f"Gmsh: {(logged or [str(error)])[0].removeprefix('Error: ')}")
    finally:
        gmsh.logger.stop()
        gmsh.finalize()
