"""Quasi-Monte Carlo, on one level or on many."""

import os
from collections.abc import Mapping
from typing import Any, Unpack

from matern_mlmc.errors import InputError, choice, known_options
from matern_mlmc.estimators.monte_carlo import run_on_levels
from matern_mlmc.estimators.options import CommonOptions
from matern_mlmc.results.result import Result
from matern_mlmc.sampling.function import LevelFunction, as_model
from matern_mlmc.sampling.model import Model, hints_of
from matern_mlmc.sampling.points import Lattice, PointSet, Sobol
from matern_mlmc.sampling.schemes import Shifted

_CONSTRUCTED_DIMENSIONS = 500


class QuasiOptions(CommonOptions, total=False):
    points: str | PointSet
    generating_vector: str | os.PathLike[str]
    shifts: int


def mlqmc(model: Model | LevelFunction, **options: Unpack[QuasiOptions]) -> Result:
    """Estimate by multilevel quasi-Monte Carlo. It takes the options of `mlmc`, and these:

    Args:
        points: "sobol" (the default), "lattice", a `Sobol` or a `Lattice`. With "cbc", a lattice
            is built for the decay of the model's Karhunen-Loève expansion.
        generating_vector: a file with a lattice's, in place of `points`.
        shifts: the number of random copies of the points, whose spread gives the error; 16.
    """
    known_options(options, QuasiOptions)
    return run_on_levels(model, options, "mlqmc", shifted_points(as_model(model), options))


def qmc(model: Model | LevelFunction, **options: Unpack[QuasiOptions]) -> Result:
    """Estimate by quasi-Monte Carlo on one level. The options are those of `mlqmc`."""
    known_options(options, QuasiOptions)
    return run_on_levels(model, options, "qmc", shifted_points(as_model(model), options))


def shifted_points(model: Model, options: Mapping[str, Any]) -> Shifted:
    points, file = options.get("points"), options.get("generating_vector")
    if file is not None:
        if not isinstance(file, str | os.PathLike) or str(points).lower() not in (
            "none",
            "lattice",
        ):
            raise InputError("generating_vector is the name of a file, for a lattice")
        points = Lattice.from_file(file)
    if not isinstance(points, PointSet):
        match choice("points", "sobol" if points is None else points, ["sobol", "lattice", "cbc"]):
            case "sobol":
                points = Sobol()
            case "lattice":
                points = Lattice()
            case _:
                if (decay := hints_of(model).decay) is None:
                    raise InputError('points = "cbc" needs a known decay, as sampler = "kl" has')
                points = Lattice.from_decay(decay[:_CONSTRUCTED_DIMENSIONS])
    return Shifted(points, options.get("shifts", 16))
