"""Running under mpiexec: rank 0 decides and dispatches, and the others run its blocks.

Only point-to-point messages are used, and a process says when it leaves. So no rank waits for one
that has failed.
"""

import atexit
import functools
import os
import pickle
import socket
import sys
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

from matern_mlmc.errors import SetupError
from matern_mlmc.runtime.resources import usable_bytes
from matern_mlmc.support import launcher
from matern_mlmc.support.child import attempt, unpack

_TAG = 28_657  # the tag of all our messages on COMM_WORLD
_HELLO, _CALL, _ANSWER, _END, _GONE = range(5)
_FAREWELL = 2.0  # the most seconds for which a process that leaves waits for the others to do so


@dataclass(frozen=True)
class Hello:
    host: str
    memory: float
    signature: Any  # identifies the run that the rank was asked for; None if it will serve any


@functools.cache
def world() -> "World | None":
    """Return the MPI world, or None unless this process is one of several ranks.

    The standard output of all ranks but 0 is discarded from then on.
    """
    if (expected := launcher.launched_ranks()) < 2:
        return None
    from mpi4py import MPI

    if MPI.COMM_WORLD.size != expected:
        raise SetupError(
            f"the launcher started {expected} processes, but MPI sees {MPI.COMM_WORLD.size}. Use "
            "the mpiexec of the MPI that mpi4py was built with, as a rule the one beside python"
        )
    if MPI.COMM_WORLD.rank:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    launcher.independent_ranks = True
    return World(MPI)


class World:
    def __init__(self, mpi: Any) -> None:
        self._mpi, self._comm = mpi, mpi.COMM_WORLD
        self.rank: int = self._comm.rank
        self._gone: set[int] = set()
        self._hellos: dict[int, Hello] = {}
        self._awaited: dict[int, deque[Future[Any]]] = {}
        atexit.register(self._leave)

    def _send(self, rank: int, kind: int, content: object = None) -> None:
        self._comm.send((kind, content), rank, _TAG)

    def _leave(self) -> None:
        """Say so, and take the others' last messages. Some MPIs warn of any that is left."""
        if self._mpi.Is_finalized():
            return
        others, status = {0} if self.rank else set(range(1, self._comm.size)), self._mpi.Status()
        for rank in others:
            self._send(rank, _GONE)
        deadline = time.monotonic() + _FAREWELL
        while others - self._gone and time.monotonic() < deadline:
            if not (message := self._comm.improbe(self._mpi.ANY_SOURCE, _TAG, status)):
                time.sleep(0.002)
            elif message.recv()[0] == _GONE:
                self._gone.add(status.source)

    def serve(self, signature: object = None) -> bytes | None:
        """Run rank 0's calls until the run ends. Return its packed end, or None if 0 left."""
        if 0 not in self._gone:
            self._send(0, _HELLO, Hello(socket.gethostname(), usable_bytes(), signature))
        while 0 not in self._gone:
            waited = time.monotonic()
            while not (message := self._comm.improbe(0, _TAG)):
                time.sleep(min((time.monotonic() - waited) / 10, 0.02))  # MPI's own wait would spin
            kind, content = message.recv()
            if kind == _END:
                return content
            if kind == _GONE:
                self._gone.add(0)
            else:
                function, arguments = pickle.loads(content)
                self._send(0, _ANSWER, attempt(functools.partial(function, *arguments)))
        return None

    # The rest is for rank 0.

    def poll(self) -> None:
        status = self._mpi.Status()
        while message := self._comm.improbe(self._mpi.ANY_SOURCE, _TAG, status):
            kind, content = message.recv()
            if kind == _HELLO:
                self._hellos[status.source] = content
            elif kind == _GONE:
                self._gone.add(status.source)
                self._hellos.pop(status.source, None)
                for future in self._awaited.pop(status.source, ()):
                    future.set_exception(SetupError(f"rank {status.source} has ended"))
            else:
                future = self._awaited[status.source].popleft()
                try:
                    future.set_result(unpack(content))
                except BaseException as error:
                    future.set_exception(error)

    def gather(self) -> dict[int, Hello]:
        """Wait until every other rank has joined the run or has ended."""
        self._wait_until(lambda: len(self._hellos) + len(self._gone) == self._comm.size - 1)
        return dict(self._hellos)

    def call(self, rank: int, function: Callable[..., Any], *arguments: object) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()
        if rank in self._gone:
            future.set_exception(SetupError(f"rank {rank} has ended"))
        else:
            self._send(rank, _CALL, pickle.dumps((function, arguments)))
            self._awaited.setdefault(rank, deque()).append(future)
        return future

    def finish(self, end: bytes) -> None:
        """Give the other ranks the run's result or error, once they have answered their calls."""
        self.gather()
        self._wait_until(lambda: not any(self._awaited.values()))
        while self._hellos:
            self._send(self._hellos.popitem()[0], _END, end)

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        while self.poll() or not condition():  # type: ignore[func-returns-value]
            time.sleep(0.002)


class RankExecutor(Executor):
    """An executor that runs calls on one other rank. Its futures finish within `World.poll`."""

    def __init__(self, ranks: World, rank: int) -> None:
        self._ranks, self._rank = ranks, rank

    def submit(self, function: Callable[..., Any], /, *args: Any, **_: Any) -> Future[Any]:
        return self._ranks.call(self._rank, function, *args)
