"""Forecasts the levels, time and memory that a tolerance needs, from a short pilot run."""

import math
from typing import Any

import numpy as np
import psutil

from matern_mlmc.errors import InputError, choice, integer, known_options
from matern_mlmc.estimators.continuation.cmlmc import Continuation
from matern_mlmc.estimators.continuation.ladders import HierarchyOptions
from matern_mlmc.estimators.core import stopping
from matern_mlmc.estimators.core.allocation import allocate
from matern_mlmc.estimators.core.costs import entry_cost, seconds_to, timer
from matern_mlmc.estimators.core.estimator import LAST_BIAS_SHARE, Request
from matern_mlmc.estimators.core.loop import Targets
from matern_mlmc.estimators.core.summary import summarise
from matern_mlmc.estimators.core.sums import BASE_SAMPLES, LEVEL_SAMPLES, PILOT_SAMPLES
from matern_mlmc.estimators.core.supervisor import Supervisor
from matern_mlmc.estimators.core.tolerance import KEYS
from matern_mlmc.estimators.multilevel.telescope import Ladder, Telescope
from matern_mlmc.estimators.options import ContinuationOptions, launch
from matern_mlmc.results.forecast import Forecast, PlannedLevel
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.dispatch import WORTH_WORKERS
from matern_mlmc.runtime.resources import usable_cores
from matern_mlmc.sampling.diagonal import with_levels
from matern_mlmc.sampling.function import LevelFunction
from matern_mlmc.sampling.model import Model
from matern_mlmc.sampling.schemes import Independent

_PILOT_SECONDS = 0.3  # each term is sampled this long, to time it in blocks of full size
_MOST_DOUBLINGS = 16
_SLACK = 1.25  # a run overshoots by whole blocks, and not all are as fast as the pilot's fastest
# One more pilot level may take at most this share of the run's time, and this many seconds.
_PILOT_SHARE, _LONGEST_LOOK = 0.2, 5.0


def plan(
    model: Model | LevelFunction, method: str = "cmlmc", *, workers: int | str = 1, **options: Any
) -> Forecast:
    """Forecast what a run will take, from a pilot of a few seconds in this process.

    Args:
        model: as for `mlmc`.
        method: "cmlmc" or "mlmc".
        workers: the number of processes that the forecast is for, or "auto".
        options: the run's options, which must include a tolerance.

    Returns:
        A `Forecast`.

    Example:
        >>> def model(level, draws):  # its mean tends to 1 as the level grows
        ...     return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(1))
        >>> forecast = mm.plan(model, rmse=0.001)
        >>> forecast.reachable, forecast.levels[0].samples > 100_000
        (True, True)
    """
    method = choice("method to plan for", method, ["cmlmc", "mlmc"])
    known_options(options, ContinuationOptions)
    count = None if workers == "auto" else integer("workers", workers, least=1)
    hierarchy = HierarchyOptions.of(options if method == "cmlmc" else {"ratio": 0.5})
    options |= {"workers": 1, "max_seconds": None}
    if not options.keys() & set(KEYS):
        raise InputError("a plan needs a tolerance, such as relative_rmse")
    return launch(
        with_levels(model),
        options,
        method,
        Independent(),
        lambda runner, request: _Pilot(runner, request, hierarchy).forecast(request, count),
        whole_levels=method != "cmlmc",
    )


