"""The equation of flow through an uncertain medium.

    S ∂u/∂t − ∇·(exp(Z) K ∇u) = f + wells,

with u, the inflow g, or an outflow c (u − h) given on boundaries. The tensor K holds the
anisotropy, the subgrid closure and the nugget's effect.

In weak form, ∫ S ∂u/∂t v + exp(Z) K ∇u·∇v − f v dx − ∫ g v ds + ∫ c (u − h) v ds = Σ rate v(well),
for all v that vanish where u is given. A floor or a bottom makes some of the terms nonlinear.
"""

import functools
from typing import Any

import matern_mlmc.support.libraries  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from matern_mlmc.errors import InputError, about
from matern_mlmc.fem.barriers import Barriers
from matern_mlmc.fem.boundary import Boundary
from matern_mlmc.fem.closure import closed
from matern_mlmc.fem.discretisation import AT_CORNERS, Discretisation, nodes_of
from matern_mlmc.fem.equation import Equation, FlowEquation, Nonlinear
from matern_mlmc.fem.exchanges import FlooredLeak, Inflow, Patch
from matern_mlmc.fem.flow_parts import FlowParts, WellOnLevel
from matern_mlmc.fem.flow_probes import FlowProbes
from matern_mlmc.fem.unconfined import Unconfined
from matern_mlmc.fem.velocities import pores_in
from matern_mlmc.fem.wells import bore_cells, well_weights
from matern_mlmc.fields.marginals import Sites
from matern_mlmc.fields.matern import Matern, marginals
from matern_mlmc.fields.nugget import with_nugget
from matern_mlmc.fields.uncertain_mean import at_means
from matern_mlmc.physics.anisotropy import factors_by_axis
from matern_mlmc.physics.bounds import LowerBound
from matern_mlmc.physics.flow import Flow, rate_of
from matern_mlmc.physics.refined import DISC
from matern_mlmc.physics.sources import called
from matern_mlmc.physics.spatial import Datum
from matern_mlmc.support.arrays import Floats

# A bore conducts so well along its screen that it loses this share of the aquifer's own drawdown,
# in ground that is two standard deviations more conductive than the median.
_BORE_LOSS = 1e-2


def flow_equation(flow: Flow, level: Discretisation, field: Matern | None = None) -> Equation:
    u, v = fem.Function(level.space), ufl.TestFunction(level.space)
    conditions, tensors = flow.conditions(), _tensors(flow, level, field)
    boundary, barriers = Boundary(level, conditions, u), Barriers(level, conditions.barriers)
    if flow.storage is None or flow.initial is None:
        boundary.require_a_head(barriers.links)
    aquifer = None if flow.bottom is None else Unconfined(flow, level, u)
    tensor = 1 if tensors is None else _in_cells(level, tensors)
    conduction = ufl.exp(level.field) * ufl.dot(tensor * ufl.grad(u), ufl.grad(v)) * ufl.dx
    source = Datum("source", flow.source, parameters=flow.parameters)
    sources = level.coefficients(source)

    terms = [-level.varying.expression(sources) * v * ufl.dx]
    curved: list[ufl.Form] = []  # the terms that are not linear, each of which is one of `flows`
    flows, wells = [], []
    for exchange in boundary.exchanges.values():
        (curved if isinstance(exchange, FlooredLeak) else terms).append(exchange.term(v))
        flows += [exchange.nodal] if isinstance(exchange, FlooredLeak) else []
    for well in flow.wells:
        with about(called(well)):
            rate, weights, nodal = rate_of(well, flow.parameters), well_weights(level, well), None
            if aquifer and (rate.changes or rate.value < 0):
                if well.radius is None and level.source.dimension == 2:
                    raise InputError("it needs a radius, since a water table falls dry at a point")
                term, nodal = aquifer.pump(weights, rate, v)
                curved, flows = [*curved, term], [*flows, nodal]
        wells.append(WellOnLevel(well, rate, weights, nodal))
    bores = None
    if field and level.source.dimension == 3 and any(well.radius for well in flow.wells):
        bores = _bores(level, field, tensors, wells)
        terms.append(_in_cells(level, bores) * u.dx(2) * v.dx(2) * ufl.dx)
    linear = sum(terms, conduction)
    whole = sum(terms + curved, aquifer.conduction(tensor, v) if aquifer else conduction)

    table = aquifer.table(boundary.fixed) if aquifer else None
    if aquifer:
        for key, facets in boundary.heads.items():
            aquifer.require_below(conditions.heads[key], Patch(level, key or "", facets))
        for exchange in (x for x in boundary.exchanges.values() if not isinstance(x, Inflow)):
            aquifer.require_below(exchange.head, exchange.patch)  # type: ignore[attr-defined]
    storage = None if flow.storage is None else _storage(flow, level, v)
    given = {} if source.is_zero and not source.changes else sources
    ground = tensors, table, storage and storage(u), bores, pores_in(flow, level)
    parts = FlowParts(boundary, barriers, wells, given, *ground)
    return FlowEquation(
        whole,
        u,
        boundary.bcs,
        flow.quantities,
        wells=flow.wells,
        storage=storage and storage(aquifer.stored() if aquifer else u),
        initial=flow.initial,
        loads=[(x.rate, x.weights) for x in wells if not x.nodal],
        links=barriers.links,
        nonlinear=Nonlinear(linear, parts.storage, flows, table) if flows or table else None,
        probes=functools.partial(FlowProbes, parts),
    )


