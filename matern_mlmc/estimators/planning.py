"""What a tolerance will take, from a short pilot run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

from matern_mlmc.errors import InputError, choice, integer, known_options
from matern_mlmc.estimators.continuation.cmlmc import ContinuationOptions, ContinuationRun, shape_of
from matern_mlmc.estimators.core.allocation import allocate
from matern_mlmc.estimators.core.costs import entry_cost, seconds_to, timer
from matern_mlmc.estimators.core.estimator import LAST_BIAS_SHARE
from matern_mlmc.estimators.core.sums import BASE_SAMPLES, LEVEL_SAMPLES, PILOT_SAMPLES
from matern_mlmc.estimators.core.tolerance import KEYS
from matern_mlmc.estimators.multilevel.telescope import Ladder, Plan, Telescope
from matern_mlmc.estimators.options import launch
from matern_mlmc.results.result import FORMAT_VERSION
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.resources import usable_cores
from matern_mlmc.runtime.runner import WORTH_WORKERS
from matern_mlmc.sampling.diagonal import with_levels
from matern_mlmc.sampling.function import LevelFunction
from matern_mlmc.sampling.model import Index, Model
from matern_mlmc.sampling.schemes import Independent
from matern_mlmc.support.records import for_json
from matern_mlmc.support.text import duration, figure, index_text, printable, table

_PILOT_SECONDS = 0.3  # of each term, which shows its rate in blocks of full size
_MOST_DOUBLINGS = 16
_SLACK = 1.25  # a run overshoots by whole blocks, and not all are as fast as the pilot's fastest
_PILOT_SHARE, _LONGEST_LOOK = 0.2, 5.0  # of the run's time and in seconds, for one more level


@dataclass(frozen=True)
class PlannedLevel:
    index: Index
    size: float | None
    cells: int | None  # extrapolated, where the pilot did not mesh it
    samples: int
    seconds: float  # of sampling, summed over workers


@dataclass(frozen=True)
class Forecast:
    """The levels, samples, time and memory that a run is expected to need."""

    method: str
    reachable: bool
    reason: str | None  # why not; the plan is then for the best that the limits allow
    warnings: tuple[str, ...]
    workers: int
    seconds: float  # of wall time
    setup_seconds: float  # its part for meshes and couplings, less if they are in the cache
    memory: float  # the peak in GB, of all workers
    rates: Mapping[str, Mapping[str, float]]  # alpha and beta by quantity
    levels: tuple[PlannedLevel, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `matern-mlmc plan --json` prints."""
        return {"format_version": FORMAT_VERSION, **for_json(self)}

    def __str__(self) -> str:
        rows = (
            [
                index_text(x.index),
                figure(x.size, ".3g"),
                figure(x.cells, ","),
                f"{x.samples:,}",
                duration(x.seconds),
            ]
            for x in self.levels
        )
        lines = [
            f"{self.method} on {self.workers} worker{'s' * (self.workers > 1)} should take about "
            f"{duration(self.seconds)}, of which set-up {duration(self.setup_seconds)}, and "
            f"{self.memory:.2g} GB of memory."
        ]
        lines += [f"NOT reachable: {printable(self.reason)}"] if self.reason else []
        lines += [f"Warning: {printable(warning)}" for warning in self.warnings]
        return "\n\n".join(
            [table(["level", "size", "cells", "samples", "time"], rows), "\n".join(lines)]
        )


def plan(
    model: Model | LevelFunction, method: str = "cmlmc", *, workers: int | str = 1, **options: Any
) -> Forecast:
    """Forecast a run of "cmlmc" or "mlmc" with these options, from a pilot of a few seconds.

    The pilot runs in this process. `workers` is the number that the forecast is for.
    """
    method = choice("method to plan for", method, ["cmlmc", "mlmc"])
    known_options(options, ContinuationOptions)
    count = None if workers == "auto" else integer("workers", workers, least=1)
    shape = shape_of(options if method == "cmlmc" else {"ratio": 0.5})
    options |= {"workers": 1, "max_seconds": None}
    if not options.keys() & set(KEYS):
        raise InputError("a plan needs a tolerance, such as relative_rmse")
    return launch(
        with_levels(model),
        options,
        method,
        Independent(),
        lambda runner, request: _Pilot(runner, request, shape).forecast(count),
    )


