"""The loop of MC, QMC, MLMC and MLQMC: halve the error, refit, and plan again.

Every sample is kept from step to step, so the steps cost nothing, and no large decision rests on
a small pilot run.
"""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import SampleError, SetupError
from matern_mlmc.estimators import doubts
from matern_mlmc.estimators.costs import sample_seconds, seconds_to
from matern_mlmc.estimators.limits import Limits
from matern_mlmc.estimators.result import Progress, Result
from matern_mlmc.estimators.summary import summarise
from matern_mlmc.estimators.telescope import BASE_SAMPLES, LEVEL_SAMPLES, Plan, Telescope, terms
from matern_mlmc.estimators.tolerance import Tolerance
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.dispatch import OutOfTime
from matern_mlmc.runtime.runner import OutOfPoints, Runner
from matern_mlmc.text import duration

log = logging.getLogger(__name__)

_PILOT_SAMPLES = 32
_BIAS_SHARE = 0.75  # of the tolerance, at most, while a finer level is to be had
_LAST_BIAS_SHARE = 0.95
_WORTH_A_SKIP = 0.9  # a new base level must cut the remaining work to this share
_CHEAP_BLOCKS = 64  # work this small is done even for a tolerance that looks out of reach
_ZERO_MEAN = 1 / 500  # of a quantity's standard deviation
_LEVELS_SHORT = 2  # of the trusted one: beyond this a run cannot converge, and within it warns
_LONG_RUN = 3600.0


