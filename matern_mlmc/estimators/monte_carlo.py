"""Monte Carlo and multilevel Monte Carlo."""

from collections.abc import Mapping
from typing import Any, Unpack

from matern_mlmc.errors import flag, known_options
from matern_mlmc.estimators.multilevel.mlmc import LadderRun
from matern_mlmc.estimators.options import CommonOptions, launch
from matern_mlmc.results.result import Result
from matern_mlmc.sampling.diagonal import with_levels
from matern_mlmc.sampling.function import LevelFunction
from matern_mlmc.sampling.model import Model
from matern_mlmc.sampling.schemes import Antithetic, Independent, Scheme


class Options(CommonOptions, total=False):
    antithetic: bool


def mlmc(model: Model | LevelFunction, **options: Unpack[Options]) -> Result:
    """Estimate the mean of each of a model's quantities by multilevel Monte Carlo.

    Levels are added until the estimated bias fits, and the rest of the tolerance goes to sampling.
    Coarse levels that cost more than they save are skipped. If a limit stops the run, the result
    so far is returned with `converged` false and a `reason`.

    Args:
        model: a `Model`, or a function(level, draws) as for `FunctionModel`.
        rmse: the root mean square error to reach; a number, or a dict by quantity.
        relative_rmse: likewise, as a share of the mean.
        tolerance, relative_tolerance: in place of those, a bound on the error itself.
        confidence: with which that bound, and the result's intervals, hold. The default is 0.95.
        statistics: a `Variance`, `Std`, `Probability`, `Quantile` or `Distribution` by name, to
            estimate from the same samples. Name one in a tolerance's dict, and it steers the run.
        seed: one seed gives one result. The default is 0.
        min_level, max_level: the range of levels that the estimate may use.
        max_seconds: a budget of wall time. It caps the tolerance, or replaces it.
        max_memory: in GB, for all workers on a machine. The default is 80% of its memory.
        workers: the number of processes, or "auto" for all cores if the run proves long. By
            default this process alone or, under mpiexec, all ranks.
        executor: a `concurrent.futures.Executor` or a Dask client to run blocks on instead.
        store: a file that keeps the finished blocks. A run takes from it all that it can.
        cost: "work" spreads samples by the model's own count. "time" spreads them by the clock,
            and so gives another result in every run.
        antithetic: whether each sample is paired with that of its mirrored draws.
        progress: called with a `Progress` before each block.

    Raises:
        InputError: if the model or an option is not valid.
        SampleError: if a sample fails, or is not finite.
    """
    known_options(options, Options)
    return run_on_levels(model, options, "mlmc", pseudorandom(options))


def mc(model: Model | LevelFunction, **options: Unpack[Options]) -> Result:
    """Estimate by plain Monte Carlo on one level. The options are those of `mlmc`.

    A few coupled samples choose the level and estimate its bias; they are the `pilot_levels`.
    """
    known_options(options, Options)
    return run_on_levels(model, options, "mc", pseudorandom(options))


def pseudorandom(options: Mapping[str, Any]) -> Scheme:
    return Antithetic() if flag("antithetic", options.get("antithetic", False)) else Independent()


def run_on_levels(
    model: Model | LevelFunction, options: Mapping[str, Any], method: str, scheme: Scheme
) -> Result:
    return launch(with_levels(model), options, method, scheme, lambda *a: LadderRun(*a).run())
