"""The readings that only a `Diffusion` offers: of wells, rivers and barriers, and its budget."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import matern_mlmc.support.libraries  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from matern_mlmc.errors import InputError, about, unknown
from matern_mlmc.fem.crossing import crossing
from matern_mlmc.fem.discrete import Discrete
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.exchanges import Patch
from matern_mlmc.fem.flow_parts import FlowParts, WellOnLevel, outlet_of_head
from matern_mlmc.fem.flux import fixed_shares
from matern_mlmc.fem.laws import Throttled
from matern_mlmc.fem.paths.protocol import Functional
from matern_mlmc.fem.paths.solutions import Stored
from matern_mlmc.fem.probes import MeshProbes
from matern_mlmc.fem.velocities import aquifer_of
from matern_mlmc.fem.water_table import BoreHead
from matern_mlmc.geometry.cutting import inner_facets
from matern_mlmc.geometry.frame import where
from matern_mlmc.geometry.mesh import among
from matern_mlmc.physics.flow import Key, no_flow
from matern_mlmc.physics.quantities import WellHead
from matern_mlmc.physics.readings import Negated, Reading, added
from matern_mlmc.physics.schedules import Factor
from matern_mlmc.physics.sources import called
from matern_mlmc.physics.travel import follows_water, is_own_function
from matern_mlmc.support.arrays import Ints
from matern_mlmc.support.columns import Account
from matern_mlmc.tracking.journeys import Follower

type _Flow = Functional | Reading


class FlowProbes(MeshProbes):
    def __init__(
        self,
        parts: FlowParts,
        level: Discretisation,
        problem: Discrete,
        read: Callable[[Functional], Reading],
    ) -> None:
        super().__init__(level, problem, read)
        self._parts = parts
        self._wells = {x.well.name: x for x in parts.wells if x.well.name}

    def outflow(self, boundaries: Sequence[str | int]) -> Reading:
        return self._sum([flow for key in boundaries for flow in self._flows(key)])

    def other(self, quantity: object) -> Reading:
        if follows_water(quantity) or (
            is_own_function(quantity) and not isinstance(quantity, ufl.Form)
        ):
            return self._follower.reading(quantity)
        if not isinstance(quantity, WellHead):
            return super().other(quantity)
        if quantity.well not in self._wells:
            raise unknown("well", quantity.well, self._wells)
        found, table = self._wells[quantity.well], self._parts.table
        if found.well.radius is None and self.level.source.dimension > 1:
            raise InputError(
                f"{called(found.well)} needs a radius, for the head at a point is infinite"
            )
        if table is None or found.well.radius is None:
            return self.read(Functional(weights=found.weights))
        nodes = np.flatnonzero(found.weights)
        return BoreHead(
            nodes, found.weights[nodes], float(found.weights @ table.lowest), table.film
        )

    @functools.cached_property
    def _follower(self) -> Follower:
        level = self.level
        meshes, number = level.resolutions.meshes, level.resolutions.mesh_level(level.number)
        aquifer = functools.partial(aquifer_of, level, self._parts)
        place = functools.partial(meshes.place, level=number)
        return Follower(aquifer, level.source, self.vertices(), place, curved=meshes.curved)

    def accounts(self) -> Iterator[tuple[Account, Reading]]:
        """Yield each flow into the aquifer, and then each event that the result is to count."""
        parts = self._parts
        flows: dict[str, list[_Flow]] = {}
        for key, facets in parts.boundary.heads.items():
            facets = facets[~among(facets, np.vstack([facets[:0], *self._fixed_before(key)]))]
            flows[outlet_of_head(key)] = [self._reaction(facets)]
        for exchange in parts.boundary.exchanges.values():
            flows[exchange.patch.name] = [exchange.flow_through(exchange.patch)]
        for each in parts.wells:
            flows.setdefault(each.outlet, []).append(self._pumped(each))
        if parts.sources:
            flows["source"] = [self._given({k: self._total(x) for k, x in parts.sources.items()})]
        if parts.storage:
            flows["storage"] = [Stored()]
        yield from ((Account(name), Negated(self._sum(each))) for name, each in flows.items())
        if table := parts.table:
            rule = f"Where it is dry, the aquifer still conducts as if {table.film:.2g} thick."
            yield Account("A part of the aquifer fell dry", rule), table
            rule = (
                f"Pumping falls off once the water is less than {table.ramp:.2g} above the bottom."
            )
            for each in (x for x in parts.wells if x.nodal):
                name = called(each.well) if each.well.name else f"the well at {where(each.well.at)}"
                event = f"{name[0].upper()}{name[1:]} yielded less than its rate"
                yield Account(event, rule), Throttled(each.nodal)  # type: ignore[arg-type]

    def _fixed_before(self, key: Key | None) -> Iterator[Ints]:
        """Yield the facets of earlier Dirichlet boundaries, with which a later one may overlap."""
        heads = self._parts.boundary.heads
        return (heads[each] for each in [*heads][: [*heads].index(key)])

    def _flows(self, key: Key) -> Iterator[_Flow]:
        parts, level = self._parts, self.level
        if (
            key in parts.boundary.exchanges
            and (own := parts.boundary.exchanges[key]).patch.cells is not None
        ):
            yield own.flow_through(own.patch)
        elif key in parts.barriers.facets:
            with about(f"the barrier {key!r}"):
                yield parts.barriers.flow_across(key)
        elif key in self._wells and not any(key == x.name for x in level.source.boundaries):
            yield self._pumped(self._wells[key])
        else:
            yield from self._through(key, level.source.boundary(key))

    def _through(self, key: Key, facets: Ints) -> Iterator[_Flow]:
        boundary, level = self._parts.boundary, self.level
        held = np.vstack([boundary.fixed, boundary.natural])
        crossed = inner_facets(level.source, facets[~among(facets, held)])
        if not among(facets, held).any():
            if not len(crossed):
                level.warn(no_flow(key))
                yield Functional()
                return
            with about(f"the line {key!r}"):
                yield crossing(level, crossed, held, self._parts.tensors, self._parts.table)
            return
        if len(crossed):
            raise InputError(
                f"{key!r} lies inside the domain, and only a part of it has a condition. Ask for "
                "the flow out through that part, or across the other"
            )
        yield self._reaction(facets)
        for exchange in boundary.exchanges.values():
            if len(shared := facets[among(facets, exchange.patch.facets)]):
                yield exchange.flow_through(Patch(level, key, shared))

    def _reaction(self, facets: Ints) -> Functional:
        shares = fixed_shares(self.level, facets, self._parts.boundary.fixed)
        return Functional(reaction=-shares if shares.any() else None)

    def _pumped(self, well: WellOnLevel) -> _Flow:
        factors = [None, *well.rate.changes]
        return well.nodal or self._given({x: well.rate.part(x).value for x in factors})

    def _given(self, inflows: Mapping[Factor | None, float]) -> Functional:
        place = self.level.varying.place
        varying = [(place(x), -flow, None) for x, flow in inflows.items() if x is not None]
        return Functional(constant=-inflows[None], varying=varying)

    def _total(self, source: Any) -> float:
        mesh = self.level.source
        if isinstance(source, fem.Constant):
            return float(source.value * mesh.volumes.sum())
        points, weights = self.level.basis.quadrature(self.level.degree)
        table = source.ufl_element().tabulate(0, np.ascontiguousarray(points[:, 1:]))[0]
        values = source.x.array[self.level.domain.cell_dofs(source.function_space)]
        return float(mesh.volumes @ values @ (weights @ table))

    def _sum(self, flows: Sequence[_Flow]) -> Reading:
        """The functionals become one, which keeps its adjoint gradient."""
        linear = [x for x in flows if isinstance(x, Functional)]
        whole = [self.read(sum(linear[1:], linear[0]))] if linear else []
        return added(whole + [x for x in flows if not isinstance(x, Functional)])
