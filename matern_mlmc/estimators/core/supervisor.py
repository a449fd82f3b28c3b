"""Runs an estimator within the user's limits, reports its progress, and makes its result."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from matern_mlmc.errors import SampleError, SetupError
from matern_mlmc.estimators.core import accounts, stopping
from matern_mlmc.estimators.core.calibrated import with_calibration
from matern_mlmc.estimators.core.costs import seconds_to
from matern_mlmc.estimators.core.estimator import Estimator, Request
from matern_mlmc.estimators.core.loop import Targets, Watch, sample_to_tolerance
from matern_mlmc.estimators.core.summary import UNFINISHED, summarise
from matern_mlmc.estimators.core.sums import Sum
from matern_mlmc.results.result import Progress, Result
from matern_mlmc.runtime.dispatch import OutOfTime
from matern_mlmc.runtime.runner import OutOfPoints
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.text import duration

log = logging.getLogger(__name__)

_LONG_RUN = 3600.0  # seconds to come, from which the user is warned
_SETTLED = 120.0  # seconds of sampling, after which the rates are believed
_WORKERS_START = 3.0  # seconds that it takes to start workers, about


class _Stop(Exception):
    """The tolerance is out of reach. The message says why, and what to do."""


class _BestPossible(Exception):
    """Only a time budget was given, and more samples would not lower the error."""


class Supervisor[S: Sum](Watch[S]):
    def __init__(self, estimator: Estimator[S, Any], request: Request) -> None:
        self._estimator, self._request, self._runner = estimator, request, estimator.runner
        self._so_far: Result | None = None  # kept only for a progress callback
        self._has_fit = False
        self._end: float | None = None  # the forecast end of the run, on the runner's clock
        self._long_run = _LONG_RUN
        self._runner.max_seconds, self._runner.notify = request.limits.max_seconds, self._notify
        estimator.on_pilot_stage = lambda: self._record(estimator.fit())
        if self._runner.ledger.names:  # so that a wrong name fails before any set-up
            request.tolerance.by_quantity(self._runner.ledger.names)
        if request.tolerance.all_statistics:
            self._runner.collect()
        hints, self._failure = self._runner.hints, None
        self._runner.sizes.keeps_first = True
        if hints.travel_times or hints.calibration:
            self._runner.collect().keeps_all = True
        if hints.calibration:
            self._notify("Calibrating: the most probable field, and a pilot of the posterior")
            self._failure = self._runner.calibrated().failure

    def pilot(self) -> None:
        """Take only the first samples, and report their progress."""
        self._estimator.pilot()

    def run(self) -> Result:
        try:
            reason = self._sample()
        except (SampleError, SetupError, MemoryError, KeyboardInterrupt):
            if self._has_fit:  # the store and the progress callback get all that was finished
                self._so_far = self._finish(UNFINISHED)
                self._notify("Stopped")
            raise
        return self._finish(reason)

    def _sample(self) -> str | None:
        """Run the loop. Return the reason why the tolerance was not reached, if it was not."""
        estimator = self._estimator
        try:
            return stopping.unknown_bias(sample_to_tolerance(estimator, self), estimator.limits)
        except _BestPossible:
            return stopping.unknown_bias(estimator.fit(), estimator.limits)
        except (_Stop, OutOfPoints) as stop:
            return str(stop)
        except OutOfTime:
            # A tolerance is open if only a time was asked for.
            if estimator.tolerance.is_open and estimator.has_seen_rates():
                return stopping.unknown_bias(estimator.fit(), estimator.limits)
            return stopping.out_of_time(estimator.limits)

    def _finish(self, reason: str | None) -> Result:
        """The statistics that do not steer the run are computed only now."""
        estimator, runner = self._estimator, self._runner
        estimator.tolerance = estimator.tolerance.reporting()
        result = summarise(total := estimator.fit(), self._request.method)
        reason = reason or total.without_mean.reason()
        result = replace(
            result,
            converged=reason is None,
            reason=reason,
            warnings=(*result.warnings, *accounts.event_warnings(runner)),
            budgets=(*accounts.budgets(total),),
            ranges=(ranges := accounts.ranges(total)),
            series=accounts.series(runner, ranges),
            study=runner.hints.study(min(total.finest)),
            fates=accounts.fates(total),
        )
        result = with_calibration(result, total)
        if runner.store:
            runner.store.remember({"result": result.to_dict(), "stream": runner.scheme.name})
        return result

    def review(self, fit: S) -> None:
        self._record(fit)
        if self._failure:
            raise _Stop(self._failure)
        if self._estimator.is_unresolved:
            raise _Stop(stopping.unresolved(self._runner.hints, self._estimator.limits))
        if reason := stopping.zero_mean(fit):
            raise _Stop(reason)

    def affordable(self, fit: S, goal: Floats) -> Floats:
        """Loosen the goal until its samples fit into most of the time that is left."""
        estimator = self._estimator
        while (left := estimator.limits.max_seconds - self._runner.seconds) < math.inf:
            looser = np.maximum(goal, np.minimum(1.1 * goal, 0.97 * fit.error))
            samples = estimator.allocate(fit, estimator.choose_levels(fit, goal), goal)
            if (looser == goal).all() or seconds_to(self._runner, samples) < 0.8 * left:
                break
            goal = looser
        return goal

    def approve(self, fit: S, samples: Targets) -> None:
        estimator = self._estimator
        remainder = estimator.remainder(fit)
        if remainder and (
            reason := stopping.out_of_reach(fit, samples, remainder, estimator.limits)
        ):
            raise _BestPossible if fit.tolerance.is_open and fit.bias_known else _Stop(reason)
        self._forecast(
            estimator.final_samples(fit), float(np.min(getattr(fit, "alpha", 1), initial=1))
        )

    def _forecast(self, samples: Targets, alpha: float) -> None:
        """Forecast the end of the run, start workers if it is far off, and warn if it is hours."""
        runner, is_open = self._runner, self._request.tolerance.is_open
        left = math.inf if is_open else seconds_to(runner, samples)
        self._end = min(runner.seconds + left, runner.max_seconds)
        # The first blocks overstate the time of a sample, and the first rates the levels to come.
        sampled = sum(tally.seconds for tally in runner.tallies.values())
        warm = sampled > 1.0
        if sampled > _WORKERS_START or (warm and samples.keys() <= runner.tallies.keys()):
            runner.dispatcher.expect(self._end - runner.seconds)
        # A slow rate forecasts many levels to come, and first samples often show too slow a one.
        is_sure = alpha >= 1 or samples.keys() <= runner.tallies.keys() or sampled > _SETTLED
        if warm and is_sure and not is_open and self._end - runner.seconds > self._long_run:
            self._long_run = 10 * left
            log.warning(
                "At this rate the run needs about %s more. Twice the tolerance takes a quarter of "
                "the time or less, and max_seconds sets a limit.",
                duration(left),
            )

    def _record(self, fit: S) -> None:
        self._has_fit = True
        if self._request.progress:
            self._so_far = summarise(fit, self._request.method)

    def _notify(self, activity: str) -> None:
        if self._request.progress:
            left = None if self._end is None else max(self._end - self._runner.seconds, 0.0)
            self._request.progress(Progress(activity, self._so_far, left))
