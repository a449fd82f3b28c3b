"""Samples the terms of a model block by block, and keeps their statistics."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from matern_mlmc.errors import InputError, integer, number
from matern_mlmc.runtime.blocks import Block, Term
from matern_mlmc.runtime.collected import Collected
from matern_mlmc.runtime.dispatch import Backlog, Dispatcher
from matern_mlmc.runtime.executors import Slot, WorkerProcess
from matern_mlmc.runtime.jobs import Outcome
from matern_mlmc.runtime.moments import Moments
from matern_mlmc.runtime.replicates import Replicates
from matern_mlmc.runtime.resources import usable_bytes
from matern_mlmc.runtime.store import Store
from matern_mlmc.sampling.model import Index, Model, directions_of, hints_of
from matern_mlmc.sampling.schemes import LARGEST_BLOCK, Independent, Scheme, Shifted
from matern_mlmc.support.arrays import Floats

_HEAVY_TAIL = 10  # the kurtosis from which a tail counts as that, and from twice this fully
WORTH_WORKERS = 8.0  # seconds to come, from which it pays to start processes


@dataclass(frozen=True)
class Tally:
    """What the first `blocks` blocks of a term gave."""

    blocks: int
    seconds: float
    fastest: float  # seconds a sample, in the block that had the least overhead
    moments: Moments  # of shape (1 + indices, quantities): the signed sum, then each value
    replicates: Replicates | None = None

    def __add__(self, due: Outcome) -> "Tally":
        replicates = self.replicates and self.replicates + due.replicates  # type: ignore[operator]
        return Tally(
            self.blocks + 1,
            self.seconds + due.seconds,
            min(self.fastest, due.seconds / due.moments.count),
            self.moments + due.moments,
            replicates,
        )

    @property
    def gain(self) -> Floats:
        """The variance of the mean, over the samples' own variance divided by their number."""
        plain = self.total.variance / self.samples
        own = self.replicates.variance if self.replicates else plain
        # A heavy tail's variance is mostly understated, and a run would stop just then. So allow
        # for two more samples like the most extreme one, which no point set can even out.
        heavy = np.clip(np.nan_to_num(self.total.kurtosis) / _HEAVY_TAIL - 1, 0, 1)
        own = own + 2 * heavy * (self.total.scale / self.samples) ** 2
        return np.divide(own, plain, out=np.ones_like(plain), where=plain > 0)

    @property
    def samples(self) -> int:
        return self.moments.count

    @property
    def total(self) -> Moments:
        return self.moments[0]

    def value(self, position: int) -> Moments:
        return self.moments[1 + position]


class OutOfPoints(Exception):
    """A term needs more points than the point set has. The message says so."""


