"""The quantities on a grid."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.batched.sparse import BilinearForm, LinearMap
from matern_mlmc.errors import InputError
from matern_mlmc.flow import no_flow
from matern_mlmc.geometry.frame import where
from matern_mlmc.grids.box import Side
from matern_mlmc.grids.network import Network, outer
from matern_mlmc.quantities import Flux, Mean, Point, SquaredL2

type Output = Callable[[Floats, Floats], Floats]  # from batches of links and heads: (packs, LANES)


def output_of(quantity: object, network: Network) -> Output:
    box = network.box
    match quantity:
        case Flux(boundary):
            return _flux(network, box.side(boundary))
        case Point(at):
            return _weighted(network, *network.weights_at(at, 4))
        case Mean(None):
            return _mean(network, np.zeros(box.dimension), box.extents)
        case Mean(str() | int() as region):
            raise InputError(f"a grid has no region {region!r}; give a box, or use finite elements")
        case Mean((lower, upper)):
            start, end = (np.clip(box.offsets(x), 0, box.extents) for x in (lower, upper))
            if (start >= end).any():
                corners = " to ".join(where(np.array(x)) for x in (lower, upper))
                raise InputError(f"the box from {corners} is outside the domain")
            return _mean(network, start, end)
        case SquaredL2():
            form = BilinearForm(sp.diags_array(outer([x.widths for x in network.axes]).ravel()))
            return lambda links, heads: form(heads, heads)
    raise InputError(f"it must be a Flux, Point, Mean or SquaredL2, not {quantity!r}")


def _weighted(network: Network, nodes: Ints, weights: Floats) -> Output:
    row = LinearMap(sp.coo_array((weights, (0 * nodes, nodes)), shape=(1, network.size)))
    return lambda links, heads: row(heads)[:, 0]


def _mean(network: Network, start: Floats, end: Floats) -> Output:
    spans = zip(network.axes, start.tolist(), end.tolist(), strict=True)
    weights = outer([axis.integration(a, b) / (b - a) for axis, a, b in spans]).ravel()
    return _weighted(network, np.flatnonzero(weights), weights[weights != 0])


def _flux(network: Network, side: Side) -> Output:
    """All that reaches the side's ghosts. One that lies on several Dirichlet sides gives each the
    flow across it, and an equal share of the rest."""
    box, (nodes, _) = network.box, network.layer(side)
    ways = [(nodes, side.axis, side.inwards, np.ones(len(nodes)))]
    constant = -network.inflows.get(side, 0.0)
    if side in box.heads:
        constant = float((network.loads[nodes] / network.fixed[nodes]).sum())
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
    return lambda links, heads: form(links, heads) + constant
