"""The record of what a run's samples have given."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from matern_mlmc.errors import InputError
from matern_mlmc.runtime.blocks import KEPT_SAMPLES, Block, Term
from matern_mlmc.runtime.collected import Collected
from matern_mlmc.runtime.jobs import Meshes, Outcome
from matern_mlmc.runtime.moments import Moments
from matern_mlmc.runtime.replicates import Replicates
from matern_mlmc.sampling.model import Index
from matern_mlmc.support.arrays import Floats


@dataclass(frozen=True)
class Tally:
    """The statistics of the first `blocks` blocks of a term."""

    blocks: int
    seconds: float
    fastest: float  # seconds a sample, in the block that had the least overhead
    moments: Moments  # of shape (1 + indices, quantities): the signed sum, then each value
    replicates: Replicates | None = None
    accounts: Moments | None = None  # of those blocks that have them

    def __add__(self, due: Outcome) -> "Tally":
        replicates = self.replicates and self.replicates + due.replicates  # type: ignore[operator]
        return Tally(
            self.blocks + 1,
            self.seconds + due.seconds,
            min(self.fastest, due.seconds / due.moments.count),
            self.moments + due.moments,
            replicates,
            self.accounts + due.accounts
            if self.accounts and due.accounts
            else self.accounts or due.accounts,
        )

    @property
    def samples(self) -> int:
        return self.moments.count

    @property
    def total(self) -> Moments:
        return self.moments[0]

    def value(self, position: int) -> Moments:
        return self.moments[1 + position]


class Ledger:
    """Adds blocks up in their order, whoever ran them and when, so that a seed has one result.

    Attributes:
        tallies: the statistics of each term that has been sampled.
        names: the quantities' names. A model that gives none gets them with its first block.
        meshes: the number of cells and the hash of each index's mesh.
        warnings: the model's, from wherever it ran, as the keys of a dict.
        discarded: samples that are not used, since another kind of draws did better on their term.
        reused: the number of samples that came from the store.
        ragged: whether each term may have its own number of quantities, as in maps.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.tallies: dict[Term, Tally] = {}
        self.names, self.reused, self.ragged = list(names), 0, False
        self.meshes: Meshes = {}
        self.discarded: list[tuple[Term, Tally]] = []
        self.warnings: dict[str, None] = {}
        # Each term's set-up time, which is the longest of any worker.
        self.setup_seconds: dict[Term, float] = defaultdict(float)
        self.sampling_seconds = 0.0  # of this run's wall time, if workers shared it evenly
        self.collected: Collected | None = None  # every sample's values, if they are wanted
        self.first: dict[Term, list[Floats]] = defaultdict(list)  # the values of the first blocks
        self._early: dict[tuple[Term, int], Outcome] = {}  # finished before their turn

    def samples(self, term: Term) -> int:
        return self.tallies[term].samples if term in self.tallies else 0

    def cells(self, index: Index) -> int | None:
        return self.meshes[index][0]

    def withdraw(self, term: Term) -> Tally | None:
        """Take a term's samples out, so that it can be sampled in another way."""
        self._early = {key: x for key, x in self._early.items() if key[0] != term}
        return self.tallies.pop(term, None)

    def add_new(self, block: Block, outcome: Outcome, workers: int) -> None:
        """Record a block that this run has computed."""
        self.meshes |= outcome.meshes
        self.warnings |= dict.fromkeys(outcome.warnings)
        self.sampling_seconds += outcome.seconds / workers
        self.setup_seconds[block.term] = max(self.setup_seconds[block.term], outcome.setup_seconds)
        self._add(block.term, block.number, outcome)

    def add_stored(self, term: Term, number: int, outcome: Outcome) -> None:
        """Record a block that was read from the store."""
        self.reused += outcome.moments.count
        self._add(term, number, outcome)

    def _add(self, term: Term, number: int, outcome: Outcome) -> None:
        count = outcome.moments.mean.shape[1]
        if not self.names:
            self.names = ["q"] if count == 1 else [f"q{i}" for i in range(count)]
        if count != len(self.names) and not self.ragged:
            raise InputError(
                f"the model returned {count} quantities on {term}, "
                f"but it has {len(self.names)}: {', '.join(self.names)}"
            )
        if outcome.weights is not None:  # a ratio is computed from all the values
            self.collected = self.collected or Collected()
        self._early[term, number] = replace(outcome, controls=None)
        tally = self.tallies.get(term)
        while due := self._early.pop((term, tally.blocks if tally else 0), None):
            each = due.seconds / due.moments.count
            first = Tally(1, due.seconds, each, due.moments, due.replicates, due.accounts)
            if due.values is not None and not due.is_widened and self.samples(term) < KEPT_SAMPLES:
                self.first[term].append(due.values)
            tally = tally + due if tally else first
            self.tallies[term] = tally
            if self.collected and due.values is not None:
                self.collected.add(term, due.values, due.weights)
