"""The reasons for which a run ends short of its tolerance. Each says what to do about it."""

import math

import numpy as np

from matern_mlmc.estimators.core.costs import cost_to
from matern_mlmc.estimators.core.estimator import LAST_BIAS_SHARE, Remainder
from matern_mlmc.estimators.core.limits import Limits
from matern_mlmc.estimators.core.loop import Targets
from matern_mlmc.estimators.core.sums import Sum
from matern_mlmc.sampling.model import FullHints

_CHEAP_BLOCKS = 64  # work this small is done even for a tolerance that looks out of reach
_ZERO_MEAN = 1 / 500  # of a quantity's standard deviation: a mean below this is given up on


def out_of_time(limits: Limits) -> str:
    return (
        f"The time limit of {limits.max_seconds:g} s was reached. Raise max_seconds or loosen the "
        "tolerance; with a store, the next run continues this one."
    )


def unknown_bias(total: Sum, limits: Limits) -> str | None:
    hints = total.runner.hints
    if total.finest[0] < hints.required_level:
        return (
            f"The domain's shape needs level {hints.required_level}, but the run ended on level "
            f"{total.finest[0]:g}, so the error is unknown. {hints.advice}"
        )
    if total.bias_known:
        return hints.unrefined
    return (
        f"The bias is unknown, since level {limits.max_level:g} is the finest that {limits.cause} "
        "and there is no second level to compare with. Allow at least one finer level."
    )


def unresolved(hints: FullHints, limits: Limits) -> str:
    return (
        f"The problem's finest scale needs level {hints.trusted_level}, but level "
        f"{limits.max_level:g} is the finest that {limits.cause}, so the error is unknown "
        f"and no tolerance can be assured. {hints.advice}"
    )


def zero_mean(total: Sum) -> str | None:
    unmet = (total.relative > 0) & (total.error > total.allowed)
    near_zero = (np.abs(total.mean) < 3 * total.rmse) & (total.rmse <= _ZERO_MEAN * total.spread)
    for q in np.flatnonzero(unmet & near_zero):
        return (
            f"The mean of {total.names[q]!r} cannot be told from zero, so no relative "
            "tolerance can be reached. Give it an absolute one, such as rmse."
        )
    return None


def out_of_reach(total: Sum, samples: Targets, remainder: Remainder, limits: Limits) -> str | None:
    """Stop once it is clear that the limits leave too large a bias, or before work is wasted."""
    runner, tolerance, likely = total.runner, total.allowed, remainder.likely
    # A time limit says how much the best possible estimate is worth.
    costly = cost_to(runner, samples, runner.work) > _CHEAP_BLOCKS * runner.sizes.full_work
    costly &= limits.max_seconds == math.inf
    share = total.tolerance.bias_share(LAST_BIAS_SHARE)
    for q in np.flatnonzero(total.error > tolerance):
        at_top = likely[q] >= 0.99 * total.bias[q] and total.bias[q] > share * tolerance[q]
        settled = at_top and total.standard_error[q] <= total.bias[q] / 3
        loosest = tolerance[q] + 3 * total.relative[q] * total.rmse[q]
        if settled or (costly and remainder.least[q] > 2 * loosest):
            least = likely[q] / share
            also = (
                f" (a relative one above {least / abs(total.mean[q]):.2g})"
                if total.relative[q]
                else ""
            )
            return (
                f"The bias of {total.names[q]!r} is about {likely[q]:.2g} on {remainder.where}, "
                f"and that is too large for the tolerance of {tolerance[q]:.2g}. "
                f"{limits.remedy}, or ask for a tolerance above {least:.2g}{also}."
            )
    return None