class AdaptiveRun:
    """One run to a tolerance. Unless the method is multilevel, the sum is one level's value."""

    def __init__(
        self,
        runner: Runner,
        method: str,
        tolerance: Tolerance,
        limits: Limits,
        timed_cost: bool,
        progress: Callable[[Progress], None] | None,
    ) -> None:
        self._runner, runner.max_seconds, runner.notify = runner, limits.max_seconds, self._notify
        if self._runner.quantity_names:
            tolerance.by_quantity(self._runner.quantity_names)  # a wrong name fails before set-up
        self._method, self._single_level = method, not method.startswith("ml")
        self._tolerance, self._limits = tolerance, limits
        self._cost = partial(sample_seconds, self._runner) if timed_cost else self._runner.work
        self._progress = progress
        self._so_far: Result | None = None
        self._end: float | None = None  # the forecast, on the runner's clock
        self._long_run = _LONG_RUN
        # Levels below `min_level` are sampled only if the bias cannot be estimated without them.
        self._first = max(0, min(limits.min_level, limits.max_level - 2))
        self._base = self._finest = self._first

    def run(self) -> Result:
        try:
            self._start()
            while (reason := self._step()) is None:
                pass
        except OutOfTime:
            reason = f"The time limit of {self._limits.max_seconds:g} s was reached."
            enough = max(self._first + 2, self._runner.hints.trusted_level - _LEVELS_SHORT)
            if self._tolerance.is_open and self._finest >= enough:
                reason = ""  # the budget was all that was asked for, and the error is known
        except OutOfPoints as shortage:
            reason = str(shortage)
        except (SampleError, SetupError, MemoryError, KeyboardInterrupt):
            if self._so_far:  # the callback gets all that was finished
                self._so_far = self._result(self._telescope())
                self._notify("Stopped")
            raise
        result = self._result(self._telescope())
        return replace(result, converged=not reason, reason=reason or None)

    def _start(self) -> None:
        """Sample enough levels to see a trend. Whatever the time limit, there is one result."""
        limits, runner = self._limits, self._runner
        runner.extend({Term.value(self._first): LEVEL_SAMPLES}, finish=True)
        self._tolerance.by_quantity(runner.quantity_names)
        runner.extend({Term.value(self._first): BASE_SAMPLES})
        trusted = 0 if self._unresolved() else runner.hints.trusted_level
        enough = min(max(self._first + 2, trusted), limits.max_level)
        for level in range(self._first + 1, enough + 1):
            self._so_far = self._result(self._telescope())
            if level > self._limits.max_level:
                break
            early = level <= self._first + 2
            self._move(self._base, level, _PILOT_SAMPLES if early else LEVEL_SAMPLES)
        self._move(self._finest if self._single_level else limits.min_level, self._finest)

    def _step(self) -> str | None:
        """Take more samples and return None, or return why not: nothing, if the work is done."""
        telescope = self._telescope()
        self._so_far = self._result(telescope)
        if reason := self._unresolved():
            return reason
        tolerance = self._absolute(telescope.mean)
        if self._tolerance.is_open:
            tolerance = telescope.even_errors() / 2
        if (telescope.rmse <= tolerance).all():
            if wanted := doubts.wanted_samples(telescope, tolerance):
                self._runner.extend(
                    {t: min(n, 2 * self._runner.samples(t)) for t, n in wanted.items()}
                )
                return None
            if telescope.trends:
                return ""
            return f"The bias is unknown: level 0 is the finest that {self._limits.cause}."

        goal = np.maximum(0.99 * tolerance, telescope.rmse / 2)
        goal, plan = self._affordable(telescope, goal)
        if reason := self._obstacle(telescope, tolerance, plan):
            return "" if self._tolerance.is_open and telescope.trends else reason
        self._forecast(telescope, tolerance)
        if plan.finest > self._finest and self._sharpen_bias(telescope, goal):
            return None  # the new level may prove needless
        if (plan.base, plan.finest) != (self._base, self._finest):
            # Other workers sample the old terms while one sets up the new level. Then plan again.
            old = {t: n for t, n in plan.targets.items() if t in self._runner.tallies}
            same_base = plan.base == self._base
            meanwhile = telescope.next_targets(replace(plan, targets=old)) if same_base else {}
            self._move(plan.base, plan.finest, LEVEL_SAMPLES, meanwhile)
        elif plan.cost > 0:
            self._runner.extend(telescope.next_targets(plan))
        else:  # only the bias is too large, and more samples may show that it is not
            finest = Term.difference(self._finest)
            noisiest = telescope.terms[int((telescope.shares / goal**2).max(axis=1).argmax())]
            self._runner.extend({t: 1.25 * self._runner.samples(t) for t in (finest, noisiest)})
        return None

    def _unresolved(self) -> str | None:
        needed, top = self._runner.hints.trusted_level, self._limits.max_level
        if top >= needed - _LEVELS_SHORT:
            return None
        return (
            f"The problem's finest scale needs level {needed}, but level {top} is the finest that "
            f"{self._limits.cause}, so the error is unknown. Is the correlation length in the "
            "domain's unit?"
        )

    def _sharpen_bias(self, telescope: Telescope, goal: Floats) -> bool:
        """Sample the finest differences if their noise may be what calls for a new level."""
        runner, new = self._runner, Term.difference(self._finest + 1)
        wanted = telescope.bias_samples(self._finest, goal / 2)
        wanted = {
            t: min(n, 2 * runner.samples(t)) for t, n in wanted.items() if n > runner.samples(t)
        }
        noisy = telescope.bias - 2 * telescope.bias_error <= _BIAS_SHARE * goal
        least = telescope.bias_samples(self._finest + 1, goal)[new] + runner.hints.setup_samples
        cheaper = sum(n * self._cost(t) for t, n in wanted.items()) < least * self._cost(new)
        if worthwhile := bool(wanted and noisy.all() and cheaper):
            runner.extend(wanted)
        return worthwhile

    def _move(
        self,
        base: int,
        finest: int,
        samples: int = LEVEL_SAMPLES,
        meanwhile: Mapping[Term, float] = {},
    ) -> None:
        """Change the levels of the sum, once the new ones have samples."""
        targets: dict[Term, float] = dict.fromkeys(terms(self._finest, finest)[1:], samples)
        runner = self._runner
        # Set-up cannot be interrupted, so a level that would overrun by far is not begun.
        end = runner.seconds + seconds_to(runner, targets) / 2
        if targets and self._finest >= self._first + 2 and end > self._limits.max_seconds:
            cause = f"can be set up within the time limit of {self._limits.max_seconds:g} s"
            self._limits = replace(self._limits, max_level=self._finest, cause=cause)
            return
        targets[Term.value(base)] = BASE_SAMPLES
        try:
            runner.extend({**targets, **meanwhile})
        finally:  # even a run that is cut short may use them
            if all(runner.samples(term) >= count for term, count in targets.items()):
                self._base, self._finest = base, finest

    def _affordable(self, telescope: Telescope, goal: Floats) -> tuple[Floats, Plan]:
        """Loosen the goal until its plan fits most of the time that is left."""
        left = self._limits.max_seconds - self._runner.seconds
        while True:
            plan = self._best_plan(telescope, goal, self._finest + 1)
            looser = np.maximum(goal, np.minimum(1.1 * goal, 0.97 * telescope.rmse))
            if (looser == goal).all() or seconds_to(self._runner, plan.targets) < 0.8 * left:
                return goal, plan
            goal = looser

    def _best_plan(self, telescope: Telescope, goal: Floats, up_to: int) -> Plan:
        """The cheapest plan whose bias fits the goal, or else the one that comes nearest."""
        last = min(up_to, self._limits.max_level)
        levels = range(self._finest, last + 1)
        fitting = [L for L in levels if (telescope.bias_at(L) <= _BIAS_SHARE * goal).all()]
        plans = [
            telescope.plan(base, finest, goal, self._cost)
            for finest in fitting[:2] or [last]
            for base in ([finest] if self._single_level else range(self._base, finest + 1))
            if self._single_level or base <= self._finest
        ]
        return min(plans, key=lambda p: p.cost * (_WORTH_A_SKIP if p.base == self._base else 1))

    def _obstacle(self, telescope: Telescope, tolerance: Floats, plan: Plan) -> str | None:
        """Why the tolerance cannot be reached, once that is clear and more work would be wasted."""
        runner, top = self._runner, self._limits.max_level
        work = sum(max(n - runner.samples(t), 0) * runner.work(t) for t, n in plan.targets.items())
        if plan.finest > self._finest:
            work += runner.hints.setup_samples * runner.work(Term.difference(plan.finest))
        # A time limit says how much the best possible estimate is worth.
        costly = work > _CHEAP_BLOCKS * runner.block_work and self._limits.max_seconds == math.inf
        spread = telescope.spread
        relative = self._tolerance.by_quantity(runner.quantity_names)[1]
        for q in np.flatnonzero(telescope.rmse > tolerance):
            name, mean, rmse = runner.quantity_names[q], telescope.mean[q], telescope.rmse[q]
            near_zero = relative[q] > 0 and abs(mean) < 3 * rmse
            if near_zero and rmse <= _ZERO_MEAN * spread[q]:
                return (
                    f"The mean of {name!r} cannot be told from zero, so no relative tolerance can "
                    "be reached. Give it an absolute rmse."
                )
            bias = telescope.bias[q]
            at_top = self._finest == top and bias > _LAST_BIAS_SHARE * tolerance[q]
            settled = at_top and telescope.standard_error[q] <= bias / 3
            loosest = tolerance[q] + 3 * relative[q] * rmse
            if settled or (costly and telescope.bias_at(top, optimistic=True)[q] > 2 * loosest):
                return (
                    f"The bias of {name!r} is about {telescope.bias_at(top)[q]:.2g} on level "
                    f"{top}, the finest that {self._limits.cause}. "
                    f"The tolerance is {tolerance[q]:.2g}."
                )
        return None

    def _forecast(self, telescope: Telescope, tolerance: Floats) -> None:
        runner = self._runner
        # A mean lost in its noise may be larger than it looks, and its tolerance with it.
        goal = self._absolute(np.maximum(np.abs(telescope.mean), telescope.rmse))
        goal = np.maximum(goal, telescope.bias_at(self._limits.max_level))
        left = seconds_to(runner, self._best_plan(telescope, goal, self._limits.max_level).targets)
        left = math.inf if self._tolerance.is_open else left
        self._end = min(runner.seconds + left, self._limits.max_seconds)
        # The first blocks are small, and overstate the time of a sample.
        warm = sum(tally.seconds for tally in runner.tallies.values()) > 1.0
        if warm or self._end - runner.seconds > 30:
            runner.expect(self._end - runner.seconds)
        warm &= not self._tolerance.is_open
        if warm and self._end - runner.seconds > self._long_run:
            self._long_run = 10 * left
            log.warning(
                "At this rate the run needs about %s more. Twice the tolerance takes a quarter of "
                "the time or less, and max_seconds sets a limit.",
                duration(left),
            )

    def _telescope(self) -> Telescope:
        return Telescope(self._runner, self._first, self._base, self._finest)

    def _absolute(self, mean: Floats) -> Floats:
        absolute, relative = self._tolerance.by_quantity(self._runner.quantity_names)
        return absolute + relative * np.abs(mean)

    def _notify(self, activity: str) -> None:
        if self._progress:
            left = None if self._end is None else max(self._end - self._runner.seconds, 0.0)
            self._progress(Progress(activity, self._so_far, left))

    def _result(self, telescope: Telescope) -> Result:
        return summarise(telescope, self._method, self._absolute(telescope.mean))
