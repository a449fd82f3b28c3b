"""Samples the terms of a model block by block, and keeps their statistics."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError, integer, number
from matern_mlmc.runtime.blocks import LARGEST_BLOCK, Block, Term, block_size, run_block
from matern_mlmc.runtime.moments import Moments
from matern_mlmc.sampling.model import Model, hints_of


@dataclass(frozen=True)
class Tally:
    """What the first `blocks` blocks of a term gave."""

    blocks: int
    seconds: float
    moments: Moments  # of shape (1 + indices, quantities): the signed sum, then each value

    @property
    def samples(self) -> int:
        return self.moments.count

    @property
    def total(self) -> Moments:
        return self.moments[0]

    def value(self, position: int) -> Moments:
        return self.moments[1 + position]


class OutOfTime(Exception):
    """The deadline has passed. The tallies hold every block that was finished."""


class Runner:
    """Runs blocks in order, so that a term's first n samples depend on the seed alone."""

    def __init__(
        self,
        model: Model,
        seed: int,
        *,
        max_seconds: float = math.inf,
        notify: Callable[[str], None] = lambda activity: None,
    ) -> None:
        self.model, self.hints = model, hints_of(model)
        self.seed = integer("seed", seed)
        self.tallies: dict[Term, Tally] = {}
        self.setup_seconds: dict[Term, float] = {}
        self.quantity_names = list(self.hints.quantity_names or [])
        self._started, self._max_seconds, self._notify = time.perf_counter(), max_seconds, notify
        self._work: dict[Term, float] = {}

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def block_work(self) -> float:
        """The work of a full-grown block."""
        return self.hints.block_work or LARGEST_BLOCK * self.work(Term.value(0))

    def work(self, term: Term) -> float:
        if term not in self._work:
            self._work[term] = number(f"the work of {term}", self.model.work(term.indices), above=0)
        return self._work[term]

    def samples(self, term: Term) -> int:
        return self.tallies[term].samples if term in self.tallies else 0

    def extend(self, targets: Mapping[Term, float], *, finish: bool = False) -> None:
        """Sample until each term has its target. With `finish`, the deadline does not apply."""
        for block in self._schedule(targets):
            if not finish and self.seconds >= self._max_seconds:
                raise OutOfTime
            self._prepare(block.term)
            self._notify(f"Sampling {block.term}")
            self._record(block, *run_block(self.model, block, self.seed))

    def _schedule(self, targets: Mapping[Term, float]) -> Iterator[Block]:
        """The term furthest from its target goes next, so a run cut short is still balanced."""
        counts = {term: self.samples(term) for term in targets}
        numbers = {t: self.tallies[t].blocks if t in self.tallies else 0 for t in targets}
        while behind := [term for term in targets if counts[term] < targets[term]]:
            term = min(behind, key=lambda term: counts[term] / targets[term])
            largest = self.block_work / self.work(term)
            size = block_size(numbers[term], largest, known_cheap=bool(self.hints.block_work))
            yield Block(term, numbers[term], size)
            counts[term] += size
            numbers[term] += 1

    def _prepare(self, term: Term) -> None:
        if term not in self.setup_seconds:
            self._notify(f"Setting up {term}")
            started = time.perf_counter()
            self.hints.prepare(term.indices)
            self.setup_seconds[term] = time.perf_counter() - started

    def _record(self, block: Block, values: Floats, seconds: float) -> None:
        count = values.shape[2]
        if not self.quantity_names:
            self.quantity_names = ["q"] if count == 1 else [f"q{i}" for i in range(count)]
        if count != len(self.quantity_names):
            raise InputError(
                f"the model returned {count} quantities on {block.term}, "
                f"but it has {len(self.quantity_names)}: {', '.join(self.quantity_names)}"
            )
        total = sum(sign * values[:, [i]] for i, sign in enumerate(block.term.signs))
        moments = Moments.of(np.concatenate([total, values], axis=1))
        if before := self.tallies.get(block.term):
            seconds, moments = before.seconds + seconds, before.moments + moments
        self.tallies[block.term] = Tally(block.number + 1, seconds, moments)
