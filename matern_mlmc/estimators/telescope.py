"""The telescoping sum E[Q_L] = E[Q_b] + Σ E[Q_l − Q_(l−1)], as the samples so far estimate it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.estimators.allocation import allocate
from matern_mlmc.estimators.doubling import double
from matern_mlmc.estimators.trends import Trend
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.sampling.schemes import Shifted

BASE_SAMPLES = 64  # the fewest on the coarsest level of a sum, which has no trend to borrow from
LEVEL_SAMPLES = 8  # the fewest of a difference
_EXTRA_RATE = 0.5  # with a point set, the variance is expected to fall as samples^-(1 + this)
_BIAS_NOISE = 0.25  # the most that the bias estimate's own standard error may be of the tolerance


def terms(base: int, finest: int) -> list[Term]:
    return [Term.value(base), *map(Term.difference, range(base + 1, finest + 1))]


@dataclass(frozen=True)
class Plan:
    """The levels of a sum, the samples that each term needs, and the cost of the missing ones."""

    base: int
    finest: int
    targets: dict[Term, float]
    cost: float


class Telescope:
    """The sum from `base` to `finest`. All differences from `first + 1` on have samples."""

    def __init__(self, runner: Runner, first: int, base: int, finest: int) -> None:
        self.runner, self.first, self.base, self.finest = runner, first, base, finest
        self.terms = terms(base, finest)
        totals = [runner.tallies[term].total for term in self.terms]
        self.mean = np.sum([total.mean for total in totals], axis=0)
        differences = [runner.tallies[term].total for term in terms(first, finest)[1:]]
        self._gains = {term: tally.gain for term, tally in runner.tallies.items()}
        gains = np.array([self._gains[term] for term in terms(first, finest)[1:]])
        quantities = range(len(self.mean)) if differences else []
        self.trends = [
            Trend.fit(differences, q, runner.hints.order, gains[:, q]) for q in quantities
        ]
        self.shares = np.array([self._of_mean(term) for term in self.terms])
        self.standard_error = np.sqrt(self.shares.sum(axis=0))
        # With a single level the bias is unknown. It counts as zero here, and is reported as NaN.
        self.bias = self.bias_at(finest)
        self.rmse = np.hypot(self.standard_error, self.bias)

    @property
    def spread(self) -> Floats:
        """Each quantity's standard deviation, as the base level has it."""
        return np.sqrt(self.variance(self.terms[0]))

    def even_errors(self) -> Floats:
        """The errors if each were as large a share of its quantity's spread as the worst is."""
        spread = self.spread
        shares = np.divide(self.rmse, spread, out=np.zeros_like(spread), where=spread > 0)
        return np.where(spread > 0, shares.max() * spread, self.rmse)

    @property
    def bias_error(self) -> Floats:
        """The standard error that the finest difference's noise gives the bias."""
        term = Term.difference(self.finest)
        rates = np.array([trend.alpha for trend in self.trends])
        return np.sqrt(self._of_mean(term)) / (2**rates - 1)

    def bias_at(self, level: int, *, optimistic: bool = False) -> Floats:
        """The bias if the sum went on to `level`."""
        if not self.trends:
            return np.zeros_like(self.mean)
        rates = np.array([t.fastest_alpha if optimistic else t.alpha for t in self.trends])
        tails = np.array([t.bias * (2**t.alpha - 1) for t in self.trends]) / (2**rates - 1)
        return tails * 2.0 ** (-rates * (level - self.finest))

    def variance(self, term: Term) -> Floats:
        """Of one sample of a term, which need not have been sampled yet."""
        ((level,), *coarser), tallies = term.indices, self.runner.tallies
        if coarser:
            beyond, place = max(level - self.finest, 0), min(level, self.finest) - self.first - 1
            return np.array([t.variances[place] * 2 ** (-t.beta * beyond) for t in self.trends])
        if term in tallies and (level == self.base or tallies[term].samples >= BASE_SAMPLES):
            return tallies[term].total.variance
        # Q_l is seen within the differences. Those with few samples lean on the base level's.
        seen = tallies[Term.difference(min(level, self.finest))].value(0)
        share = seen.count / (seen.count + BASE_SAMPLES)
        return share * seen.variance + (1 - share) * self.variance(Term.value(self.base))

    def _of_mean(self, term: Term) -> Floats:
        return self.variance(term) * self._gains[term] / self.runner.samples(term)

    def _gain(self, term: Term) -> tuple[Floats, int]:
        """Of antithetic pairs or a point set, and at how many samples. A new term gets a guess."""
        if term not in self._gains:
            single = len(term.indices) == 1
            term = Term.value(self.base) if single else Term.difference(self.finest)
        return self._gains[term], self.runner.samples(term)

    def bias_samples(self, finest: int, tolerance: Floats) -> dict[Term, float]:
        """The samples that the two finest differences need for their means to measure the bias."""
        targets = {}
        rates = np.minimum([trend.alpha for trend in self.trends], 1.0)  # a fast one may not last
        for level in range(max(finest - 1, self.first + 1), finest + 1):
            term = Term.difference(level)
            allowed = _BIAS_NOISE * tolerance * (2**rates - 1) * 2 ** (rates * (finest - level))
            needed = np.divide(
                self.variance(term) * self._gain(term)[0],
                allowed**2,
                out=np.zeros_like(allowed),
                where=allowed > 0,
            )
            targets[term] = max(float(needed.max()), LEVEL_SAMPLES)
        return targets

    def plan(
        self, base: int, finest: int, tolerance: Floats, cost: Callable[[Term], float]
    ) -> Plan:
        """The cheapest way to `tolerance` with these levels. What the bias leaves goes to noise."""
        runner, summed = self.runner, terms(base, finest)
        least: dict[Term, float] = dict.fromkeys(terms(self.first, finest)[1:], LEVEL_SAMPLES)
        least |= {summed[0]: BASE_SAMPLES} | self.bias_samples(finest, tolerance)
        # If the bias takes it all, sampling on is worth it only until the noise is well below it.
        budgets = np.maximum(tolerance**2 - self.bias_at(finest) ** 2, 0.09 * tolerance**2)
        budgets = np.where(budgets > 0, budgets, math.inf)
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
        targets = least | dict(zip(summed, samples.tolist(), strict=True))
        return Plan(base, finest, targets, sum(self._costs(targets, cost)))

    def next_targets(self, plan: Plan) -> dict[Term, float]:
        """A point set's gain is too erratic to be planned for: go one doubling towards the plan."""
        if not isinstance(self.runner.scheme, Shifted):
            return plan.targets
        ratios = {term: count / self.runner.samples(term) for term, count in plan.targets.items()}
        enough = max(max(ratios.values()) / 2, 1 + 1e-9)  # the terms that are furthest behind
        return {t: self.runner.samples(t) + 1 for t, x in ratios.items() if x >= enough}

    def _costs(self, targets: dict[Term, float], cost: Callable[[Term], float]) -> Iterable[float]:
        for term, target in targets.items():
            taken = self.runner.samples(term)
            new_level = not taken and len(term.indices) > 1
            yield cost(term) * (
                max(target - taken, 0) + new_level * self.runner.hints.setup_samples
            )
