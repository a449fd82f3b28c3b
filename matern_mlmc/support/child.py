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
import warnings
from collections.abc import Callable
from typing import IO, Any, cast

import cloudpickle

from matern_mlmc.errors import InputError
from matern_mlmc.support.launcher import LAUNCHER_VARIABLES

_SERVE = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import _serve; _serve()"
_DEPTH = "MATERN_MLMC_CHILD_DEPTH"  # the environment variable that counts a child's ancestors
_DEEPEST = 4  # a worker that runs Gmsh is at 2, and importing a module in each may add one
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_pickling = threading.RLock()


class Died(Exception):
    """The child ended during a call, with `status`: negative for a signal."""

    def __init__(self, status: int) -> None:
        super().__init__(signal.strsignal(-status) if status < 0 else f"exit status {status}")
        self.status = status


class Child:
    """A child process that runs one call at a time. A call starts it if it is not running."""

    def __init__(self, *, quiet: bool = False) -> None:
        self._quiet = quiet  # otherwise what it prints goes to standard error
        self._process: subprocess.Popen[bytes] | None = None

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        request = os.getcwd(), sys.path, self._quiet, dumps((function, arguments))
        if self._process is None or self._process.poll() is not None:
            self.stop()
            self._process = _start()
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
        """End the process, and all that it has started. Another thread's call raises `Died`."""
        if (process := self._process) and process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

    def stop(self) -> None:
        self.kill()
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(BrokenPipeError), process:
                pass


def _start() -> subprocess.Popen[bytes]:
    if (depth := int(os.environ.get(_DEPTH, 0)) + 1) > _DEEPEST:
        raise InputError(
            "each process that is started imports a module that starts another. Move the code "
            'that meshes or samples on import into a function, or under if __name__ == "__main__"'
        )
    # To MPI it must look like a program on its own, and not like the parent's rank.
    kept = {k: v for k, v in os.environ.items() if not k.startswith(LAUNCHER_VARIABLES)}
    return subprocess.Popen(
        [sys.executable, "-c", _SERVE, str(os.getpid()), *sys.path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=kept | _ONE_THREAD | {_DEPTH: str(depth)},
        process_group=0,  # so that Ctrl-C reaches only the parent, which decides
    )


def dumps(value: object) -> bytes:
    """Pickle for another process, with a copy of the code of any module that is being imported.

    If that code went by name, the other process would import the module and so repeat this call.
    """
    with _pickling, contextlib.ExitStack() as undo:
        for name, module in list(sys.modules.items()):
            importing = getattr(getattr(module, "__dict__", {}).get("__spec__"), "_initializing", 0)
            registered = name in cloudpickle.list_registry_pickle_by_value() if importing else True
            if not (registered or name.partition(".")[0] == __name__.partition(".")[0]):
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(value)


def in_a_fork(call: Callable[[], object]) -> tuple[bytes, int]:
    """Run `call` in a fork of this process, which must be a child that has not started MPI.

    Return the answer for `unpack`, which is empty if the fork died, and the fork's exit status.
    """
    reading, writing = os.pipe()
    with warnings.catch_warnings(action="ignore"):  # the only other thread is asleep
        copy = os.fork()
    if not copy:
        try:
            answer = attempt(call)
            with open(writing, "wb") as pipe:
                pipe.write(answer)
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading, "rb") as pipe:
        answer = pipe.read()
    status = os.waitstatus_to_exitcode(os.waitpid(copy, 0)[1])
    return b"" if status else answer, status


def attempt(call: Callable[[], object]) -> bytes:
    """Return the result or the exception of `call`, as bytes that any process can `unpack`."""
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
    threading.Thread(target=_watch_parent, args=[int(sys.argv[1])], daemon=True).start()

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
    """End this process group once the parent has ended.

    The parent passes its own process id, since it may have been killed before this process began.
    """
    while os.getppid() == parent:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)
