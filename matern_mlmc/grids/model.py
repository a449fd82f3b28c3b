"""Flow through an uncertain box, on grids, as a `Model` with one direction for each axis."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict, Unpack

import numpy as np

from matern_mlmc.batched.threads import alone
from matern_mlmc.errors import (
    InputError,
    choice,
    copied,
    flag,
    known_options,
    number,
    vector,
)
from matern_mlmc.fields.circulant.on_grids import ExactSampler
from matern_mlmc.fields.circulant.turned import TurnedSampler
from matern_mlmc.fields.kl.expansion import KarhunenLoeve, named_sampler
from matern_mlmc.fields.kl.on_grids import ExpandedSampler
from matern_mlmc.fields.matern import Matern, marginals, require_in_scale, resolving_axes
from matern_mlmc.fields.on_grids import Cells, GridSampler
from matern_mlmc.fields.uncertain_mean import at_means
from matern_mlmc.geometry.fitting import BEDDED
from matern_mlmc.geometry.generated import Corners, require_coarse
from matern_mlmc.geometry.hierarchy import check_box
from matern_mlmc.geometry.layout import cell_sizes
from matern_mlmc.gis.coordinates import projected
from matern_mlmc.grids.box import Box
from matern_mlmc.grids.equations import GridEquations
from matern_mlmc.grids.solving import GridSolver
from matern_mlmc.models.field_model import FieldModel
from matern_mlmc.models.scenarios import together
from matern_mlmc.models.studies import study_of
from matern_mlmc.physics.flow import Flow
from matern_mlmc.physics.parameters import ParameterLaw, Parameters
from matern_mlmc.physics.quantities import Quantity
from matern_mlmc.physics.reported import Reported
from matern_mlmc.physics.sources import Robin, Well
from matern_mlmc.physics.spatial import ByPosition
from matern_mlmc.physics.travel import step_time
from matern_mlmc.sampling.built_model import BuiltModel
from matern_mlmc.sampling.description import describe
from matern_mlmc.sampling.model import Warnings
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats

DISCRETISATIONS = ["finite-volume", "finite-difference"]


class GridOptions(TypedDict, total=False):
    discretisation: str
    crs: str | None
    coarsest_size: float | Sequence[float] | None
    sampler: str | KarhunenLoeve
    random_anisotropy: Sequence[float] | None
    random_angle: Sequence[float] | None
    solver: str
    cycle: str
    damping: float | str


class GridDiffusion(BuiltModel):
    """The model of `Diffusion` on regular grids of a box, by finite volumes or finite differences.

    The index (i, j, k) has 2^i times the coarsest grid's cells along x, and so on. The multi-index
    estimators refine each axis on its own, and the multilevel ones all together. The solver "msg"
    is that of Robbe, Nuyens and Vandewalle, "Enhanced multi-index Monte Carlo by means of multiple
    semi-coarsened multigrid for anisotropic diffusion problems".

    Args:
        box: the lower and the upper corner. The sides are named xmin, xmax, ymin, and so on.
        field, quantities, dirichlet, neumann, robin, source, wells, parameters, closure: as for
            `Diffusion`.
        porosity, thickness: likewise, for velocities.
        anisotropy: a factor on the conductivity along each axis.
        discretisation: "finite-volume" (the default) or "finite-difference".
        crs: the coordinate system of the box, such as "EPSG:32633", for rasters and measurements.
        coarsest_size: the widest that the coarsest cells may be, or a list of that by axis. The
            numbers of cells are powers of two.
        sampler: how Z is drawn: "circulant" (the default), "kl" or a `KarhunenLoeve`.
        random_anisotropy: the range of a uniform random η. The field's first length is multiplied
            by √η.
        random_angle: the range of a uniform random angle, in degrees, that is added to the field's.
        solver: "direct", "multigrid", or in 2D "msg". The default is the fastest for each grid.
        cycle: the multigrid cycle, "V" (the default) or "W".
        damping: the factor on each of multigrid's coarse corrections, above 0 and at most 2. The
            default is 1. With "line-search", each sample takes the factor from 0.7 to 1.1 that
            leaves the least error in the energy norm.

    Example:
        >>> field = mm.Matern(smoothness=2, length=1, variance=0.5)
        >>> heads, centre = {"xmin": 1, "xmax": 0}, {"head": mm.Point([0.5, 0.5])}
        >>> model = mm.GridDiffusion([[0, 0], [1, 1]], field, dirichlet=heads, quantities=centre)
        >>> round(mm.mimc(model, rmse=0.01)["head"].mean, 1)
        0.5
    """

    def __init__(
        self,
        box: Sequence[Sequence[float]],
        field: Matern,
        *,
        quantities: Mapping[str, Quantity],
        dirichlet: ByPosition | Mapping[str | int, ByPosition] | None = None,
        neumann: Mapping[str | int, ByPosition] | None = None,
        robin: Mapping[str | int, Robin] | None = None,
        source: ByPosition = 0.0,
        wells: Sequence[Well] = (),
        anisotropy: Sequence[float] | None = None,
        parameters: Mapping[str, ParameterLaw] | None = None,
        porosity: ByPosition | None = None,
        thickness: ByPosition | None = None,
        closure: bool = True,
        **options: Unpack[GridOptions],
    ) -> None:
        known_options(options, GridOptions)
        if not isinstance(field, Matern):
            raise InputError(f"the field must be a Matern, not {field!r}")
        if not isinstance(box, list | tuple | np.ndarray):
            raise InputError("a grid needs a box, as two corners; use Diffusion on other domains")
        corners = check_box(box)
        uncertain = Parameters(parameters)
        sides = dirichlet, neumann, robin, source, wells, anisotropy
        flow = Flow(quantities, *sides, uncertain, porosity=porosity, thickness=thickness)
        if not flow.quantities:
            raise InputError("name at least one quantity")
        super().__init__(_build, corners, field, flow, copied(options), flag("closure", closure))


def _build(
    check: Callable[[], None],
    is_plain: bool,
    corners: Corners,
    given: Matern,
    flow: Flow,
    options: GridOptions,
    closure: bool,
) -> FieldModel:
    kind = choice("discretisation", options.get("discretisation", "finite-volume"), DISCRETISATIONS)
    crs, covariance = projected(options.get("crs")), at_means(given, flow.parameters)
    box, warn = Box(corners, flow, centred=kind == "finite-volume", crs=crs), Warnings()
    if marginals(covariance).is_random:  # a huge length may stand for a constant along its axis
        require_in_scale(covariance, box.dimension, float(box.extents.max()), most=1e100)
    coarsest = _coarsest(box.extents, options.get("coarsest_size"))
    warn(*box.doubts(), *flow.pore_doubts(box.dimension))
    cycle, damping = options.get("cycle", "V"), options.get("damping", 1.0)
    solver = GridSolver(box.dimension, options.get("solver", "auto"), cycle, damping, warn)
    named = named_sampler(options, ["circulant", "kl"])
    ranges = options.get("random_anisotropy"), options.get("random_angle")
    with alone():
        sampler = _sampler(covariance, box.extents, named, ranges, warn)
    sampling = {"sampler": named, "random_anisotropy": ranges[0], "random_angle": ranges[1]}
    layout = {"box": corners, "discretisation": kind, "cells": coarsest, "crs": crs}
    facts: dict[str, Any] = {
        "description": describe("", {"field": given, **sampling, **layout, **flow.data()}),
        "solver": f"{kind}, {solver.name}".removesuffix(", auto"),
    }
    closure &= type(sampler) is ExactSampler and not covariance.separable
    closure &= marginals(covariance).is_random
    fitted = coarsest
    if options.get("coarsest_size") is None and marginals(covariance).is_random:
        fitted = _along_beds(box.extents, covariance) or coarsest
    # The description leaves these two out, so that an earlier release's store is not refused.
    if closure or fitted != coarsest:
        facts["fingerprint"] = lambda index: cache.digest(closure, fitted)
    reported = Reported(flow.quantities, (), flow.parameters.laws)
    _require_basic(flow)
    equations = GridEquations(
        box,
        fitted,
        replace(flow, quantities=reported.read[None]),
        sampler,
        solver,
        warn,
        facts,
        closure=closure,
        given=given,
    )
    warn(*equations.field.warnings)
    whole = together({None: equations}, reported, flow.parameters)
    # Its smallest grids, and its expansions, take eigenvectors, which release 0.1.0 left unsettled.
    model = FieldModel(equations.field, whole, warn, check, is_revised=True)
    model.hints = replace(
        model.hints, study=functools.partial(study_of, model, given, {None: flow})
    )
    return model


def _require_basic(flow: Flow) -> None:
    """Refuse what only finite elements have."""
    lacking = {
        "a floor": flow.conditions().floors,
        "a well's radius": [well for well in flow.wells if well.radius],
        "a time": [x for x in flow.quantities.values() if step_time(x) is not None],
    }
    for name in (name for name, found in lacking.items() if found):
        raise InputError(f"a grid cannot take {name}; use finite elements")


def _sampler(
    field: Matern,
    extents: Floats,
    named: str | KarhunenLoeve,
    ranges: tuple[object, object],
    warn: Warnings,
) -> GridSampler:
    if all(each is None for each in ranges):
        if isinstance(named, KarhunenLoeve):
            return ExpandedSampler(field, extents, named)
        return ExactSampler(field, extents)
    if field.measurements is not None or field.nugget:
        raise InputError("a random anisotropy or angle cannot go with measurements or a nugget")
    if isinstance(named, KarhunenLoeve):
        raise InputError("a random anisotropy or angle needs the circulant sampler")
    return TurnedSampler(field, extents, ranges, warn)


def _coarsest(extents: Floats, size: object) -> Cells:
    if size is None:
        sizes = np.exp(np.log(extents).mean()) / (8 if len(extents) == 1 else 4)
    elif isinstance(size, list | tuple | np.ndarray):
        if len(sizes := np.array(vector("coarsest_size", size, above=0))) != len(extents):
            raise InputError(f"coarsest_size must be one number or {len(extents)}, not {size}")
    else:
        sizes = number("coarsest_size", size, above=0)
    require_coarse(extents / sizes * np.min(sizes), float(np.min(sizes)))
    return tuple(2 ** max(math.ceil(math.log2(n) - 1e-9), 1) for n in extents / sizes)


def _along_beds(extents: Floats, field: Matern) -> Cells | None:
    """Return numbers of cells in proportion to the field's lengths, if those differ much."""
    scaled = np.linalg.inv(resolving_axes(field, len(extents)))
    rates = np.linalg.norm(scaled, axis=0)
    if rates.max() <= BEDDED * rates.min():
        return None
    counts = extents / cell_sizes(scaled, extents, None)
    return tuple(2 ** max(round(math.log2(n)), 1) for n in counts)
