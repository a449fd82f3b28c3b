"""The ladders that continuation MLMC may move to, from the theory of optimal hierarchies."""

import bisect
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError, choice, number
from matern_mlmc.estimators.continuation import hierarchies
from matern_mlmc.estimators.core.costs import entry_cost
from matern_mlmc.estimators.core.estimator import BIAS_SHARE, LAST_BIAS_SHARE
from matern_mlmc.estimators.core.limits import Limits
from matern_mlmc.estimators.core.rates import Rates
from matern_mlmc.estimators.core.sums import BASE_SAMPLES, LEVEL_SAMPLES, Cost
from matern_mlmc.estimators.multilevel.telescope import Ladder, Telescope
from matern_mlmc.runtime.blocks import Term, as_level
from matern_mlmc.support.arrays import Floats

_LOG_HALF = -math.log(2)  # log size = level × this
_NEW_BIAS_SHARE = 0.6  # for a mesh yet to be made: a revised bias should not call for another
_LEAST_BIAS_SHARE = 0.05
_FINEST_STEP = 0.24  # between the finest levels that are tried
GAPS = 0.25, 2.0  # the narrowest and widest; beyond these the models of the error say little
_SHORTLIST = 3


@dataclass(frozen=True)
class HierarchyOptions:
    """What the user has fixed of a hierarchy."""

    geometric: bool
    ratio: float | None
    rates: Rates

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "HierarchyOptions":
        ratio = options.get("ratio")
        default = "optimal" if ratio is None else "geometric"
        kind = choice("hierarchy", options.get("hierarchy", default), ["optimal", "geometric"])
        if ratio is not None:
            if not 0.01 <= number("ratio", ratio) <= 0.95:
                raise InputError(
                    f"ratio, a size over the one before, must be 0.01 to 0.95, not {ratio}"
                )
            if kind != "geometric":
                raise InputError('a ratio belongs to hierarchy = "geometric"')
        return cls(kind == "geometric", ratio, Rates.of(options.get("rates")))


def rounded_gap(ratio: float) -> float:
    """Return the gap between levels for a ratio of sizes, in eighths so that meshes are reused."""
    return round(8 * min(max(-math.log2(ratio), GAPS[0]), GAPS[1])) / 8


def rungs(
    start: float, gap: float, limits: Limits, attainable: Callable[[float], float]
) -> Iterator[float]:
    """Yield a geometric hierarchy's levels. The last may be cut to the finest allowed."""
    last = -math.inf
    for step in range(math.ceil((limits.max_level - start) / gap) + 1):
        level = min(as_level(attainable(as_level(start + step * gap))), limits.max_level)
        if level > last + 1e-3:
            yield (last := level)


