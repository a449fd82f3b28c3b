"""What a worker does with a block."""

import contextlib
import gc
import pickle
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from matern_mlmc.errors import InputError, SampleError
from matern_mlmc.runtime.blocks import Block, Term
from matern_mlmc.runtime.moments import Moments
from matern_mlmc.runtime.replicates import Replicates, replicates_of
from matern_mlmc.sampling.built_model import Sampled, sampled
from matern_mlmc.sampling.draws import RandomDraws
from matern_mlmc.sampling.model import Index, Model, directions_of, hints_of
from matern_mlmc.sampling.schemes import Shifted
from matern_mlmc.sampling.widened import Widened
from matern_mlmc.support import launcher
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.columns import Account

type Meshes = dict[Index, tuple[int | None, str | None]]  # each one's cells and hash


@dataclass(frozen=True)
class Outcome:
    """The statistics, timings and warnings from running one block."""

    moments: Moments  # of shape (1 + indices, quantities): the signed sum, then each value
    seconds: float
    replicates: Replicates | None = None
    values: Floats | None = None  # (samples, indices, quantities), if they are to be stored
    setup_seconds: float = 0.0
    warnings: tuple[str, ...] = ()
    meshes: Meshes = field(default_factory=dict)
    controls: Floats | None = None  # (samples, quantities), which the signed sum lacks
    failed: bool = False  # only a widened block may fail, since its term can do without widening
    accounts: Moments | None = None  # like `moments`, of the model's accounts
    weights: Floats | None = None  # (samples, indices). `moments` is without them
    is_widened: bool = False  # if so, the values do not follow the quantities' law


def outcome_of(
    block: Block, seed: int, values: Floats, seconds: float, controls: Floats | None = None
) -> Outcome:
    total = sum(sign * values[:, [i]] for i, sign in enumerate(block.term.signs))
    if controls is not None:
        total = total - controls[:, None]
    both = np.concatenate([total, values], axis=1)
    if isinstance(block.scheme, Widened):
        both = block.scheme.weighted(both, seed, block.term.key, block.start)
    replicates = replicates_of(block.scheme, block.start, both[:, 0])
    found = Moments.of(both), seconds, replicates, values
    return Outcome(*found, controls=controls, is_widened=isinstance(block.scheme, Widened))


def _accounts_of(block: Block, seed: int, found: Sampled, accounts: Sequence[Account]) -> Moments:
    """Flows are weighted, as a ratio within their block. Events are counted as they happened."""
    values, is_event = found.accounts, [bool(each.rule) for each in accounts]
    assert values is not None
    if found.weights is not None:
        weights = (found.weights + 1e-300)[..., None]
        centre = (weights * values).sum(axis=0) / weights.sum(axis=0)
        values = np.where(
            is_event, values, centre + weights / weights.mean(axis=0) * (values - centre)
        )
    both = np.concatenate([np.matmul(block.term.signs, values)[:, None], values], axis=1)
    if isinstance(block.scheme, Widened):
        weighted = replace(block.scheme, centre=0.0).weighted(
            both, seed, block.term.key, block.start
        )
        both = np.where(is_event, both, weighted)
    moments = Moments.of(both)
    return Moments.known(
        moments.count, moments.mean, moments.variance
    )  # as a store gives them back


