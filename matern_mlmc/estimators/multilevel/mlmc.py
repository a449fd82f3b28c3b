"""Multilevel Monte Carlo on the levels 0, 1, 2, and so on, whose mesh sizes halve.

Multilevel quasi-Monte Carlo is the same with a point set for its draws, for which `Sum.allocate`
doubles the points. The single-level methods sum one level's value, and sample corrections only to
estimate its bias.
"""

import functools
from collections.abc import Sequence

import numpy as np

from matern_mlmc.estimators.core.costs import cost_to, seconds_to
from matern_mlmc.estimators.core.estimator import (
    BIAS_SHARE,
    LEVELS_SHORT,
    Estimator,
    Remainder,
    Request,
)
from matern_mlmc.estimators.core.loop import Targets
from matern_mlmc.estimators.core.sums import BASE_SAMPLES, LEVEL_SAMPLES, PILOT_SAMPLES
from matern_mlmc.estimators.multilevel import savings
from matern_mlmc.estimators.multilevel.telescope import Ladder, Telescope
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.support.arrays import Floats


class Multilevel(Estimator[Telescope, Ladder]):
    def __init__(self, runner: Runner, request: Request) -> None:
        super().__init__(runner, request)
        first, self._extrapolate = self.pilot_levels()[0], request.extrapolate
        self.ladder = Ladder((first,), first)
        self.final_plan = functools.lru_cache(1)(self._final_plan)

    def pilot_levels(self) -> list[float]:
        """Levels below `min_level` are sampled only if the bias cannot be estimated without."""
        top = int(self.limits.max_level)
        first = max(0, min(int(self.limits.min_level), top - 2))
        return [*range(first, min(int(self.pilot_reaches(first + 2)), top) + 1)]

    def bases(self, finest: float) -> Sequence[float]:
        """Return the levels where the sum may start. Coarse ones may cost more than they save."""
        return [x for x in self.ladder.levels if x >= max(self.ladder.base, self.limits.min_level)]

    def pilot(self) -> None:
        first, *others = self.pilot_levels()
        self.take_first_samples(Term.value(first))
        self.runner.extend({Term.value(first): BASE_SAMPLES})
        for place, level in enumerate(others):
            self.on_pilot_stage()
            if level <= self.limits.max_level:
                ladder = Ladder((*self.ladder.levels, level), first)
                self.move_to(ladder, PILOT_SAMPLES if place < 2 else LEVEL_SAMPLES)
        self.move_to(Ladder(self.ladder.levels, self.bases(self.ladder.finest)[0]))

    def fit(self) -> Telescope:
        return Telescope(self.runner, self.tolerance, self.ladder, extrapolate=self._extrapolate)

    def choose_levels(self, fit: Telescope, goal: Floats) -> Ladder:
        """A step adds one level at most, whose samples then improve the rates."""
        return self.best_ladder(fit, goal, self.ladder.finest + 1)

    def best_ladder(self, total: Telescope, goal: Floats, up_to: float) -> Ladder:
        """Return the cheapest ladder whose bias fits the goal, or else the finest up to a level."""
        now, last = self.ladder, int(min(up_to, self.limits.max_level))
        levels = range(int(now.finest), last + 1)
        fitting = [x for x in levels if (total.bias_at(x) <= BIAS_SHARE * goal).all()]
        ladders = (
            Ladder.whole(now.levels[0], base, finest)
            for finest in fitting[:2] or [last]
            for base in self.bases(finest)
        )
        return total.cheapest(ladders, goal, self.cost)

    def allocate(self, fit: Telescope, levels: Ladder, goal: Floats) -> Targets:
        return fit.targets(levels, goal, self.cost)

    def sample(self, fit: Telescope, levels: Ladder, samples: Targets, goal: Floats) -> None:
        runner, now = self.runner, self.ladder
        is_finer = levels.finest > now.finest
        if is_finer and (first := savings.sharpen_the_bias({}, fit, levels, goal, self.cost)):
            runner.extend(first)
        elif levels != now:
            # Other workers sample the old terms while one sets up the new level.
            surely = fit.targets(levels, goal, self.cost, bias=np.zeros_like(goal))
            old = {t: n for t, n in surely.items() if t in runner.tallies}
            self.move_to(
                levels, LEVEL_SAMPLES, fit.next_targets(old) if levels.base == now.base else {}
            )
        elif cost_to(runner, samples, self.cost) > 0:
            runner.extend(fit.next_targets(samples))
        else:  # only the bias is too large, and more samples may show that it is not
            noisiest = fit.terms[int((fit.shares / goal**2).max(axis=1).argmax())]
            runner.extend({t: 1.25 * runner.samples(t) for t in [*now.differences[-1:], noisiest]})

    def move_to(
        self, ladder: Ladder, samples: int = LEVEL_SAMPLES, meanwhile: Targets | None = None
    ) -> None:
        """Sample a ladder's new terms, and then make it the present one."""
        runner = self.runner
        targets: Targets = {t: samples for t in ladder.differences if t not in runner.tallies}
        # Set-up cannot be interrupted, so a level that would overrun is not begun.
        late = runner.seconds + seconds_to(runner, targets) > self.limits.max_seconds
        if late and self._is_past_pilot and ladder.finest > self.ladder.finest:
            self.limits = self.limits.timed_out_after(self.ladder.finest)
            return
        targets[Term.value(ladder.base)] = BASE_SAMPLES
        try:
            runner.extend(targets | (meanwhile or {}))
        finally:  # even a run that is cut short may use them
            if all(runner.samples(term) >= count for term, count in targets.items()):
                self.ladder = ladder

    def _final_plan(self, total: Telescope) -> tuple[Ladder, Targets]:
        """Return the whole run's ladder and samples, or the best that the limits allow."""
        goal = np.maximum(total.final_goal, total.bias_at(self.limits.max_level))
        ladder = self.best_ladder(total, goal, self.limits.max_level)
        return ladder, self.allocate(total, ladder, goal)

    def final_samples(self, total: Telescope) -> Targets:
        return self.final_plan(total)[1]

    def remainder(self, total: Telescope) -> Remainder:
        top, coarsest = self.limits.max_level, self.runner.hints.coarsest_size
        size = f" (size {coarsest / 2**top:.3g})" if coarsest else ""
        where = f"level {top:g}{size}, the finest that {self.limits.cause}"
        return Remainder(total.bias_at(top), total.bias_at(top, optimistic=True), where)

    def has_seen_rates(self) -> bool:
        resolved = self.ladder.finest >= self.runner.hints.trusted_level - LEVELS_SHORT
        return resolved and self._is_past_pilot

    @property
    def _is_past_pilot(self) -> bool:
        return sum(len(term.indices) > 1 for term in self.runner.tallies) >= 2


class SingleLevel(Multilevel):
    def bases(self, finest: float) -> Sequence[float]:
        return [finest]
