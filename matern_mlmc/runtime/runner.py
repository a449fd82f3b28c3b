"""Gets each term the samples that an estimator asks for."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from matern_mlmc.errors import integer
from matern_mlmc.runtime.blocks import Block, BlockSizes, Term
from matern_mlmc.runtime.collected import Collected
from matern_mlmc.runtime.dispatch import Backlog, Dispatcher
from matern_mlmc.runtime.ledger import Ledger, Tally
from matern_mlmc.runtime.store import Store
from matern_mlmc.sampling.model import Index, Model, directions_of, hints_of
from matern_mlmc.sampling.schemes import Independent, Scheme, Shifted
from matern_mlmc.sampling.widened import Widened


class OutOfPoints(Exception):
    """A term needs more points than the point set has. The message says so."""


class Runner:
    """Takes the missing blocks from the store or else from the workers, and adds them to a ledger.

    It runs blocks in this process, without a store, unless `run_session` has arranged otherwise.

    Attributes:
        samples, tallies: the ledger's, by term.
        work: the work of one sample of a term.
        notes: warnings about this run alone, which a store does not keep.
        for_new_terms: the widening that each term gets which has not been sampled yet.
    """

    def __init__(self, model: Model, seed: int, scheme: Scheme | None = None) -> None:
        self.model, self.hints, self.scheme = model, hints_of(model), scheme or Independent()
        self.origin: Index = (0,) * directions_of(model)
        self.seed = integer("seed", seed)
        self.sizes, self.ledger = (
            BlockSizes(model, self.scheme),
            Ledger(self.hints.quantity_names or []),
        )
        self.samples, self.tallies, self.work = (
            self.ledger.samples,
            self.ledger.tallies,
            self.sizes.work,
        )
        self.dispatcher = Dispatcher(model, seed)
        self.store: Store | None = None
        self.notes: list[str] = []
        self.max_seconds = math.inf
        self.notify: Callable[[str], None] = lambda activity: None
        self._started = time.perf_counter()
        self._plain: dict[Term, Tally | None] = {}  # what each widened term had before
        self.for_new_terms: Widened | None = None

    def use(self, store: Store, notes: list[str]) -> None:
        """Take samples from a store that has admitted the model, and add the new ones to it."""
        self.store, self.notes, self.ledger.meshes = store, notes, dict(store.meshes)
        self.ledger.warnings = dict.fromkeys(store.facts.get("warnings", ()))

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def warnings(self) -> list[str]:
        return [*dict.fromkeys(self.hints.warnings) | self.ledger.warnings, *self.notes]

    def calibrated(self) -> Any:
        """Return the model's `Calibration`. The time of its pilots counts as set-up."""
        assert self.hints.calibration
        started, found = self.seconds, self.hints.calibration()
        self.ledger.setup_seconds[Term((), ())] += self.seconds - started
        return found

    def collect(self) -> Collected:
        """Keep the values of all samples from now on, and return where they are kept."""
        self.ledger.collected, self.dispatcher.keep_values = (
            self.ledger.collected or Collected(),
            True,
        )
        return self.ledger.collected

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
        for term in targets.keys() - self.tallies.keys() - self._plain.keys():
            if self.for_new_terms:
                self._plain[term], self.sizes.schemes[term] = None, self.for_new_terms
        while failed := self._sample(targets, finish):
            for term in failed:
                self._narrow(term)

    def trial(self, term: Term, scheme: Widened) -> Tally | None:
        """Return as many widened samples as a term has plain ones, or None if one of them fails."""
        plain = self.tallies.pop(term)
        self.sizes.schemes[term] = replace(scheme, is_trial=True)
        try:
            failed = self._sample({term: plain.samples}, finish=False)
        finally:
            tally, self.tallies[term] = self.ledger.withdraw(term), plain
            self.ledger.discarded += [(term, tally)] if tally else []
            del self.sizes.schemes[term]
        return None if failed else tally

    def widen(self, term: Term, scheme: Widened) -> None:
        """Replace a term's samples by as many widened ones, and draw all further ones likewise.

        They are new ones. A trial wins by a low variance, which in a skewed law has a low mean too.
        """
        self._plain[term] = plain = self.tallies[term]
        self._discard(term)
        self.sizes.schemes[term] = scheme
        self.extend({term: plain.samples}, finish=True)

    def _narrow(self, term: Term) -> None:
        """Return to the plain samples. All widened ones go, so none is left out by its value."""
        del self.sizes.schemes[term]
        self._discard(term)
        if plain := self._plain[term]:
            self.tallies[term] = plain
            self.ledger.discarded = [x for x in self.ledger.discarded if x[1] is not plain]

    def _discard(self, term: Term) -> None:
        if tally := self.ledger.withdraw(term):
            self.ledger.discarded.append((term, tally))

    def _sample(self, targets: Mapping[Term, float], finish: bool) -> set[Term]:
        """Sample up to the targets, and return the terms of any widened blocks that failed."""
        failed = set()
        backlogs = {
            term: Backlog(self._missing(term, targets[term]), targets[term] - self.samples(term))
            for term in sorted(targets, key=self.work, reverse=True)
        }
        deadline = math.inf if finish else self._started + self.max_seconds
        for block, outcome in self.dispatcher.run(backlogs, deadline, self.notify):
            if outcome.failed:
                failed.add(block.term)
                continue
            self.ledger.add_new(block, outcome, len(self.dispatcher.slots))
            if self.store:
                facts = {"quantity_names": self.ledger.names, "warnings": [*self.ledger.warnings]}
                self.store.add(block, outcome, facts)
        return failed

    def _missing(self, term: Term, target: float) -> Iterator[Block]:
        """Yield the blocks up to a target that the store lacks, and record those that it has."""
        count, number = self.samples(term), self.tallies[term].blocks if term in self.tallies else 0
        while count < target:
            block = self.sizes.block(term, number, count)
            if self.store and (stored := self.store.get(block)):
                self.ledger.add_stored(term, number, stored)
                count += stored.moments.count
            else:
                yield block
                count += block.samples
            number += 1
