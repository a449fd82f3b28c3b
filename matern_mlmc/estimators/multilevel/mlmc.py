"""Runs on a ladder of levels. That of MC, QMC, MLMC and MLQMC has every whole level."""

import numpy as np

from matern_mlmc.estimators.core.costs import cost_to, seconds_to
from matern_mlmc.estimators.core.estimator import BIAS_SHARE, LEVELS_SHORT, Request, Run
from matern_mlmc.estimators.core.sums import BASE_SAMPLES, LEVEL_SAMPLES, PILOT_SAMPLES, Targets
from matern_mlmc.estimators.multilevel.telescope import Ladder, Plan, Telescope
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.support.arrays import Floats

_WORTH_A_SKIP = 0.9  # a new base level must cut the remaining work to this share
_SMALL = 1 / 256  # of a new level's cost: samples this cheap are doubled on the chance


class LadderRun(Run[Telescope]):
    """Unless the method is multilevel, the sum is one level's value."""

    def __init__(self, runner: Runner, request: Request) -> None:
        super().__init__(runner, request)
        self._single_level = "ml" not in request.method
        first = self._pilot_levels()[0]
        self._ladder = Ladder((first,), first)

    def _pilot_levels(self) -> list[float]:
        """Levels below `min_level` are sampled only if the bias cannot be estimated without."""
        top = int(self._limits.max_level)
        first = max(0, min(int(self._limits.min_level), top - 2))
        return [*range(first, min(max(first + 2, self._trusted_level()), top) + 1)]

    def _start(self) -> None:
        runner, (first, *others) = self._runner, self._pilot_levels()
        self._first_samples(Term.value(first))
        runner.extend({Term.value(first): BASE_SAMPLES})
        for place, level in enumerate(others):
            self._take_stock()
            if level <= self._limits.max_level:
                ladder = Ladder((*self._ladder.levels, level), first)
                self._move(ladder, PILOT_SAMPLES if place < 2 else LEVEL_SAMPLES)
        allowed = [level for level in self._ladder.levels if level >= self._limits.min_level]
        self._move(Ladder(self._ladder.levels, allowed[-1 if self._single_level else 0]))

    def _sum(self) -> Telescope:
        return Telescope(self._runner, self._tolerance, self._ladder)

    def _trend_is_seen(self) -> bool:
        resolved = self._ladder.finest >= self._runner.hints.trusted_level - LEVELS_SHORT
        return resolved and self._past_pilot

    @property
    def _past_pilot(self) -> bool:
        return sum(len(term.indices) > 1 for term in self._runner.tallies) >= 2

    def _advance(self, total: Telescope, tolerance: Floats) -> str | None:
        top = self._limits.max_level
        final = self._final_plan(total)
        goal = self._goal(
            total, tolerance, lambda goal: self._next_plan(total, goal, final).targets
        )
        plan = self._next_plan(total, goal, final)
        biases = total.bias_at(top), total.bias_at(top, optimistic=True)
        finest = f"level {top:g}{self._size(top)}, the finest that {self._limits.cause}"
        if reason := self._out_of_reach(total, tolerance, plan.targets, biases, finest):
            return reason
        self._forecast(final.targets)
        if plan.ladder.finest > self._ladder.finest and self._sharpen_bias(total, goal, plan):
            return None  # the new level may prove needless
        if plan.ladder != self._ladder:
            # Other workers sample the old terms while one sets up the new level. Then plan again.
            surely = total.plan(plan.ladder, goal, self._cost, bias=np.zeros_like(goal)).targets
            old = {t: n for t, n in surely.items() if t in self._runner.tallies}
            same_base = plan.ladder.base == self._ladder.base
            self._move(plan.ladder, LEVEL_SAMPLES, total.next_targets(old) if same_base else {})
        elif plan.cost > 0:
            self._runner.extend(self._bias_first(total, goal, total.next_targets(plan.targets)))
        else:  # only the bias is too large, and more samples may show that it is not
            noisiest = total.terms[int((total.shares / goal**2).max(axis=1).argmax())]
            terms = [*self._ladder.differences[-1:], noisiest]
            self._runner.extend({term: 1.25 * self._runner.samples(term) for term in terms})
        return None

    def _bias_first(self, total: Telescope, goal: Floats, targets: Targets) -> Targets:
        """The finest samples may revise the bias, and with it what all the others need."""
        finest = {t: targets[t] for t in self._ladder.differences[-2:] if t in targets}
        short = any(count > 1.5 * self._runner.samples(term) for term, count in finest.items())
        return finest if short and (total.bias > goal / 4).any() else targets

    def _size(self, level: float) -> str:
        coarsest = self._runner.hints.coarsest_size
        return f" (size {coarsest / 2**level:.3g})" if coarsest else ""

    def _final_plan(self, total: Telescope) -> Plan:
        """The whole run's, or the best that the limits allow."""
        top = self._limits.max_level
        return self._best_plan(total, np.maximum(self._final_goal(total), total.bias_at(top)), top)

    def _next_plan(self, total: Telescope, goal: Floats, final: Plan) -> Plan:
        """One step's, with one new level at most. The `final` plan is the whole run's."""
        return self._best_plan(total, goal, self._ladder.finest + 1)

    def _best_plan(self, total: Telescope, goal: Floats, up_to: float) -> Plan:
        """The cheapest plan whose bias fits the goal, or else the one that comes nearest."""
        now, last = self._ladder, int(min(up_to, self._limits.max_level))
        levels = range(int(now.finest), last + 1)
        fitting = [L for L in levels if (total.bias_at(L) <= BIAS_SHARE * goal).all()]
        plans = [
            total.plan(Ladder.whole(now.levels[0], base, finest), goal, self._cost)
            for finest in fitting[:2] or [last]
            for base in ([finest] if self._single_level else now.levels)
            if base >= now.base
        ]
        return min(
            plans, key=lambda p: p.cost * (_WORTH_A_SKIP if p.ladder.base == now.base else 1)
        )

    def _sharpen_bias(self, total: Telescope, goal: Floats, plan: Plan) -> bool:
        """Sample the finest differences if their noise may be what calls for a new level."""
        runner, new = self._runner, plan.ladder.differences[-1]
        least = cost_to(runner, {new: total.bias_samples(goal, plan.ladder)[new]}, self._cost)
        allowed = self._tolerance.bias_share(BIAS_SHARE) * goal
        fits = total.bias <= allowed
        in_question = np.where(fits & ~fits.all(), np.inf, goal)
        # The finest one says most, and is measured to half the usual noise.
        needed, sharper = (total.bias_samples(in_question / x) for x in (1, 2))
        needed |= {term: sharper[term] for term in self._ladder.differences[-1:]}
        wanted = {
            term: 2 * runner.samples(term)
            for term, count in needed.items()
            if count > runner.samples(term)
            or runner.samples(term) * self._cost(term) < _SMALL * least
        }
        noisy = total.bias - 2 * total.bias_error <= allowed
        cheaper = sum(count * self._cost(term) for term, count in wanted.items()) < least
        if worthwhile := bool(wanted and noisy.all() and cheaper):
            runner.extend(wanted)
        return worthwhile

    def _move(
        self, ladder: Ladder, samples: int = LEVEL_SAMPLES, meanwhile: Targets | None = None
    ) -> None:
        """Change the ladder, once its new terms have samples."""
        runner = self._runner
        targets: Targets = {t: samples for t in ladder.differences if t not in runner.tallies}
        # Set-up cannot be interrupted, so a level that would overrun by far is not begun.
        late = runner.seconds + seconds_to(runner, targets) / 2 > self._limits.max_seconds
        if late and self._past_pilot and ladder.finest > self._ladder.finest:
            cause = f"can be set up within the time limit of {self._limits.max_seconds:g} s"
            self._limits = self._limits.up_to(self._ladder.finest, cause)
            return
        targets[Term.value(ladder.base)] = BASE_SAMPLES
        try:
            runner.extend(targets | (meanwhile or {}))
        finally:  # even a run that is cut short may use them
            if all(runner.samples(term) >= count for term, count in targets.items()):
                self._ladder = ladder
