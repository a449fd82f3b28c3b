"""A sum of terms' means with its errors, and the samples that would bring those down."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from matern_mlmc.estimators.core.allocation import allocate
from matern_mlmc.estimators.core.doubling import double
from matern_mlmc.estimators.core.tolerance import Tolerance
from matern_mlmc.estimators.statistics.columns import with_statistics
from matern_mlmc.estimators.statistics.empirical import Empirical
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.moments import Moments
from matern_mlmc.runtime.replicates import freedom_of
from matern_mlmc.runtime.runner import Runner, Tally
from matern_mlmc.sampling.model import Index
from matern_mlmc.sampling.schemes import Shifted
from matern_mlmc.support.arrays import Floats

BASE_SAMPLES = 64  # the fewest on the coarsest level of a sum, which has no trend to borrow from
LEVEL_SAMPLES = 8  # the fewest of a difference
PILOT_SAMPLES = 32
_BIAS_NOISE = 0.25  # the most that the bias estimate's own standard error may be of the tolerance
_EXTRA_RATE = 0.5  # with a point set, the variance is expected to fall as samples^-(1 + this)

type Targets = dict[Term, float]  # numbers of samples
type Cost = Callable[[Term], float]


class Sum(ABC):
    """What the samples so far say. A subclass sets up its trends, and then calls `_add_up`.

    Arrays have an entry for each column in `names`.

    Attributes:
        shares: each term's part of the estimate's variance.
        bias: 0 unless `bias_known`.
        error: the measure that the tolerance bounds.
    """

    bias_known = True
    finest: Index

    def __init__(self, runner: Runner, tolerance: Tolerance, terms: Sequence[Term]) -> None:
        self.runner, self.tolerance, self.terms = runner, tolerance, list(terms)
        self.names = tolerance.columns(runner.quantity_names)
        self.tallies, self.laws = self._tally()
        self._gains = {term: tally.gain for term, tally in self.tallies.items()}

    def _tally(self) -> tuple[dict[Term, Tally], dict[str, Empirical]]:
        return with_statistics(self.runner, self.terms, self.tolerance.statistics)

    @abstractmethod
    def variance(self, term: Term) -> Floats:
        """Of one sample of a term, which need not have been sampled yet."""

    @abstractmethod
    def doubts(self) -> Iterator[str]:
        """Why the bias may be wrong."""

    def bias_samples(self, tolerance: Floats) -> Targets:
        """The samples that it takes to measure the bias."""
        return {}

    def samples_to_see(self, term: Term, size: Floats) -> float:
        """With which a term's mean is known well enough to tell a bias of this size."""
        allowed = _BIAS_NOISE * size
        variance = self.variance(term) * self._gain(term)[0]
        needed = np.divide(variance, allowed**2, out=np.zeros_like(allowed), where=allowed > 0)
        return max(float(needed.max()), LEVEL_SAMPLES)

    def moments(self, term: Term) -> Moments:
        return self.tallies[term].total

    def effort(self, term: Term) -> tuple[float, float]:
        """The seconds that a term has taken, and the work of one sample."""
        return self.runner.tallies[term].seconds, self.runner.work(term)

    @property
    def pilot_terms(self) -> list[Term]:
        return sorted(self.runner.tallies.keys() - set(self.terms))

    def _add_up(self, bias: Floats) -> None:
        self.mean = np.sum([self.moments(term).mean for term in self.terms], axis=0)
        self.shares = np.array([self._of_mean(term) for term in self.terms])
        self._set_errors(bias, np.sqrt(self.shares.sum(axis=0)))

    def _set_errors(self, bias: Floats, standard_error: Floats) -> None:
        self.bias, self.standard_error = bias, standard_error
        self.rmse = np.hypot(standard_error, bias)
        self.freedom = self._freedom()
        self.reach = self.tolerance.reach(self.freedom)
        self.error = self.tolerance.error(bias, self.reach * standard_error)

    def _freedom(self) -> Floats:
        """Welch and Satterthwaite's degrees of freedom for a sum of estimated variances."""
        each = np.array([freedom_of(self.runner.tallies[t].replicates) for t in self.terms])
        with np.errstate(all="ignore"):
            shares = self.shares / self.shares.sum(axis=0)
            freedom = 1 / (shares**2 / each[:, None]).sum(axis=0)
        return np.nan_to_num(freedom, nan=math.inf, posinf=math.inf)

    def _of_mean(self, term: Term) -> Floats:
        return self.variance(term) * self._gains[term] / self.runner.samples(term)

    def _gain(self, term: Term) -> tuple[Floats, int]:
        """Of antithetic pairs or a point set, and at how many samples. A new term gets a guess."""
        if term not in self._gains:
            term = self.terms[0 if len(term.indices) == 1 else -1]
        return self._gains[term], self.runner.samples(term)

    @property
    def spread(self) -> Floats:
        """Each quantity's standard deviation, as the first term has it."""
        return np.sqrt(self.variance(self.terms[0]))

    def even_errors(self) -> Floats:
        """The errors if each were as large a share of its quantity's spread as the worst is."""
        spread = self.spread
        shares = np.divide(self.error, spread, out=np.zeros_like(spread), where=spread > 0)
        return np.where(spread > 0, shares.max() * spread, self.error)

    def budgets(self, goal: Floats, bias: Floats) -> Floats:
        """The variances that a goal allows beside a bias."""
        budgets = (self.tolerance.noise(goal, bias) / self.reach) ** 2
        return np.where(budgets > 0, budgets, math.inf)

    def allocate(
        self, summed: Sequence[Term], least: Mapping[Term, float], budgets: Floats, cost: Cost
    ) -> Targets:
        """The cheapest samples with which a sum of these terms keeps within the budgets."""
        runner = self.runner
        least = {summed[0]: BASE_SAMPLES, **dict.fromkeys(summed[1:], LEVEL_SAMPLES), **least}
        least = {term: runner.scheme.round_up(count) for term, count in least.items()}
        floor = np.array([max(least[term], runner.samples(term)) for term in summed])
        work, variances = (np.array([*map(each, summed)]) for each in (cost, self.variance))
        gains, counts = map(np.array, zip(*map(self._gain, summed), strict=True))
        if isinstance(runner.scheme, Shifted):

            def forecast(samples: Floats) -> Floats:
                later = gains * (counts / samples)[:, None] ** _EXTRA_RATE
                return variances * np.minimum(later, np.maximum(gains, 1)) / samples[:, None]

            samples = double(forecast, work, budgets, floor)
        else:
            samples = allocate(variances * gains, work, budgets, floor)
        return least | dict(zip(summed, samples.tolist(), strict=True))

    def next_targets(self, targets: Targets) -> Targets:
        """A point set's gain is too erratic to be planned for: go one doubling towards a plan."""
        if not isinstance(self.runner.scheme, Shifted):
            return targets
        ratios = {term: count / self.runner.samples(term) for term, count in targets.items()}
        enough = max(max(ratios.values()) / 2, 1 + 1e-9)  # the terms that are furthest behind
        return {t: self.runner.samples(t) + 1 for t, x in ratios.items() if x >= enough}