class _Pilot(Continuation):
    def forecast(self, request: Request, workers: int | None) -> Forecast:
        runner, top = self.runner, self.limits.max_level
        Supervisor(self, request).pilot()
        while self._look_further(total := self._measure()):
            pass
        tolerance = total.final_goal
        least = total.bias_at(top) / self.tolerance.bias_share(LAST_BIAS_SHARE)
        reason = stopping.unresolved(runner.hints, self.limits) if self.is_unresolved else None
        for q in np.flatnonzero(least > tolerance)[:1]:
            reason = reason or (
                f"The bias of {total.names[q]!r} on {self.remainder(total).where}, is too large "
                f"for the tolerance of {tolerance[q]:.2g}. Allow finer levels, or ask for a "
                f"tolerance above {least[q]:.2g}."
            )
        goal = np.maximum(tolerance, least)
        ladder = self.best_ladder(total, goal, top)
        # The run will not have the pilot's samples.
        fewest = {t: PILOT_SAMPLES if t in runner.tallies else LEVEL_SAMPLES for t in ladder.terms}
        wanted = total.bias_samples(goal, ladder) | {ladder.terms[0]: BASE_SAMPLES}
        floor = np.array([max(count, wanted.get(t, 0)) for t, count in fewest.items()])
        variances, work = (np.array([*map(f, ladder.terms)]) for f in (total.variance, self.cost))
        samples = allocate(
            variances, work, total.budgets(goal, total.bias_at(ladder.finest)), floor
        )
        targets = dict(zip(ladder.terms, samples.tolist(), strict=True))
        return self._describe(total, request.method, targets, workers, reason)

    def _measure(self) -> Telescope:
        runner = self.runner
        for _ in range(_MOST_DOUBLINGS):
            short = (t for t, tally in runner.tallies.items() if tally.seconds < _PILOT_SECONDS)
            runner.extend({term: 2 * runner.samples(term) for term in short})
        return self.fit()

    def _look_further(self, total: Telescope) -> bool:
        """Add the next level to the pilot if it is cheap, as finer levels' rates may differ."""
        runner, now, (final, samples) = self.runner, self.ladder, self.final_plan(total)
        finer = [level for level in final.levels if level > now.finest]
        if not finer:
            return False
        ladder = Ladder((*now.levels, finer[0]), now.base)
        allowed = min(_PILOT_SHARE * seconds_to(runner, samples), _LONGEST_LOOK)
        if seconds_to(runner, {ladder.differences[-1]: PILOT_SAMPLES}) > allowed:
            return False
        self.move_to(ladder, PILOT_SAMPLES)
        return True

    def _describe(
        self,
        total: Telescope,
        method: str,
        targets: Targets,
        workers: int | None,
        reason: str | None,
    ) -> Forecast:
        runner, time_of = self.runner, timer(self.runner)
        seconds = {t: _SLACK * n * time_of(t) for t, n in targets.items()}
        sampling = sum(seconds.values())
        workers = workers or (usable_cores() if sampling > WORTH_WORKERS else 1)
        setup = runner.seconds - runner.ledger.sampling_seconds
        setup += sum(entry_cost(runner, t, time_of) for t in seconds)
        each = runner.hints.memory([*targets][-1].indices)
        each = max(each, psutil.Process().memory_info().rss)
        memory = max(min((workers + (workers > 1) / 2) * each, self.limits.max_bytes), each)
        coarsest = runner.hints.coarsest_size
        return Forecast(
            method,
            not reason,
            reason,
            summarise(total, method).warnings,
            workers,
            setup + sampling / workers,
            setup,
            memory / 1e9,
            {
                name: {"alpha": trend.alpha, "beta": trend.beta}
                for name, trend in zip(total.names, total.trends, strict=False)
            },
            tuple(
                PlannedLevel(
                    term.indices[0],
                    coarsest and coarsest / 2 ** term.indices[0][0],
                    self._cells(term),
                    math.ceil(targets[term]),
                    seconds[term],
                )
                for term in targets
            ),
        )

    def _cells(self, term: Term) -> int | None:
        levels, ((level,), *_) = self.ladder.levels, term.indices
        cells = [self.runner.ledger.cells((each,)) for each in levels]
        if None in cells or level in levels:
            return cells[levels.index(level)] if level in levels else None
        logs = np.log(np.array(cells, float))
        slope = round((logs[-1] - logs[-2]) / (levels[-1] - levels[-2]) / math.log(2))
        beyond = 2 ** (slope * max(level - levels[-1], 0))
        return int(float(f"{math.exp(np.interp(level, levels, logs)) * beyond:.2g}"))