class _Pilot(ContinuationRun):
    def forecast(self, workers: int | None) -> Forecast:
        runner, top = self._runner, self._limits.max_level
        self._start()
        while self._look_further(total := self._measure()):
            pass
        tolerance = self._final_goal(total)
        least = total.bias_at(top) / self._tolerance.bias_share(LAST_BIAS_SHARE)
        reason = self._unresolved()
        for q in np.flatnonzero(least > tolerance)[:1]:
            reason = reason or (
                f"On level {top:g}{self._size(top)}, the finest that {self._limits.cause}, the "
                f"bias of {total.names[q]!r} allows tolerances above {least[q]:.2g}, "
                f"and not {tolerance[q]:.2g}."
            )
        goal = np.maximum(tolerance, least)
        ladder = self._best_plan(total, goal, top).ladder
        # The run will not have the pilot's samples.
        fewest = {t: PILOT_SAMPLES if t in runner.tallies else LEVEL_SAMPLES for t in ladder.terms}
        wanted = total.bias_samples(goal, ladder) | {ladder.terms[0]: BASE_SAMPLES}
        floor = np.array([max(count, wanted.get(t, 0)) for t, count in fewest.items()])
        variances, work = (np.array([*map(f, ladder.terms)]) for f in (total.variance, self._cost))
        samples = allocate(
            variances, work, total.budgets(goal, total.bias_at(ladder.finest)), floor
        )
        final = Plan(ladder, dict(zip(ladder.terms, samples.tolist(), strict=True)), 0.0)
        return self._describe(total, final, workers, reason)

    def _measure(self) -> Telescope:
        runner = self._runner
        for _ in range(_MOST_DOUBLINGS):
            short = (t for t, tally in runner.tallies.items() if tally.seconds < _PILOT_SECONDS)
            runner.extend({term: 2 * runner.samples(term) for term in short})
        return self._take_stock()

    def _look_further(self, total: Telescope) -> bool:
        """Add the run's next level if that costs little, since coarse rates may not last."""
        runner, now, final = self._runner, self._ladder, self._final_plan(total)
        finer = [level for level in final.ladder.levels if level > now.finest]
        if not finer:
            return False
        ladder = Ladder((*now.levels, finer[0]), now.base)
        allowed = min(_PILOT_SHARE * seconds_to(runner, final.targets), _LONGEST_LOOK)
        if seconds_to(runner, {ladder.differences[-1]: PILOT_SAMPLES}) > allowed:
            return False
        self._move(ladder, PILOT_SAMPLES)
        return True

    def _describe(
        self, total: Telescope, final: Plan, workers: int | None, reason: str | None
    ) -> Forecast:
        runner, time_of = self._runner, timer(self._runner)
        seconds = {t: _SLACK * n * time_of(t) for t, n in final.targets.items()}
        sampling = sum(seconds.values())
        workers = workers or (usable_cores() if sampling > WORTH_WORKERS else 1)
        setup = runner.seconds - runner.sampling_seconds
        setup += sum(entry_cost(runner, t, time_of) for t in seconds)
        each = runner.hints.memory(final.ladder.terms[-1].indices)
        each = max(each, psutil.Process().memory_info().rss)
        memory = max(min((workers + (workers > 1) / 2) * each, self._limits.max_bytes), each)
        coarsest = runner.hints.coarsest_size
        return Forecast(
            self._request.method,
            not reason,
            reason,
            self._result(total).warnings,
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
                    math.ceil(final.targets[term]),
                    seconds[term],
                )
                for term in final.ladder.terms
            ),
        )

    def _cells(self, term: Term) -> int | None:
        levels, ((level,), *_) = self._ladder.levels, term.indices
        cells = [self._runner.cells((each,)) for each in levels]
        if None in cells or level in levels:
            return cells[levels.index(level)] if level in levels else None
        logs = np.log(np.array(cells, float))
        slope = round((logs[-1] - logs[-2]) / (levels[-1] - levels[-2]) / math.log(2))
        beyond = 2 ** (slope * max(level - levels[-1], 0))
        return int(float(f"{math.exp(np.interp(level, levels, logs)) * beyond:.2g}"))