class Runner:
    """Tallies blocks in their order, whoever ran them and when, so that a seed has one result.

    It runs them in this process, without a store, unless `session` has arranged otherwise.
    """

    def __init__(self, model: Model, seed: int, scheme: Scheme | None = None) -> None:
        self.scheme = scheme or Independent()
        self.model, self.hints = model, hints_of(model)
        self.origin: Index = (0,) * directions_of(model)
        self.seed = integer("seed", seed)
        self._store: Store | None = None
        self.tallies: dict[Term, Tally] = {}
        self.setup_seconds: dict[Term, float] = defaultdict(float)  # the longest of any worker
        self.quantity_names = list(self.hints.quantity_names or [])
        self.sampling_seconds = 0.0  # of this run's wall time, if workers shared it evenly
        self.reused = 0  # samples from the store
        self.max_seconds = math.inf
        self.notify: Callable[[str], None] = lambda activity: None
        self.memory: dict[str, float] = defaultdict(usable_bytes)  # by host
        self.dispatcher = Dispatcher(model, seed, lambda host: self.memory[host], keep_values=False)
        self.ragged = False  # whether each term may have its own number of quantities
        self.spare_workers = 0  # processes to start if the run proves long
        self._started = time.perf_counter()
        self._work: dict[Term, float] = {}
        self._early: dict[tuple[Term, int], Outcome] = {}  # finished before their turn
        self._collected: Collected | None = None
        self._meshes: dict[Index, tuple[int | None, str | None]] = {}
        self._warnings: dict[str, None] = {}  # of the model, which a store keeps with its samples
        self._notes: list[str] = []  # warnings of this run alone

    def use(self, store: Store, notes: list[str]) -> None:
        """Take samples from a store that has admitted the model, and add the new ones to it."""
        self._store, self._notes, self._meshes = store, notes, dict(store.meshes)
        self._warnings = dict.fromkeys(store.facts.get("warnings", ()))

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def workers(self) -> int:
        return self.spare_workers or len(self.dispatcher.slots)

    @property
    def warnings(self) -> list[str]:
        """The model's, from wherever it ran."""
        return [*dict.fromkeys(self.hints.warnings) | self._warnings, *self._notes]

    @property
    def block_work(self) -> float:
        """The work of a full-grown block."""
        return self.hints.block_work or LARGEST_BLOCK * self.work(Term.mixed(self.origin))

    def remember(self, result: Callable[[], object]) -> None:
        """Keep a run's result in the store, if there is one, for reports."""
        if self._store:
            self._store.remember({"result": result(), "stream": self.scheme.name})

    def collect(self) -> Collected:
        """The values of all samples since the first call."""
        self._collected, self.dispatcher.keep_values = self._collected or Collected(), True
        return self._collected

    def work(self, term: Term) -> float:
        if term not in self._work:
            self._work[term] = number(f"the work of {term}", self.model.work(term.indices), above=0)
        return self._work[term]

    def samples(self, term: Term) -> int:
        return self.tallies[term].samples if term in self.tallies else 0

    def cells(self, index: Index) -> int | None:
        return self._meshes[index][0]

    def block(self, term: Term, number: int, start: int) -> Block:
        largest = self.block_work / self.work(term)
        size = self.scheme.block_size(
            number, start, largest, known_cheap=bool(self.hints.block_work)
        )
        return Block(term, number, size, start, self.scheme)

    def expect(self, seconds: float) -> None:
        """Take note of a forecast of the time to come, on all workers."""
        if self.spare_workers and seconds * self.spare_workers > WORTH_WORKERS:
            count, self.spare_workers = self.spare_workers, 0
            self.dispatcher.use([Slot(WorkerProcess()) for _ in range(count)])

    def extend(self, targets: Mapping[Term, float], *, finish: bool = False) -> None:
        """Sample until each term has its target, or raise `OutOfTime`, unless told to `finish`."""
        targets = {term: self.scheme.round_up(count) for term, count in targets.items()}
        for term, count in targets.items():
            if isinstance(self.scheme, Shifted) and count > self.scheme.capacity:
                self.extend({t: min(n, self.scheme.capacity) for t, n in targets.items()})
                raise OutOfPoints(
                    f"The point set's {self.scheme.points.capacity:,} points are too few for "
                    f'{term}. Use more shifts, a larger lattice, or points = "sobol".'
                )
        backlogs = {
            term: Backlog(self._missing(term, targets[term]), targets[term] - self.samples(term))
            for term in sorted(targets, key=self.work, reverse=True)
        }
        deadline = math.inf if finish else self._started + self.max_seconds
        for block, outcome in self.dispatcher.run(backlogs, deadline, self.notify):
            self._meshes |= outcome.meshes
            self._warnings |= dict.fromkeys(outcome.warnings)
            self.sampling_seconds += outcome.seconds / len(self.dispatcher.slots)
            term = block.term
            self.setup_seconds[term] = max(self.setup_seconds[term], outcome.setup_seconds)
            self._record(term, block.number, outcome)
            if self._store:
                facts = {"quantity_names": self.quantity_names, "warnings": [*self._warnings]}
                self._store.add(block, outcome, facts)

    def _missing(self, term: Term, target: float) -> Iterator[Block]:
        """The blocks up to a target that the store lacks. Those that it has are tallied."""
        count, number = self.samples(term), self.tallies[term].blocks if term in self.tallies else 0
        while count < target:
            if self._store and (stored := self._store.get(term, number, count)):
                self._record(term, number, stored)
                count += stored.moments.count
                self.reused += stored.moments.count
            else:
                yield (block := self.block(term, number, count))
                count += block.samples
            number += 1

    def _record(self, term: Term, number: int, outcome: Outcome) -> None:
        count = outcome.moments.mean.shape[1]
        if not self.quantity_names:
            self.quantity_names = ["q"] if count == 1 else [f"q{i}" for i in range(count)]
        if count != len(self.quantity_names) and not self.ragged:
            raise InputError(
                f"the model returned {count} quantities on {term}, "
                f"but it has {len(self.quantity_names)}: {', '.join(self.quantity_names)}"
            )
        self._early[term, number] = outcome if self._collected else replace(outcome, values=None)
        tally = self.tallies.get(term)
        while due := self._early.pop((term, tally.blocks if tally else 0), None):
            each = due.seconds / due.moments.count
            tally = (
                tally + due if tally else Tally(1, due.seconds, each, due.moments, due.replicates)
            )
            self.tallies[term] = tally
            if self._collected and due.values is not None:
                self._collected.add(term, due.values)
