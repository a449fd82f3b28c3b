"""A child Python process that calls functions for its parent, and ends with it.

It is started afresh and not forked, which MPI forbids. Nor does it import the user's script again,
so that needs no guard around its main part.
"""

import contextlib
import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import IO, Any, cast

import cloudpickle

from matern_mlmc.launcher import LAUNCHER_VARIABLES

_SERVE = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__}; {__name__}._serve()"
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class Died(Exception):
    """The child ended during a call, with `status`: negative for a signal."""

    def __init__(self, status: int) -> None:
        super().__init__(signal.strsignal(-status) if status < 0 else f"exit status {status}")
        self.status = status


class Child:
    """Started by the first call, and again after it has ended. One call at a time."""

    def __init__(self, *, quiet: bool = False) -> None:
        self._quiet = quiet  # otherwise what it prints goes to standard error
        self._process: subprocess.Popen[bytes] | None = None

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        request = os.getcwd(), sys.path, self._quiet, cloudpickle.dumps((function, arguments))
        if self._process is None or self._process.poll() is not None:
            self.stop()
            # To MPI it must look like a program on its own, and not like the parent's rank.
            kept = {k: v for k, v in os.environ.items() if not k.startswith(LAUNCHER_VARIABLES)}
            self._process = subprocess.Popen(
                [sys.executable, "-c", _SERVE, *sys.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=kept | _ONE_THREAD,
                process_group=0,  # so that Ctrl-C reaches only the parent, which decides
            )
        process = self._process
        requests, answers = cast(IO[bytes], process.stdin), cast(IO[bytes], process.stdout)
        try:
            pickle.dump(request, requests)
            requests.flush()
            answer = pickle.load(answers)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            raise Died(process.wait()) from None
        except BaseException:
            self.stop()
            raise
        return unpack(answer)

    def kill(self) -> None:
        """End the process. Another thread's call then raises `Died`."""
        if process := self._process:
            process.kill()

    def stop(self) -> None:
        process, self._process = self._process, None
        if process:
            process.kill()
            with contextlib.suppress(BrokenPipeError), process:
                pass


def attempt(call: Callable[[], object]) -> bytes:
    """The result or the exception of `call`, in a form that another process can always `unpack`."""
    try:
        return cloudpickle.dumps((call(), None))
    except (Exception, SystemExit) as error:
        return pack_error(error)


def pack_error(error: BaseException) -> bytes:
    trace = "".join(traceback.format_exception(error))
    try:
        copy = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(f"In another process:\n{trace}")
    return cloudpickle.dumps((None, copy))


def unpack(answer: bytes) -> Any:
    result, error = pickle.loads(answer)
    if error is not None:
        raise error
    return result


def _serve() -> None:
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    gc.set_threshold(100_000)  # or imports are slowed by looking over objects that never die
    threading.Thread(target=_watch_parent, args=[os.getppid()], daemon=True).start()

    def call(task: bytes) -> object:
        function, arguments = pickle.loads(task)
        return function(*arguments)

    with contextlib.suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            folder, sys.path[:], quiet, task = pickle.load(requests)
            os.chdir(folder)
            os.dup2(nowhere if quiet else 2, 1)
            answer = attempt(lambda: call(task))  # noqa: B023
            sys.stdout.flush()
            pickle.dump(answer, answers)
            answers.flush()
    os._exit(0)


def _watch_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
