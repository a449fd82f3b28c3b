"""The estimators' options, and the start of a run from them."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict

from matern_mlmc.errors import InputError, choice, flag
from matern_mlmc.estimators.core.estimator import Request
from matern_mlmc.estimators.core.limits import Limits
from matern_mlmc.estimators.core.tolerance import Target, Tolerance
from matern_mlmc.estimators.statistics.kinds import Statistic
from matern_mlmc.results.result import Progress
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.runtime.session import RunOptions, run_session
from matern_mlmc.sampling.model import Model, directions_of, hints_of
from matern_mlmc.sampling.points import Lattice, PointSet, QmcPyLattice, Sobol
from matern_mlmc.sampling.schemes import Antithetic, Independent, Scheme, Shifted

_CONSTRUCTED_DIMENSIONS = 500  # of a lattice that is built for a model's decay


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
    control_variate: bool
    extrapolate: bool
    progress: Callable[[Progress], None] | None


class Options(CommonOptions, total=False):
    antithetic: bool


class QuasiOptions(CommonOptions, total=False):
    points: str | PointSet
    generating_vector: str | os.PathLike[str]
    shifts: int
    widen: bool


class ContinuationOptions(CommonOptions, total=False):
    hierarchy: str
    ratio: float | None
    splitting: float | None
    rates: Mapping[str, float] | None
    min_size: float | None
    max_size: float | None


class _SetOptions(TypedDict, total=False):
    index_set: str | Sequence[Sequence[int]]
    weights: Sequence[float]


class IndexOptions(Options, _SetOptions, total=False):
    pass


class QuasiIndexOptions(QuasiOptions, _SetOptions, total=False):
    pass


class UnbiasedOptions(CommonOptions, total=False):
    recycle: bool


def pseudorandom(options: Mapping[str, Any]) -> Scheme:
    return Antithetic() if flag("antithetic", options.get("antithetic", False)) else Independent()


def shifted_points(model: Model, options: Mapping[str, Any]) -> Shifted:
    points, file = options.get("points"), options.get("generating_vector")
    shifts = options.get("shifts", 16)
    if file is not None:
        if not isinstance(file, str | os.PathLike) or str(points).lower() not in (
            "none",
            "lattice",
        ):
            raise InputError("generating_vector is the name of a file, for a lattice")
        points = Lattice.from_file(file)
    if not isinstance(points, PointSet):
        names = ["sobol", "lattice", "cbc", "qmcpy"]
        match choice("points", "sobol" if points is None else points, names):
            case "sobol":
                points = Sobol()
            case "lattice":
                points = Lattice()
            case "qmcpy":
                points = QmcPyLattice()
            case _:
                if (decay := hints_of(model).decay) is None:
                    raise InputError('points = "cbc" needs a known decay, as sampler = "kl" has')
                built = Lattice.from_decay(decay[:_CONSTRUCTED_DIMENSIONS])
                return Shifted(replace(built, folded=True), shifts, earlier=built)
    is_default = type(points) is Lattice and points.generating_vector is None
    return Shifted(
        points, shifts, earlier=QmcPyLattice(points=points.capacity) if is_default else None
    )


def launch[T](
    model: Model,
    options: Mapping[str, Any],
    method: str,
    scheme: Scheme,
    estimate: Callable[[Runner, Request], T],
    *,
    whole_levels: bool = True,
) -> T:
    """Check the common options, and call `estimate` within a session."""
    tolerance = Tolerance(options)
    timed_cost = choice("cost", options.get("cost", "work"), ["work", "time"]) == "time"
    limits = Limits.of(hints_of(model), options, directions_of(model), whole=whole_levels)
    if tolerance.is_open and options.get("max_seconds") is None:
        raise InputError("give a tolerance, such as relative_rmse, or a time budget, max_seconds")
    is_usual = method not in ("mc", "qmc")  # which are there to be compared with
    controls = flag("control_variate", options.get("control_variate", is_usual))
    extrapolate = flag("extrapolate", options.get("extrapolate", True))
    widen = flag("widen", options.get("widen", True))
    if (progress := options.get("progress")) and not callable(progress):
        raise InputError(f"progress must be a function that takes a Progress, not {progress!r}")
    request = Request(method, tolerance, limits, timed_cost, progress, extrapolate, widen)

    def start(runner: Runner) -> T:
        runner.sizes.use_controls = controls and method != "unbiased"  # which sums no plain value
        return estimate(runner, request)

    return run_session(model, {**options, "method": method, "scheme": scheme}, start)
