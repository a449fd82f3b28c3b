"""What all estimators do alike: step towards a tolerance, and say why if it is not reached."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from matern_mlmc.errors import SampleError, SetupError
from matern_mlmc.estimators.core import doubts
from matern_mlmc.estimators.core.costs import cost_to, seconds_to, timer
from matern_mlmc.estimators.core.limits import Limits
from matern_mlmc.estimators.core.summary import summarise
from matern_mlmc.estimators.core.sums import LEVEL_SAMPLES, Cost, Sum, Targets
from matern_mlmc.estimators.core.tolerance import Tolerance
from matern_mlmc.results.result import Progress, Result
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.dispatch import OutOfTime
from matern_mlmc.runtime.runner import OutOfPoints, Runner
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.text import duration

log = logging.getLogger(__name__)

BIAS_SHARE = 0.75  # of the tolerance, at most, while a finer level is to be had
LAST_BIAS_SHARE = 0.95
LEVELS_SHORT = 2  # of the trusted one: beyond this a run cannot converge, and within it warns
_CHEAP_BLOCKS = 64  # work this small is done even for a tolerance that looks out of reach
_ZERO_MEAN = 1 / 500  # of a quantity's standard deviation
_LONG_RUN = 3600.0
_WORKERS_START = 3.0  # seconds, about


@dataclass(frozen=True)
class Request:
    method: str
    tolerance: Tolerance
    limits: Limits
    timed_cost: bool
    progress: Callable[[Progress], None] | None


class Run[S: Sum](ABC):
    """Halves the error, refits, and plans again.

    Every sample is kept from step to step, so the steps cost nothing, and no large decision rests
    on a small pilot run.
    """

    def __init__(self, runner: Runner, request: Request) -> None:
        self._runner, self._request = runner, request
        self._tolerance, self._limits = request.tolerance, request.limits
        runner.max_seconds, runner.notify = request.limits.max_seconds, self._notify
        if runner.quantity_names:
            self._tolerance.by_quantity(runner.quantity_names)  # a wrong name fails before set-up
        if self._tolerance.all_statistics:
            runner.collect()
        self._cost: Cost = (lambda term: timer(runner)(term)) if request.timed_cost else runner.work
        self._so_far: Result | None = None
        self._end: float | None = None  # the forecast, on the runner's clock
        self._long_run = _LONG_RUN

    @abstractmethod
    def _start(self) -> None:
        """Sample enough to see a trend. Whatever the time limit, there is then a sum."""

    @abstractmethod
    def _sum(self) -> S: ...

    @abstractmethod
    def _advance(self, total: S, tolerance: Floats) -> str | None:
        """Take more samples and return None, or return why not."""

    @abstractmethod
    def _trend_is_seen(self) -> bool: ...

    def run(self) -> Result:
        try:
            self._start()
            while (reason := self._step()) is None:
                pass
        except OutOfTime:
            reason = f"The time limit of {self._limits.max_seconds:g} s was reached."
            if self._tolerance.is_open and self._trend_is_seen():
                reason = ""  # the budget was all that was asked for, and the error is known
        except OutOfPoints as shortage:
            reason = str(shortage)
        except (SampleError, SetupError, MemoryError, KeyboardInterrupt):
            if self._so_far:  # the callback gets all that was finished
                self._so_far = self._final_result()
                self._runner.remember(self._so_far.to_dict)
                self._notify("Stopped")
            raise
        result = replace(self._final_result(), converged=not reason, reason=reason or None)
        self._runner.remember(result.to_dict)
        return result

    def _final_result(self) -> Result:
        """The statistics that do not steer the run are computed only now."""
        self._tolerance = self._tolerance.reporting()
        return self._result(self._sum())

    def _step(self) -> str | None:
        """As `_advance`. An empty reason says that the work is done."""
        total = self._take_stock()
        if reason := self._unresolved():
            return reason
        tolerance = self._absolute(total.mean)
        if self._tolerance.is_open:
            tolerance = total.even_errors() / 2
        if not (total.error <= tolerance).all():
            reason = self._zero_mean(total, tolerance) or self._advance(total, tolerance)
            return "" if reason and self._tolerance.is_open and total.bias_known else reason
        if self._confirm(total, tolerance):
            return None
        if total.bias_known:
            return self._runner.hints.unrefined or ""
        top = self._limits.max_level
        return f"The bias is unknown: level {top:g} is the finest that {self._limits.cause}."

    def _confirm(self, total: S, tolerance: Floats) -> bool:
        """Take more samples if the error estimate cannot be believed without them."""
        if wanted := doubts.wanted_samples(total, tolerance):
            self._runner.extend({t: min(n, 2 * self._runner.samples(t)) for t, n in wanted.items()})
        return bool(wanted)

    def _take_stock(self) -> S:
        self._so_far = self._result(total := self._sum())
        return total

    def _first_samples(self, term: Term) -> None:
        """Whatever the time limit. They name the quantities of a model that has not done so."""
        self._runner.extend({term: LEVEL_SAMPLES}, finish=True)
        self._tolerance.by_quantity(self._runner.quantity_names)

    def _trusted_level(self) -> int:
        """That a pilot must reach, unless the limits put it out of reach."""
        return 0 if self._unresolved() else self._runner.hints.trusted_level

    def _unresolved(self) -> str | None:
        needed, top = self._runner.hints.trusted_level, self._limits.max_level
        if top >= needed - LEVELS_SHORT:
            return None
        return (
            f"The problem's finest scale needs level {needed}, but level {top:g} is the finest "
            f"that {self._limits.cause}, so the error is unknown. {self._runner.hints.advice}"
        )

    def _zero_mean(self, total: S, tolerance: Floats) -> str | None:
        relative = self._tolerance.by_quantity(self._runner.quantity_names)[1] > 0
        relative &= total.error > tolerance
        near_zero = (np.abs(total.mean) < 3 * total.rmse) & (
            total.rmse <= _ZERO_MEAN * total.spread
        )
        for q in np.flatnonzero(relative & near_zero):
            return (
                f"The mean of {total.names[q]!r} cannot be told from zero, so no relative "
                "tolerance can be reached. Give it an absolute one."
            )
        return None

    def _out_of_reach(
        self, total: S, tolerance: Floats, targets: Targets, biases: tuple[Floats, Floats], top: str
    ) -> str | None:
        """Whether the limits leave too large a bias, once that is clear or work would be wasted.

        `biases` are the likely and the least one that is left on all that the limits allow, `top`.
        """
        runner, (likely, least) = self._runner, biases
        # A time limit says how much the best possible estimate is worth.
        costly = cost_to(runner, targets, runner.work) > _CHEAP_BLOCKS * runner.block_work
        costly &= self._limits.max_seconds == math.inf
        relative = self._tolerance.by_quantity(runner.quantity_names)[1]
        share = self._tolerance.bias_share(LAST_BIAS_SHARE)
        for q in np.flatnonzero(total.error > tolerance):
            at_top = likely[q] >= 0.99 * total.bias[q] and total.bias[q] > share * tolerance[q]
            settled = at_top and total.standard_error[q] <= total.bias[q] / 3
            loosest = tolerance[q] + 3 * relative[q] * total.rmse[q]
            if settled or (costly and least[q] > 2 * loosest):
                reachable = likely[q] / share
                also = (
                    f", or {reachable / abs(total.mean[q]):.2g} of the mean" if relative[q] else ""
                )
                return (
                    f"The bias of {total.names[q]!r} is about {likely[q]:.2g} on {top}. "
                    f"The tolerance is {tolerance[q]:.2g}; only those above {reachable:.2g}{also} "
                    "can be reached."
                )
        return None

    def _goal(self, total: S, tolerance: Floats, plan: Callable[[Floats], Targets]) -> Floats:
        """The next step's: half the error, but no more than fits most of the time that is left."""
        goal = np.maximum(0.99 * tolerance, total.error / 2)
        while (left := self._limits.max_seconds - self._runner.seconds) < math.inf:
            looser = np.maximum(goal, np.minimum(1.1 * goal, 0.97 * total.error))
            if (looser == goal).all() or seconds_to(self._runner, plan(goal)) < 0.8 * left:
                break
            goal = looser
        return goal

    def _final_goal(self, total: S) -> Floats:
        """A mean lost in its noise may be larger than it looks, and its tolerance with it."""
        if self._tolerance.is_open:
            return total.even_errors() / 4
        return self._absolute(np.maximum(np.abs(total.mean), total.rmse))

    def _forecast(self, targets: Targets) -> None:
        """Take note of the samples that the whole run is expected to need."""
        runner = self._runner
        left = math.inf if self._tolerance.is_open else seconds_to(runner, targets)
        self._end = min(runner.seconds + left, self._limits.max_seconds)
        # The first blocks overstate the time of a sample, and the first rates the levels to come.
        sampled = sum(tally.seconds for tally in runner.tallies.values())
        warm = sampled > 1.0
        if sampled > _WORKERS_START or (warm and targets.keys() <= runner.tallies.keys()):
            runner.expect(self._end - runner.seconds)
        warm &= not self._tolerance.is_open
        if warm and self._end - runner.seconds > self._long_run:
            self._long_run = 10 * left
            log.warning(
                "At this rate the run needs about %s more. Twice the tolerance takes a quarter of "
                "the time or less, and max_seconds sets a limit.",
                duration(left),
            )

    def _absolute(self, mean: Floats) -> Floats:
        absolute, relative = self._tolerance.by_quantity(self._runner.quantity_names)
        return absolute + relative * np.abs(mean)

    def _notify(self, activity: str) -> None:
        if self._request.progress:
            left = None if self._end is None else max(self._end - self._runner.seconds, 0.0)
            self._request.progress(Progress(activity, self._so_far, left))

    def _result(self, total: S) -> Result:
        return summarise(total, self._request.method, self._absolute(total.mean))
