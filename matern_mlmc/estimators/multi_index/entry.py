"""Multi-index Monte Carlo and quasi-Monte Carlo, after Robbe, Nuyens and Vandewalle, "A multi-index
quasi-Monte Carlo algorithm for lognormal diffusion problems"."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack

from matern_mlmc.errors import InputError, choice, known_options, vector
from matern_mlmc.estimators.monte_carlo import Options, pseudorandom, run_on_levels
from matern_mlmc.estimators.multi_index import index_sets
from matern_mlmc.estimators.multi_index.mimc import GrowingRun, SetOptions
from matern_mlmc.estimators.options import launch
from matern_mlmc.estimators.quasi_monte_carlo import QuasiOptions, shifted_points
from matern_mlmc.results.result import Result
from matern_mlmc.sampling.function import LevelFunction, as_model
from matern_mlmc.sampling.model import Model, directions_of
from matern_mlmc.sampling.schemes import Scheme


class _SetOptions(TypedDict, total=False):
    index_set: str | Sequence[Sequence[int]]
    weights: Sequence[float]


class IndexOptions(Options, _SetOptions, total=False):
    pass


class QuasiIndexOptions(QuasiOptions, _SetOptions, total=False):
    pass


def mimc(model: Model | LevelFunction, **options: Unpack[IndexOptions]) -> Result:
    """Estimate by multi-index Monte Carlo. On a model with one direction, this is `mlmc`.

    It takes the options of `mlmc`, where a level bounds every direction, and these:

    Args:
        index_set: how the set grows: "adaptive" (the default), by "total" degree, by "weighted"
            total degree, or as a "full" tensor. Or a fixed, downward closed list of indices.
        weights: of the directions in a weighted degree. By default they follow the fitted rates.
    """
    known_options(options, IndexOptions)
    return _run(as_model(model), options, "mc", pseudorandom(options))


def miqmc(model: Model | LevelFunction, **options: Unpack[QuasiIndexOptions]) -> Result:
    """Estimate by multi-index quasi-Monte Carlo, with the options of `mimc` and of `mlqmc`."""
    known_options(options, QuasiIndexOptions)
    return _run(as_model(model), options, "qmc", shifted_points(as_model(model), options))


def _run(model: Model, options: Mapping[str, Any], sampling: str, scheme: Scheme) -> Result:
    shape = _shape(options, directions_of(model))
    if directions_of(model) == 1:
        top = {"max_level": max(shape.members)[0]} if shape.members else {}
        return run_on_levels(model, {**options, **top}, f"ml{sampling}", scheme)
    return launch(
        model,
        options,
        f"mi{sampling}",
        scheme,
        lambda runner, request: GrowingRun(runner, request, shape).run(),
    )


def _shape(options: Mapping[str, Any], directions: int) -> SetOptions:
    weights = options.get("weights")
    kind = options.get("index_set", "adaptive" if weights is None else "weighted")
    if isinstance(kind, str):
        kind = choice("index_set", kind, ["adaptive", "total", "weighted", "full"])
    if weights is not None:
        if kind != "weighted":
            raise InputError('weights belong to index_set = "weighted"')
        if len(weights := vector("weights", weights, above=0)) != directions:
            raise InputError(f"weights must be {directions}, one for each direction, not {weights}")
    if isinstance(kind, str):
        return SetOptions(kind, weights)
    if options.get("min_level"):
        raise InputError("a listed index_set starts at level 0, and takes no min_level")
    return SetOptions("fixed", None, index_sets.given(kind, directions))