class Candidates:
    """Ladders for a goal, and a quick estimate of the cost that is left on each."""

    def __init__(
        self, total: Telescope, goal: Floats, fixed: HierarchyOptions, limits: Limits, cost: Cost
    ) -> None:
        self._total, self._goal, self._fixed, self._limits = total, goal, fixed, limits
        self._runner, self._now, self._cost = total.runner, total.ladder, functools.cache(cost)
        demands = sum(np.sqrt(total.variance(term) * cost(term)) for term in total.terms)
        self._q = int(np.argmax(demands / np.where(goal > 0, goal, math.inf)))  # the hardest
        self._budget = functools.cache(self._find_budget)
        self._row = functools.cache(self._find_row)
        self._allowed = [level for level in limits.levels if level >= limits.min_level]

    def best(self) -> list[Ladder]:
        """Return the most promising ladders. The present one is among them if its bias fits."""
        finest = self._finest_levels()
        # At a very slow rate, every optimal ladder may have gaps that are too wide to trust.
        optimal = [] if self._fixed.geometric else [*self._general(finest)]
        found = optimal or self._geometric(finest)
        ladders = [each for each in dict.fromkeys(found) if each.base >= self._limits.min_level]
        shortlist = sorted(ladders, key=self._score)[:_SHORTLIST]
        return shortlist + [self._now] * (self._now.finest == finest[0] or not shortlist)

    def _fits(self, level: float, share: float) -> bool:
        return bool((self._total.bias_at(level) <= share * self._goal).all())

    def _finest_levels(self) -> list[float]:
        tolerance, now = self._total.tolerance, self._now.finest
        share = LAST_BIAS_SHARE if now + GAPS[0] > self._limits.max_level else BIAS_SHARE
        found = [now] if self._fits(now, tolerance.bias_share(share)) else []
        finer = [level for level in self._allowed if level >= now + GAPS[0]]
        share = tolerance.bias_share(_NEW_BIAS_SHARE)
        for level in finer[bisect.bisect(finer, False, key=lambda x: self._fits(x, share)) :]:
            if found and (tolerance.splitting or self._fits(found[-1], _LEAST_BIAS_SHARE)):
                break
            if not found or level >= found[-1] + _FINEST_STEP:
                found.append(level)
        return found or [self._limits.max_level]

    def _rates(self, finest: float) -> tuple[float, float]:
        """Return β and γ. Work is no pure power of the size, so γ is its slope on these levels."""
        low = min(self._now.base, finest - 1) if finest >= 1 else 0
        low, high = (self._nearest(x, self._limits.levels) for x in (low, finest))
        growth = self._cost(Term.value(high)) / self._cost(Term.value(low))
        gamma = self._fixed.rates.gamma or math.log2(growth) / max(high - low, 1e-3)
        return max(float(self._total.beta[self._q]), 0.1), max(gamma, 0.1)

    def _geometric(self, finest: Sequence[float]) -> Iterator[Ladder]:
        now, ratio = self._now, self._fixed.ratio
        ratio = ratio or hierarchies.optimal_ratio(*self._rates(finest[-1]))
        starts = [(now.levels[0], -math.log2(ratio) if self._fixed.ratio else rounded_gap(ratio))]
        if not self._fixed.ratio and len(now.levels) > 1:  # the present ratio may be good enough
            starts.append((now.levels[0], now.levels[1] - now.levels[0]))
        for start, gap in starts:
            levels = [*rungs(start, gap, self._limits, self._runner.hints.attainable)]
            first = min(bisect.bisect_left(levels, finest[0] - 1e-6), len(levels) - 1)
            for end in range(first + 1, first + (2 if self._total.tolerance.splitting else 3)):
                bases = [level for level in levels[:end] if level <= now.finest]
                yield from (Ladder(tuple(levels[:end]), base) for base in bases)

    def _general(self, finest: Sequence[float]) -> Iterator[Ladder]:
        """Keep the levels up to one of the present ones, or none, and place the rest anew."""
        now, (beta, gamma) = self._now, self._rates(finest[-1])
        gap = float(np.clip(-math.log2(hierarchies.optimal_ratio(beta, gamma)), *GAPS))

        def between(start: float, end: float, count: int) -> tuple[float, ...] | None:
            sizes = hierarchies.log_sizes(beta, gamma, count, end * _LOG_HALF, start * _LOG_HALF)
            inner = {self._nearest(x, self._allowed) for x in (sizes[1:-1] / _LOG_HALF).tolist()}
            levels = (*sorted(x for x in inner if start < x < end), end)
            gaps = np.diff([start, *levels])
            return levels if GAPS[0] <= gaps.min() and gaps.max() <= max(GAPS[1], widest) else None

        def counts(start: float, end: float) -> range:
            middle = round((end - start) / gap)
            return range(max(middle - 1, 1), middle + 2)

        widest = float(np.diff(self._limits.levels).max(initial=0))
        for end in finest:
            for kept, start in enumerate(now.levels, 1):
                tails = (
                    [between(start, end, n) for n in counts(start, end)] if end > start else [()]
                )
                for tail in tails:
                    if tail is not None:
                        levels = now.levels[:kept] + tail
                        yield from (Ladder(levels, base) for base in now.levels[:kept])
            for count in counts(now.base, end):
                best = hierarchies.log_coarsest(
                    beta, gamma, count, end * _LOG_HALF, self._variances
                )
                start = self._nearest(min(best / _LOG_HALF, now.finest), self._allowed)
                if end > start and (tail := between(start, end, count)):
                    yield Ladder((start, *tail), start)

    @functools.cached_property
    def _variances(self) -> float:
        """log(V_0 / Q_S), with sizes in units of level 0's."""
        total, q = self._total, self._q
        term = total.pairs[len(total.pairs) // 2]
        base, difference = (max(total.variance(t)[q], 1e-300) for t in (total.terms[0], term))
        return math.log(base / difference) + total.beta[q] * term.indices[1][0] * _LOG_HALF

    @staticmethod
    def _nearest(level: float, levels: Sequence[float]) -> float:
        place = bisect.bisect(levels, level)
        return min(levels[max(place - 1, 0) : place + 1], key=lambda each: abs(each - level))

    def _find_budget(self, finest: float) -> float:
        return float(self._total.budgets(self._goal, self._total.bias_at(finest))[self._q])

    def _find_row(self, term: Term) -> tuple[float, float, int, float]:
        """Return a term's variance, its work, its samples in hand and its cost of set-up."""
        variance, entry = self._total.variance(term), entry_cost(self._runner, term, self._cost)
        return float(variance[self._q]), self._cost(term), self._runner.samples(term), entry

    def _score(self, ladder: Ladder) -> float:
        """Estimate a ladder's work by (2.13), less the samples in hand and plus new meshes."""
        rows = [*map(self._row, ladder.terms)]
        scale = sum(math.sqrt(v * w) for v, w, _, _ in rows) / self._budget(ladder.finest)
        score = sum(self._row(term)[3] for term in ladder.differences)
        for place, (variance, work, held, _) in enumerate(rows):
            least = LEVEL_SAMPLES if place else BASE_SAMPLES
            score += work * max(max(scale * math.sqrt(variance / work), least) - held, 0)
        return score
