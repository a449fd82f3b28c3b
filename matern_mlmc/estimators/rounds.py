"""The unbiased estimator's law of the finest index, and the sums of its rounds."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.estimators.decay import Decay
from matern_mlmc.estimators.index_run import Terms
from matern_mlmc.estimators.index_sets import below
from matern_mlmc.estimators.sums import Sum
from matern_mlmc.estimators.tolerance import Tolerance
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.collected import Collected
from matern_mlmc.runtime.moments import Moments
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.sampling.model import Index

_STEEPEST = 4  # no index is rarer than this power of its work says, whatever its samples suggest
_RARE = 0.1  # of the expected number of draws: such an index is left out of forecasts


@dataclass(frozen=True)
class Law:
    """Of L, on a downward closed set."""

    masses: Mapping[Index, float]  # Pr[L = l]
    tails: Mapping[Index, float]  # Pr[L ≥ l]

    @classmethod
    def near(cls, wanted: Mapping[Index, float], works: Floats) -> "Law":
        """A law whose tails are in proportion to these, or larger where no law has them."""
        floors = (max(wanted.values()) or 1.0) * (works[0] / works) ** _STEEPEST
        least = dict(zip(wanted, floors.tolist(), strict=True))
        steps = [*itertools.product((0, 1), repeat=len(min(wanted)))][1:]
        signs = [1 if sum(step) % 2 else -1 for step in steps]
        masses, tails = dict[Index, float](), dict[Index, float]()
        for index in sorted(wanted, reverse=True):  # by inclusion and exclusion, as in (33)
            above = (tails.get(tuple(map(int.__add__, index, step)), 0.0) for step in steps)
            beyond = math.fsum(map(float.__mul__, above, signs))
            masses[index] = max(max(wanted[index], least[index]) - beyond, 0.0)
            tails[index] = beyond + masses[index]
        whole = tails[min(wanted)]
        return cls(*({i: x / whole for i, x in each.items()} for each in (masses, tails)))

    def draw(self, samples: int, generator: np.random.Generator) -> dict[Index, int]:
        """How often each index comes up. The rarest go first, where their digits are kept."""
        indices = sorted(self.masses, key=self.masses.__getitem__)
        counts = generator.multinomial(samples, [self.masses[i] for i in indices]).tolist()
        return {index: count for index, count in zip(indices, counts, strict=True) if count}

    def likely(self, samples: float) -> dict[Index, float]:
        return {i: samples * x for i, x in self.masses.items() if samples * x > _RARE}


class Rounds:
    """What all the samples so far have given.

    Attributes:
        known: the moments of each index's difference, the pilot's included.
        drawn: for each index, the samples that have reached it, and their weighted sum.
    """

    def __init__(self, terms: Terms, recycle: bool) -> None:
        self.terms, self._recycle = terms, recycle
        self.term = terms.box if recycle else terms.mixed
        self.known: dict[Index, Moments] = {}
        self.drawn: dict[Index, tuple[int, Floats]] = {}
        self._rounds: list[Moments] = []  # of Y

    @property
    def count(self) -> int:
        return len(self._rounds)

    @property
    def samples(self) -> int:
        return sum(each.count for each in self._rounds)

    @property
    def standard_error(self) -> Floats:
        return np.sqrt(sum(each.count * each.variance for each in self._rounds)) / self.samples

    def differences(self, index: Index, values: Floats) -> dict[Index, Floats]:
        """Those that the values of an index's term hold."""
        if not self._recycle:
            return {index: np.einsum("i,siq->sq", self.term(index).signs, values)}
        values = values[:, ::-1].reshape(len(values), *(n + 1 for n in index), -1)
        for axis in range(len(index)):
            values = np.diff(values, axis=1 + axis, prepend=0)
        return {each: values[:, *each] for each in below(index)}

    def learn(self, found: Iterable[Mapping[Index, Floats]]) -> dict[Index, Moments]:
        """Take in some differences, and return their moments."""
        by_index = defaultdict(list)
        for index, differences in itertools.chain.from_iterable(x.items() for x in found):
            by_index[index].append(differences)
        new = {index: Moments.of(np.concatenate(each)) for index, each in by_index.items()}
        self.known |= {i: self.known[i] + x if i in self.known else x for i, x in new.items()}
        return new

    def add(self, law: Law, counts: Mapping[Index, int], unused: Collected) -> None:
        found: list[dict[Index, Floats]] = []
        for top, count in counts.items():
            found.append({})
            for source in [top] if self._recycle else below(top):
                found[-1] |= self.differences(source, unused.take(self.term(source), count))
        samples = [np.sum([x / law.tails[i] for i, x in each.items()], axis=0) for each in found]
        self._rounds.append(Moments.of(np.concatenate(samples)))
        for index, new in self.learn(found).items():
            reached, before = self.drawn.get(index, (0, np.zeros(1)))
            weighted = new.count * new.mean / law.tails[index]
            self.drawn[index] = reached + new.count, before + weighted


class RoundsSum(Sum):
    """The bias is that of the indices that cannot be drawn. Those that merely have not been are
    missing from the samples' spread as well as their mean, so they add to the standard error."""

    def __init__(
        self,
        runner: Runner,
        tolerance: Tolerance,
        rounds: Rounds,
        decay: Decay,
        possible: Collection[Index],
    ) -> None:
        self._indices = {rounds.terms.mixed(index): index for index in sorted(rounds.drawn)}
        super().__init__(runner, tolerance, [*self._indices])
        self._rounds, self._decay = rounds, decay
        self.finest = rounds.terms.absolute(tuple(np.max([*rounds.known], axis=0).tolist()))
        self.bias_known = decay.complete
        self.mean = np.sum([self.moments(term).mean for term in self.terms], axis=0)
        self.shares = np.array([self.variance(t) / self.moments(t).count for t in self.terms])
        unseen = decay.at(sorted({*possible} - {*rounds.drawn}))[0].sum(axis=0)
        self._set_errors(decay.outside(possible), np.hypot(rounds.standard_error, unseen))

    def _freedom(self) -> Floats:
        return np.full_like(self.mean, math.inf)

    def moments(self, term: Term) -> Moments:
        """Of the difference, but with the samples that count and their part of the estimate."""
        known = self._rounds.known[self._indices[term]]
        count, total = self._rounds.drawn[self._indices[term]]
        sums = known.sums * max(count - 1, 1) / max(known.count - 1, 1)
        return replace(known, count=count, mean=total / self._rounds.samples, sums=sums)

    def variance(self, term: Term) -> Floats:
        return self._rounds.known[self._indices[term]].variance

    def effort(self, term: Term) -> tuple[float, float]:
        """Of the samples that were run for this index, shared among all that reached it."""
        own = self._rounds.term(self._indices[term])
        if not (tally := self.runner.tallies.get(own)):
            return 0.0, 0.0
        return tally.seconds, tally.samples * self.runner.work(own) / self.moments(term).count

    @property
    def pilot_terms(self) -> list[Term]:
        return []

    def doubts(self) -> Iterator[str]:
        names, varies = self.runner.quantity_names, self.rmse > 1e-9 * np.abs(self.mean)
        yield from self._decay.doubts(names, varies)
        for q in np.flatnonzero(varies & (self.bias > 0.1 * self.rmse)):
            yield (
                f"Only indices that {self._rounds.terms.cause} can be drawn, so {names[q]!r} has a "
                f"bias of about {self.bias[q]:.2g}. It is in the error."
            )
