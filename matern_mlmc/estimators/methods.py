"""The estimators. Each is the loop of `core.loop`, with a method and a kind of draws."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Unpack

from matern_mlmc.errors import flag, known_options
from matern_mlmc.estimators.automatic import Forecasted, Trial, choose
from matern_mlmc.estimators.continuation.cmlmc import Continuation
from matern_mlmc.estimators.continuation.ladders import HierarchyOptions
from matern_mlmc.estimators.core.estimator import Estimator, Request
from matern_mlmc.estimators.core.supervisor import Supervisor
from matern_mlmc.estimators.core.tolerance import Tolerance
from matern_mlmc.estimators.multi_index.mimc import MultiIndex, SetOptions
from matern_mlmc.estimators.multilevel.mlmc import Multilevel, SingleLevel
from matern_mlmc.estimators.options import (
    CommonOptions,
    ContinuationOptions,
    IndexOptions,
    Options,
    QuasiIndexOptions,
    QuasiOptions,
    UnbiasedOptions,
    launch,
    pseudorandom,
    shifted_points,
)
from matern_mlmc.estimators.unbiased.estimator import Unbiased
from matern_mlmc.results.result import Result
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.sampling.diagonal import with_levels
from matern_mlmc.sampling.function import LevelFunction, as_model
from matern_mlmc.sampling.model import Model, directions_of
from matern_mlmc.sampling.schemes import Independent, Scheme


def mlmc(model: Model | LevelFunction, **options: Unpack[Options]) -> Result:
    """Estimate the mean of each of a model's quantities by multilevel Monte Carlo.

    Finer levels are added until the estimated bias fits the tolerance, and sampling gets the rest
    of it. Coarse levels that cost more than they save are skipped. The method is that of Giles,
    "Multilevel Monte Carlo methods".

    Args:
        model: a `Model`, such as a `Diffusion`, or a function(level, draws) as for `FunctionModel`.
        rmse: the root mean square error to reach. It is one number, or a dict by quantity.
        relative_rmse: the same, as a share of the mean.
        tolerance, relative_tolerance: in place of those two, a bound on the error itself.
        confidence: the probability with which that bound, and the result's intervals, hold. The
            default is 0.95.
        statistics: a dict by name of each `Variance`, `Std`, `Probability`, `Quantile` or
            `Distribution` to estimate from the same samples. A statistic steers the run only if a
            tolerance's dict names it.
        seed: the seed of all random numbers. One seed gives one result. The default is 0.
        min_level, max_level: the range of levels that the estimate may use.
        max_seconds: a limit on the wall time. Without a tolerance, the run gives the best estimate
            that this time allows.
        max_memory: a limit in GB for all workers on a machine. The default is 80% of its memory.
        workers: the number of processes, or "auto" for all cores if the run proves long. The
            default is this process alone or, under mpiexec, all ranks.
        executor: a `concurrent.futures.Executor` or a Dask client that computes the samples.
        store: a file that keeps all finished samples. A run takes from it all that it can.
        cost: "work", the default, spreads samples over the levels by the model's own count of work.
            "time" spreads them by the clock, and so gives another result in every run.
        control_variate: whether the coarsest level's samples lose their part that is linear in Z,
            where the model knows it. The default is true, except in `mc` and `qmc`.
            `unbiased` ignores it.
        extrapolate: whether `mlmc` and `mlqmc` add the corrections beyond the finest level, where
            those fall at the model's `order`. The default is true.
        antithetic: whether each sample is paired with the sample of its mirrored draws.
        progress: a function that is called with a `Progress` before each block of samples.

    Returns:
        A `Result`. If a limit stops the run, it holds the estimates so far, with `converged` false
        and a `reason`.

    Raises:
        InputError: if the model or an option is not valid.
        SampleError: if a sample fails, or is not finite.

    Example:
        >>> def model(level, draws):  # its mean tends to 1 as the level grows
        ...     return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(1))
        >>> result = mm.mlmc(model, rmse=0.01)
        >>> result.converged, round(result["q"].mean, 1)
        (True, 1.0)
    """
    known_options(options, Options)
    return _run("mlmc", Multilevel, with_levels(model), pseudorandom(options), options)


def mlqmc(model: Model | LevelFunction, **options: Unpack[QuasiOptions]) -> Result:
    """Estimate the means by multilevel quasi-Monte Carlo, which pays for smooth quantities.

    Each level's samples come from random copies of a point set, whose spread gives the error. The
    method is that of Kuo, Scheichl, Schwab, Sloan and Ullmann, "Multilevel quasi-Monte Carlo
    methods for lognormal diffusion problems".

    Args:
        model, options: as for `mlmc`, except `antithetic`.
        points: "sobol" (the default), "lattice", a `Sobol` or a `Lattice`. With "cbc", a lattice is
            built for the decay of the model's Karhunen-Loève expansion. "qmcpy" is the lattice
            that QMCPy ships.
        generating_vector: in place of `points`, a file that holds a lattice's generating vector.
        shifts: the number of random copies of the points. The default is 16.
        widen: whether a level's leading inputs are drawn wider, with likelihood weights, where a
            trial shows that this pays. The default is true. A run with statistics never widens.

    Returns:
        A `Result`, as from `mlmc`.

    Example:
        >>> def model(level, draws):  # its mean tends to 1 as the level grows
        ...     return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(1))
        >>> round(mm.mlqmc(model, rmse=0.01, points="lattice")["q"].mean, 1)
        1.0
    """
    known_options(options, QuasiOptions)
    return _run(
        "mlqmc", Multilevel, with_levels(model), shifted_points(as_model(model), options), options
    )


def cmlmc(model: Model | LevelFunction, **options: Unpack[ContinuationOptions]) -> Result:
    """Estimate the means by continuation MLMC, on the mesh sizes that make the tolerance cheapest.

    Level l has the size h_0 / 2^l, and is not a whole number if the model allows that, as one on
    Gmsh's meshes does. The method is that of Haji-Ali, Nobile, von Schwerin and Tempone,
    "Optimization of mesh hierarchies in multilevel Monte Carlo samplers".

    Args:
        model, options: as for `mlmc`, except `antithetic`.
        hierarchy: "optimal" (the default), or "geometric" for sizes that fall by one ratio.
        ratio: that ratio, a size over the one before. The default is the optimal one.
        splitting: the share of the tolerance that sampling gets. The default is all that the bias
            leaves.
        rates: a dict with any of alpha, beta and gamma, as `check` reports them. The others are
            fitted.
        min_size, max_size: bounds on the size of the cells.

    Returns:
        A `Result`, as from `mlmc`.

    Example:
        >>> def model(level, draws):  # its mean tends to 1 as the level grows
        ...     return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(1))
        >>> round(mm.cmlmc(model, rmse=0.01)["q"].mean, 1)
        1.0
    """
    known_options(options, ContinuationOptions)
    method = functools.partial(Continuation, hierarchy=HierarchyOptions.of(options))
    return _run("cmlmc", method, with_levels(model), Independent(), options, whole_levels=False)


def mimc(model: Model | LevelFunction, **options: Unpack[IndexOptions]) -> Result:
    """Estimate the means by multi-index Monte Carlo, which refines each direction on its own.

    On a model with one direction, this is `mlmc`. The method is that of Haji-Ali, Nobile and
    Tempone, "Multi-index Monte Carlo: when sparsity meets sampling".

    Args:
        model, options: as for `mlmc`. A bound on the level holds in every direction.
        index_set: how the set of indices grows: "adaptive" (the default), by "total" degree, by
            "weighted" total degree, or as a "full" tensor. A list of indices fixes the set, and
            must hold every index below each of its own.
        weights: the directions' weights in a weighted degree. By default they follow the fitted
            rates.

    Returns:
        A `Result`, as from `mlmc`.

    Example:
        >>> def value(levels, draws):  # its mean tends to 1 as both levels grow
        ...     return np.prod(1 + 0.25 ** np.array(levels)) * (1 + 0.2 * draws.normal(1))
        >>> model = mm.FunctionModel(value, directions=2)
        >>> round(mm.mimc(model, rmse=0.01)["q"].mean, 1)
        1.0
    """
    known_options(options, IndexOptions)
    return _run_on_indices("mc", as_model(model), pseudorandom(options), options)


def miqmc(model: Model | LevelFunction, **options: Unpack[QuasiIndexOptions]) -> Result:
    """Estimate the means by multi-index quasi-Monte Carlo, which pays for smooth fields on grids.

    The method is that of Robbe, Nuyens and Vandewalle, "A multi-index quasi-Monte Carlo algorithm
    for lognormal diffusion problems".

    Args:
        model, options: as for `mimc` and for `mlqmc`.

    Returns:
        A `Result`, as from `mlmc`.

    Example:
        >>> def value(levels, draws):  # its mean tends to 1 as both levels grow
        ...     return np.prod(1 + 0.25 ** np.array(levels)) * (1 + 0.2 * draws.normal(1))
        >>> model = mm.FunctionModel(value, directions=2)
        >>> round(mm.miqmc(model, rmse=0.01, index_set="total")["q"].mean, 1)
        1.0
    """
    known_options(options, QuasiIndexOptions)
    return _run_on_indices(
        "qmc", as_model(model), shifted_points(as_model(model), options), options
    )


def unbiased(model: Model | LevelFunction, **options: Unpack[UnbiasedOptions]) -> Result:
    """Estimate the means with a random finest level or index for each sample, which leaves no bias.

    Only a limit on the level or the memory leaves one, and that is reported. The method is that of
    Robbe, Nuyens and Vandewalle, "Enhanced multi-index Monte Carlo by means of multiple
    semi-coarsened multigrid for anisotropic diffusion problems".

    Args:
        model, options: as for `mlmc`, except `antithetic`.
        recycle: whether one realisation serves all the indices up to its own. The default is true.

    Returns:
        A `Result`, as from `mlmc`.

    Example:
        >>> def model(level, draws):  # its mean tends to 1 as the level grows
        ...     return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(1))
        >>> round(mm.unbiased(model, rmse=0.01)["q"].mean, 1)
        1.0
    """
    known_options(options, UnbiasedOptions)
    method = functools.partial(Unbiased, recycle=flag("recycle", options.get("recycle", True)))
    return _run("unbiased", method, as_model(model), Independent(), options)


def mc(model: Model | LevelFunction, **options: Unpack[Options]) -> Result:
    """Estimate the means by plain Monte Carlo on one level, for comparison with `mlmc`.

    A few coupled samples choose the level and estimate its bias. The result lists them as its
    `pilot_levels`.

    Args:
        model, options: as for `mlmc`.

    Returns:
        A `Result`, as from `mlmc`.

    Example:
        >>> def model(level, draws):  # its mean tends to 1 as the level grows
        ...     return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(1))
        >>> round(mm.mc(model, rmse=0.01)["q"].mean, 1)
        1.0
    """
    known_options(options, Options)
    return _run("mc", SingleLevel, with_levels(model), pseudorandom(options), options)


def qmc(model: Model | LevelFunction, **options: Unpack[QuasiOptions]) -> Result:
    """Estimate the means by quasi-Monte Carlo on one level, which is chosen as `mc` chooses it.

    Args:
        model, options: as for `mlqmc`.

    Returns:
        A `Result`, as from `mlmc`.

    Example:
        >>> def model(level, draws):  # its mean tends to 1 as the level grows
        ...     return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(1))
        >>> round(mm.qmc(model, rmse=0.01)["q"].mean, 1)
        1.0
    """
    known_options(options, QuasiOptions)
    return _run(
        "qmc", SingleLevel, with_levels(model), shifted_points(as_model(model), options), options
    )


def auto(model: Model | LevelFunction, **options: Unpack[CommonOptions]) -> Result:
    """Estimate the means by the method that a short pilot finds cheapest.

    The run begins as `mlmc`, and ends so if little work is left. Otherwise `mlqmc` has a pilot too,
    and so have `mimc` and `miqmc` if the model has several directions.

    Args:
        model, options: as for `mlmc`, except `antithetic`.

    Returns:
        A `Result`, as from `mlmc`. Its `method` is the one that was chosen, and its `notes` say
        why.

    Example:
        >>> def model(level, draws):  # its mean tends to 1 as the level grows
        ...     return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(1))
        >>> mm.auto(model, rmse=0.01).method, mm.auto(model, rmse=1e-5).method
        ('mlmc', 'mlqmc')
    """
    known_options(options, CommonOptions)
    whole, directions = as_model(model), directions_of(as_model(model))

    def attempt(name: str, given: Mapping[str, Any], least: float | None) -> Result | Forecasted:
        def estimate(runner: Runner, request: Request) -> Result | Forecasted:
            estimator: Estimator[Any, Any] = (
                MultiIndex(runner, request, SetOptions.of({}, directions), compare=False)
                if name.startswith("mi")
                else Multilevel(runner, request)
            )
            if least is None:
                return Supervisor(estimator, request).run()
            return Trial(estimator, request, least).outcome()

        scheme = shifted_points(whole, {}) if name.endswith("qmc") else Independent()
        return launch(
            whole if name.startswith("mi") else with_levels(whole), given, name, scheme, estimate
        )

    # The multi-index methods may refine far along one direction for a rare event.
    is_indexed = directions > 1 and not Tolerance(options).statistics
    return choose(["mlmc", "mlqmc", *["mimc", "miqmc"] * is_indexed], options, attempt)


def _run(
    name: str,
    method: Callable[[Runner, Request], Estimator[Any, Any]],
    model: Model,
    scheme: Scheme,
    options: Mapping[str, Any],
    *,
    whole_levels: bool = True,
) -> Result:
    def estimate(runner: Runner, request: Request) -> Result:
        return Supervisor(method(runner, request), request).run()

    return launch(model, options, name, scheme, estimate, whole_levels=whole_levels)


def _run_on_indices(draws: str, model: Model, scheme: Scheme, options: Mapping[str, Any]) -> Result:
    """With only one direction, a set of indices is a range of levels."""
    given = SetOptions.of(options, directions_of(model))
    if directions_of(model) == 1:
        top = {"max_level": max(given.members)[0]} if given.members else {}
        return _run(f"ml{draws}", Multilevel, model, scheme, {**options, **top})
    return _run(f"mi{draws}", functools.partial(MultiIndex, options=given), model, scheme, options)


class EntryPoint(NamedTuple):
    run: Callable[..., Result]
    options: type  # a TypedDict


METHODS = {
    "mlmc": EntryPoint(mlmc, Options),
    "mlqmc": EntryPoint(mlqmc, QuasiOptions),
    "cmlmc": EntryPoint(cmlmc, ContinuationOptions),
    "mimc": EntryPoint(mimc, IndexOptions),
    "miqmc": EntryPoint(miqmc, QuasiIndexOptions),
    "unbiased": EntryPoint(unbiased, UnbiasedOptions),
    "mc": EntryPoint(mc, Options),
    "qmc": EntryPoint(qmc, QuasiOptions),
    "auto": EntryPoint(auto, CommonOptions),
}
