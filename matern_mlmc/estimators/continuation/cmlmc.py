"""Continuation multilevel Monte Carlo, on a hierarchy that is optimised as the run learns."""

import bisect
import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from matern_mlmc.errors import InputError, choice, known_options, number
from matern_mlmc.estimators.continuation.hierarchies import optimal_ratio
from matern_mlmc.estimators.continuation.ladders import GAPS, Candidates, HierarchyOptions, rungs
from matern_mlmc.estimators.continuation.posterior import Posterior
from matern_mlmc.estimators.core.costs import entry_cost
from matern_mlmc.estimators.core.estimator import BIAS_SHARE, Request
from matern_mlmc.estimators.core.rates import Rates
from matern_mlmc.estimators.multilevel.mlmc import LadderRun
from matern_mlmc.estimators.multilevel.telescope import Ladder, Plan, Telescope
from matern_mlmc.estimators.options import CommonOptions, launch
from matern_mlmc.results.result import Result
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.sampling.diagonal import with_levels
from matern_mlmc.sampling.function import LevelFunction
from matern_mlmc.sampling.model import Model
from matern_mlmc.sampling.schemes import Independent
from matern_mlmc.support.arrays import Floats

_WORTH_A_CHANGE = 0.9  # giving up sampled terms must cut the remaining work to this share
_LOOK_FIRST = 0.25  # of the cost of new meshes: a step that is cheaper is taken before them


class ContinuationOptions(CommonOptions, total=False):
    hierarchy: str
    ratio: float | None
    splitting: float | None
    rates: Mapping[str, float] | None
    min_size: float | None
    max_size: float | None


def cmlmc(model: Model | LevelFunction, **options: Unpack[ContinuationOptions]) -> Result:
    """Estimate by continuation MLMC, with the mesh sizes that the tolerance makes cheapest.

    Level l has the size h_0 / 2^l. A model that can, such as one on Gmsh's meshes, is asked for
    levels that are not whole numbers. It takes the options of `mlmc`, and these:

    Args:
        hierarchy: "optimal" (the default) or "geometric".
        ratio: of a geometric hierarchy's sizes. The default is the optimal one.
        splitting: the share of the tolerance that sampling gets. By default, what the bias leaves.
        rates: any of alpha, beta and gamma, as `check` reports them. The others are fitted.
        min_size, max_size: bounds on the sizes.
    """
    known_options(options, ContinuationOptions)
    shape = shape_of(options)
    return launch(
        with_levels(model),
        options,
        "cmlmc",
        Independent(),
        lambda runner, request: ContinuationRun(runner, request, shape).run(),
    )


def shape_of(options: Mapping[str, Any]) -> HierarchyOptions:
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
    return HierarchyOptions(kind == "geometric", ratio, Rates.of(options.get("rates")))


class ContinuationRun(LadderRun):
    """Each step is taken on the first levels of the ladder that is best for the last one.

    So its samples still count at the end, unless what it shows calls for other meshes.
    """

    def __init__(self, runner: Runner, request: Request, shape: HierarchyOptions) -> None:
        self._shape = shape
        super().__init__(runner, request)

    def _pilot_levels(self) -> list[float]:
        limits, rates, gap = self._limits, self._shape.rates, 1.0
        if self._shape.ratio:
            gap = -math.log2(self._shape.ratio)
        elif rates.beta and rates.gamma:
            gap = -math.log2(optimal_ratio(rates.beta, rates.gamma))
            gap = round(8 * min(max(gap, GAPS[0]), GAPS[1])) / 8
        if not self._shape.ratio:  # three levels must fit under the top
            gap = max(min(gap, limits.max_level / 2), GAPS[0])
        below = bisect.bisect(limits.levels, min(limits.min_level, limits.max_level - 2 * gap))
        first = limits.levels[max(below - 1, 0)]
        levels = [*rungs(first, gap, limits, self._runner.hints.attainable)]
        needed = bisect.bisect_left(levels, max(self._trusted_level(), limits.min_level) - 1e-6)
        return levels[: max(needed, 2) + 1]

    def _sum(self) -> Telescope:
        return Posterior(self._runner, self._tolerance, self._ladder, self._shape.rates)

    def _best_plan(self, total: Telescope, goal: Floats, up_to: float) -> Plan:
        if not total.bias_known:
            return total.plan(self._ladder, goal, self._cost)
        ladders = Candidates(total, goal, self._shape, self._limits, self._cost).best()
        kept = set(self._ladder.terms)
        return min(
            (total.plan(ladder, goal, self._cost) for ladder in ladders),
            key=lambda plan: plan.cost * (_WORTH_A_CHANGE if kept <= {*plan.ladder.terms} else 1),
        )

    def _next_plan(self, total: Telescope, goal: Floats, final: Plan) -> Plan:
        now, levels = self._ladder, final.ladder.levels
        end = max(bisect.bisect_left(levels, now.finest), levels.index(final.ladder.base), 1) + 1
        allowed = self._tolerance.bias_share(BIAS_SHARE) * goal
        last_step = (goal <= self._final_goal(total)).all()
        if levels[:end][-1] <= now.finest and (last_step or (total.bias > allowed).any()):
            end += 1
        plan = total.plan(Ladder(levels[:end], final.ladder.base), goal, self._cost)
        # New meshes are chosen better after another step on the old ones, if that costs little.
        meshing = sum(entry_cost(self._runner, t, self._cost) for t in plan.ladder.differences)
        noise = total.reach * total.standard_error / 2
        if meshing and (noise > self._final_goal(total) / 2).any():
            meanwhile = total.plan(now, noise.clip(goal / 2), self._cost, bias=np.zeros_like(goal))
            if 0 < meanwhile.cost < _LOOK_FIRST * meshing:
                return meanwhile
        return plan
