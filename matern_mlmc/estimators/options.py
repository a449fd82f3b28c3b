"""The options that all estimators share, and the start of a run from them."""

from collections.abc import Callable, Mapping
from typing import Any

from matern_mlmc.errors import InputError, choice
from matern_mlmc.estimators.core.estimator import Request
from matern_mlmc.estimators.core.limits import Limits
from matern_mlmc.estimators.core.tolerance import Target, Tolerance
from matern_mlmc.estimators.statistics.kinds import Statistic
from matern_mlmc.results.result import Progress
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.runtime.session import RunOptions, run_session
from matern_mlmc.sampling.model import Model, directions_of, hints_of
from matern_mlmc.sampling.schemes import Scheme


class CommonOptions(RunOptions, total=False):
    rmse: Target
    relative_rmse: Target
    tolerance: Target
    relative_tolerance: Target
    confidence: float
    statistics: Mapping[str, Statistic]
    min_level: int
    max_level: int | None
    max_seconds: float | None
    cost: str
    progress: Callable[[Progress], None] | None


def launch[T](
    model: Model,
    options: Mapping[str, Any],
    method: str,
    scheme: Scheme,
    estimate: Callable[[Runner, Request], T],
) -> T:
    """Check the common options, and call `estimate` within a session."""
    tolerance = Tolerance(options)
    timed_cost = choice("cost", options.get("cost", "work"), ["work", "time"]) == "time"
    limits = Limits.of(hints_of(model), options, directions_of(model), whole=method != "cmlmc")
    if tolerance.is_open and options.get("max_seconds") is None:
        raise InputError("give a tolerance, such as relative_rmse, or a time budget, max_seconds")
    request = Request(method, tolerance, limits, timed_cost, options.get("progress"))
    settings = {**options, "method": method, "scheme": scheme}
    return run_session(model, settings, lambda runner: estimate(runner, request))