def _storage(flow: Flow, level: Discretisation, v: ufl.Argument) -> Any:
    """Return the map from a head to the form of the water in store.

    Linear elements keep it at their nodes, so that no short step makes the head overshoot.
    """
    datum, mesh = flow.lasting("storage", flow.storage or 0), level.source
    level.warn(*datum.doubts())
    degree = level.degree if level.degree > 1 else 0
    points = nodes_of(fem.Function(level.broken(degree))) @ mesh.points[mesh.cells]
    read = functools.partial(_read_in_cells, level, points)
    if datum.changes:
        level.varying.bounds.append(LowerBound(datum, flow.parameters, read))
    parts = {x: fem.Function(level.broken(degree)) for x in [None, *datum.changes]}
    for factor, function in parts.items():
        function.x.array[level.domain.cell_dofs(function.function_space)] = read(datum.part(factor))
    measure = ufl.dx(metadata=AT_CORNERS) if level.degree == 1 else ufl.dx
    return lambda head: level.varying.expression(parts) * head * v * measure


def _read_in_cells(level: Discretisation, points: Floats, datum: Datum) -> Floats:
    return datum.in_cells(level.source, points)


def _sites(level: Discretisation) -> Sites:
    read = functools.partial(_read_in_cells, level, level.source.centroids()[:, None])
    return Sites(level.number, len(level.source.cells), lambda datum: read(datum)[:, 0])


def _tensors(flow: Flow, level: Discretisation, field: Matern | None) -> Floats | None:
    """Return K in each cell, or None if it is 1."""
    if not (level.closure or flow.anisotropy is not None or (field and field.nugget)):
        return None
    dimension, sites = level.source.dimension, _sites(level)
    factors = np.column_stack([*map(sites.read, factors_by_axis(flow.anisotropy, dimension))])
    if sampler := level.closure:
        values = closed(factors, marginals(sampler.field).at(sites)[1] ** 2, sampler, level.number)
    else:
        values = factors[:, None] * np.eye(dimension)
    return with_nugget(values, factors, field) if field else values


def _in_cells(level: Discretisation, values: Floats) -> fem.Function:
    function = fem.Function(fem.functionspace(level.mesh, ("DG", 0, values.shape[1:])))
    cells = level.domain.cell_dofs(function.function_space)[:, 0]
    function.x.array.reshape(values.shape)[cells] = values
    return function


def _bores(
    level: Discretisation, field: Matern, tensors: Floats | None, wells: list[WellOnLevel]
) -> Floats:
    """Return the upright conductivity that gives each screen one head along its length."""
    mean, deviation = marginals(at_means(field, level.varying.parameters)).at(_sites(level))
    ground = np.exp(mean + 2 * deviation) * (
        1 if tensors is None else tensors[:, 0, 0] + tensors[:, 1, 1]
    )
    values = np.zeros(len(level.source.cells))
    for each in (x for x in wells if x.well.radius):
        cells, heights = bore_cells(level, each.weights), level.points[each.weights > 0, 2]
        slenderness = np.ptp(heights) / (DISC * each.well.radius)  # type: ignore[operator]
        values[cells] = ground[cells].max() * max(slenderness, 1) ** 2 / _BORE_LOSS
    return values