class Worker:
    """A model, and the terms that it has been set up for."""

    def __init__(self, model: Model) -> None:
        self.model, self._hints = model, hints_of(model)
        self._prepared: dict[Term, Meshes] = {}

    def run(self, block: Block, seed: int, keep_values: bool) -> Outcome:
        started, hints = time.perf_counter(), self._hints
        if block.term not in self._prepared:
            hints.prepare(block.term.indices)
            if isinstance(block.scheme, Shifted):
                hints.order_inputs(block.term.indices)
                block.scheme.copies(seed, block.term.key)
            # Only a store, which keeps the values, needs the hash, and that may take a padded mesh.
            self._prepared[block.term] = {
                index: (hints.cells(index), hints.fingerprint(index) if keep_values else None)
                for index in block.term.indices
            }
        prepared = time.perf_counter()
        try:
            with _timing_numba() as compiling:
                values, controls, accounts, weights = found = self._evaluate(block, seed)
        except Exception:
            if not isinstance(block.scheme, Widened):
                raise
            return Outcome(Moments.of(np.zeros((1, 1))), 0.0, failed=True)
        if accounts is not None and accounts.shape[2] != len(hints.accounts):
            accounts = None  # a model of the user's own has borrowed another's `evaluate`
        prepared = min(prepared + sum(compiling), finished := time.perf_counter())
        return replace(
            outcome_of(block, seed, values, finished - prepared, controls),
            controls=controls if keep_values else None,
            values=values if keep_values or block.is_kept or weights is not None else None,
            weights=weights,
            setup_seconds=prepared - started,
            warnings=tuple(hints.warnings),
            meshes=self._prepared[block.term],
            accounts=None if accounts is None else _accounts_of(block, seed, found, hints.accounts),
        )

    def _evaluate(self, block: Block, seed: int) -> Sampled:
        indices, draws = block.term.indices, block.draws(seed)
        try:
            found = sampled(self.model, indices, draws, controlled=block.controlled)
        except SampleError as error:
            raise block.failure(seed, str(error), error.sample) from error
        values = np.asarray(found.values, dtype=float)
        expected = (block.samples, len(block.term.indices))
        if values.ndim != 3 or values.shape[:2] != expected or not values.size:
            raise InputError(
                f"the model must return shape (samples, indices, quantities), here "
                f"({expected[0]}, {expected[1]}, any), not {values.shape}"
            )
        for sample in np.flatnonzero(~np.isfinite(values).all(axis=(1, 2)))[:1]:
            raise block.failure(seed, "a value is not finite", int(sample))
        if found.weights is not None:
            for sample in np.flatnonzero(~np.isfinite(found.weights).all(axis=1))[:1]:
                raise block.failure(seed, "its weight is not finite", int(sample))
        return found._replace(values=values)


@contextlib.contextmanager
def _timing_numba() -> Iterator[list[float]]:
    """Yield a list that collects the seconds Numba spends compiling or loading kernels."""
    seconds: list[float] = []
    event = sys.modules.get("numba.core.event")
    with (
        event.install_timer("numba:compiler_lock", seconds.append)
        if event
        else contextlib.nullcontext()
    ):
        yield seconds


# By run, the models of this process that no thread is using. One may not be safe to share.
_idle: dict[str, list[Worker]] = {}
_idle_lock = threading.Lock()


@contextlib.contextmanager
def _borrowed(token: str, model: bytes | None) -> Iterator[Worker | None]:
    """Lend a worker of the run `token`. A new one is built only if `model` is given."""
    with _idle_lock:
        worker = _idle[token].pop() if _idle.get(token) else None
    if worker is None and model is not None:
        # This may be a rank of a pool of the user's, whose other ranks are not starting PETSc now.
        launcher.independent_ranks = True
        release(keep=token)
        worker = Worker(pickle.loads(model))
    try:
        yield worker
    finally:
        with _idle_lock:
            _idle.setdefault(token, []).extend([worker] if worker else [])


def run_remotely(
    token: str, model: bytes | None, block: Block, seed: int, keep_values: bool
) -> Outcome | None:
    """Run a block with the model of the run `token`. Return None if the model must be sent."""
    started = time.perf_counter()
    with _borrowed(token, model) as worker:
        outcome = worker.run(block, seed, keep_values) if worker else None
    if outcome is None or model is None:
        return outcome
    return replace(outcome, setup_seconds=time.perf_counter() - started - outcome.seconds)


def warm_up(token: str, model: bytes) -> None:
    """Build a run's model and load its kernels, before any block waits for that."""
    with _borrowed(token, model) as worker:
        assert worker
        sampled(worker.model, [(0,) * directions_of(worker.model)], RandomDraws(1))


def release(keep: str | None = None) -> None:
    """Free the models of all runs but one."""
    with _idle_lock:
        freed = [_idle.pop(token) for token in [*_idle] if token != keep]
    if freed:
        del freed
        gc.collect()
