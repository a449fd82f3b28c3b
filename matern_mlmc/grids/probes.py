"""The readings that a grid offers of its heads."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from matern_mlmc.batched.lanes import from_batch
from matern_mlmc.batched.sparse import BilinearForm, LinearMap
from matern_mlmc.errors import InputError
from matern_mlmc.geometry.frame import where
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.grids.box import Side
from matern_mlmc.grids.network import GridSolutions, Network, outer
from matern_mlmc.grids.velocities import grid_aquifer
from matern_mlmc.physics.flow import no_flow
from matern_mlmc.physics.quantities import Timed
from matern_mlmc.physics.readings import Negated, Reading, added
from matern_mlmc.physics.travel import follows_water, is_own_function
from matern_mlmc.support.arrays import Floats, Ints
from matern_mlmc.support.columns import Account
from matern_mlmc.tracking.journeys import Follower


class GridProbes:
    """The `Probes` of one grid."""

    def __init__(self, network: Network, mesh: Callable[[], Mesh]) -> None:
        """`mesh` makes a mesh of the grid's vertices."""
        self._network, self._box, self._mesh = network, network.box, mesh

    @functools.cached_property
    def _follower(self) -> Follower:
        aquifer = functools.partial(grid_aquifer, self._network)
        return Follower(aquifer, self._mesh(), self.vertices(), self._inside)

    def _inside(self, point: Floats) -> Floats:
        self._network.weights_at(point.tolist(), 1)
        return point

    def point(self, at: Sequence[float]) -> Reading:
        return self._weighted(*self._network.weights_at(at, 4))

    def mean(self, region: Any) -> Reading:
        box = self._box
        if isinstance(region, str | int):
            raise InputError(f"a grid has no region {region!r}; give a box, or use finite elements")
        start, end = np.zeros(box.dimension), box.extents
        if region is not None:
            start, end = (np.clip(box.offsets(x), 0, box.extents) for x in region)
            if (start >= end).any():
                corners = " to ".join(where(np.array(x)) for x in region)
                raise InputError(f"the box from {corners} is outside the domain")
        spans = zip(self._network.axes, start.tolist(), end.tolist(), strict=True)
        weights = outer([axis.integration(a, b) / (b - a) for axis, a, b in spans]).ravel()
        return self._weighted(np.flatnonzero(weights), weights[weights != 0])

    def squared_norm(self) -> Reading:
        form = BilinearForm(sp.diags_array(outer([x.widths for x in self._network.axes]).ravel()))
        return lambda found: form(found.heads, found.heads).ravel()[: found.samples]

    def outflow(self, boundaries: Sequence[str | int]) -> Reading:
        return added([_flux(self._network, self._box.side(key)) for key in boundaries])

    def accounts(self) -> dict[Account, Reading]:
        """Return the reading of each flow into the box."""
        network, box = self._network, self._box
        sides = [x for x in box.sides if x in box.heads or x in box.leaks or x in box.inflows]
        found: dict[Account, Reading] = {
            Account(f"boundary {side.name}"): Negated(_flux(network, side)) for side in sides
        }
        if box.wells or box.source.changes or not box.source.is_zero:
            data = [network, *network.changes]
            usual, *slopes = (x.loads.sum() - sum(x.inflows.values()) for x in data)  # type: ignore[attr-defined]

            def given(solved: GridSolutions) -> Floats:
                more = (
                    np.zeros(solved.samples)
                    if solved.changes is None
                    else np.array(slopes) @ solved.changes
                )
                return usual + more.ravel()[: solved.samples]

            found[Account("source and wells" if box.wells else "source")] = given
        return found

    def vertices(self) -> Reading:
        return lambda found: from_batch(self._network.to_vertices(found.heads), found.samples)

    def other(self, quantity: object) -> Reading:
        if follows_water(quantity) or is_own_function(quantity):
            return self._follower.reading(quantity)
        if isinstance(quantity, Timed):
            raise InputError("a grid has no such quantity; use finite elements")
        raise InputError(f"a grid has no quantity {quantity!r}")

    def _weighted(self, nodes: Ints, weights: Floats) -> Reading:
        row = LinearMap(sp.coo_array((weights, (0 * nodes, nodes)), shape=(1, self._network.size)))
        return lambda found: row(found.heads).ravel()[: found.samples]


def _flux(network: Network, side: Side) -> Reading:
    """Read all the flow that reaches the side's ghost nodes.

    A node on several Dirichlet sides gives each the flow across it, and an equal share of the rest.
    """
    box, (nodes, _) = network.box, network.layer(side)
    ways = [(nodes, side.axis, side.inwards, np.ones(len(nodes)))]
    data = [(network.loads, network.inflows), *((x.loads, x.inflows) for x in network.changes)]
    constant, *slopes = (-inflows.get(side, 0.0) for _, inflows in data)
    if side in box.heads:
        constant, *slopes = (float((x[nodes] / network.fixed[nodes]).sum()) for x, _ in data)
        for axis in set(range(box.dimension)) - {side.axis}:
            own = np.setdiff1d(nodes, [network.layer(Side(axis, end))[0] for end in (0, 1)])
            ways += [(own, axis, sign, 1 / network.fixed[own]) for sign in (-1, 1)]
    elif side not in box.leaks and side not in box.inflows:
        network.warn(no_flow(side.name))
    parts = [
        (network.link(own, axis, sign), own + sign * network.stride(axis), own, shares)
        for own, axis, sign, shares in ways
    ]
    links, starts, ends, shares = map(np.concatenate, zip(*parts, strict=True))
    entries = np.append(shares, -shares), (np.tile(links, 2), np.append(starts, ends))
    form = BilinearForm(sp.coo_array(entries, shape=(box.dimension * network.size, network.size)))

    def read(found: GridSolutions) -> Floats:
        flows = form(found.links, found.heads) + constant
        if found.changes is not None:
            flows += np.array(slopes) @ found.changes
        return flows.ravel()[: found.samples]

    return read
