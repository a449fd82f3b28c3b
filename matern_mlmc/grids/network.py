"""A flow problem on one grid: the conductances of its links, its loads and its fixed heads."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from matern_mlmc.batched.lanes import LANES, empty, kernel, load, store
from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.errors import InputError, about
from matern_mlmc.geometry.frame import where
from matern_mlmc.grids.axis import Axis
from matern_mlmc.grids.box import Box, Side
from matern_mlmc.physics.bounds import LowerBound
from matern_mlmc.physics.flow import HEADS_CLASH, not_unique
from matern_mlmc.physics.schedules import Factor
from matern_mlmc.physics.spatial import Datum
from matern_mlmc.support.arrays import Floats, Ints

CORNERS = 8  # a link's conductivity is a product over so many vertices, some of them repeated
# A leak's conductance over the next link's. More changes no head, but rounds the flow away.
_STIFFEST = 1e9


def outer(factors: Sequence[Floats]) -> Floats:
    return functools.reduce(np.multiply.outer, factors)


class Forcing(NamedTuple):
    """A grid's data at the parameters' means, or the part of it that one factor multiplies.

    Attributes:
        heads: the boundary heads at the ghosts.
        loads: the flow in at each node.
        leaks: the conductances of each Robin side's nodes.
        inflows: the whole flow in through each Neumann side.
    """

    heads: Floats
    loads: Floats
    leaks: list[Floats]
    inflows: dict[Side, float]


@dataclass(frozen=True, eq=False)
class GridSolutions:
    """Some samples on one grid: batches of the links' conductances, heads and any changes."""

    samples: int
    links: Floats
    heads: Floats
    changes: Floats | None = None


class Network:
    """Represents one grid as a network of conductances between neighbouring nodes.

    A link's conductivity is the geometric mean of that at its vertices: its two ends for finite
    differences, and the corners of the face that it crosses for finite volumes.

    Attributes:
        nodes: the nodes' numbers, in the grid's shape.
        heads: the boundary heads at the ghosts, and their mean at the unknowns.
        loads: the flow in at each node.
        fixed: on how many Dirichlet sides each node lies.
        changes: the `Forcing` of each of the box's factors.
        bounds: the checks that each sample's parameters must pass.
    """

    def __init__(
        self,
        box: Box,
        cells: Sequence[int],
        warn: Callable[..., None],
        factors: Floats | None = None,
    ) -> None:
        """`factors` on the conductivity along the axes take the place of the box's anisotropy."""
        self._factors = box.anisotropy if factors is None else factors
        self.box, self.axes, self.warn = box, box.axes(cells), warn
        shape = [axis.size for axis in self.axes]
        self.size = math.prod(shape)
        self.nodes = np.arange(self.size, dtype=np.int32).reshape(shape)
        self.first = int(self.nodes[(1,) * len(shape)])  # of the unknowns
        self.ghosts = np.setdiff1d(self.nodes, self.unknowns, assume_unique=True)
        self.fixed = np.zeros(self.size, np.int8)
        for side in box.heads:
            self.fixed[self.layer(side)[0]] += 1
        self.heads, self.loads, leaks, self.inflows = self._forcing(None)
        self.changes = [*map(self._forcing, box.factors)]
        self._leaks: list[tuple[Ints, Floats, Floats | None]] = []
        self.bounds: list[LowerBound] = []
        anchors = [np.flatnonzero(self.fixed)]
        for place, (side, (conductance, _)) in enumerate(box.leaks.items()):
            nodes, slopes = self._wetted(side)[0], None
            if conductance.changes:
                read = functools.partial(self.read, nodes=nodes)
                self.bounds.append(LowerBound(conductance, box.parameters, read))
                slopes = np.column_stack([each.leaks[place] for each in self.changes])
            self._leaks.append((self.link(nodes, side.axis, side.inwards), leaks[place], slopes))
            anchors.append(nodes[leaks[place] > 0])
        certain = (usual.any() for _, usual, slopes in self._leaks if slopes is None)
        is_held = bool(box.heads) or any(certain)
        for bound in self.bounds:
            bound.may_vanish = is_held
        if not any(map(len, anchors)):
            raise not_unique([side.name for side in box.sides])
        self.heads[self.unknowns] = self.heads[np.concatenate(anchors)].mean()
        self._tables = functools.cache(self._vertex_tables)

    @property
    def _centred(self) -> bool:
        return self.axes[0].centred

    @property
    def unknowns(self) -> Ints:
        return self.nodes[(slice(1, -1),) * len(self.axes)].ravel()

    def stride(self, axis: int) -> int:
        return math.prod(self.nodes.shape[axis + 1 :])

    def link(self, nodes: Ints, axis: int, direction: int) -> Ints:
        """Return the numbers of the links from `nodes` to their neighbours in direction ±1."""
        return axis * self.size + nodes - (direction < 0) * self.stride(axis)

    def points(self, nodes: Ints) -> Floats:
        places = zip(self.axes, np.unravel_index(nodes, self.nodes.shape), strict=True)
        return self.box.lower + np.stack([axis.places[i] for axis, i in places], axis=-1)

    def layer(self, side: Side) -> tuple[Ints, Floats]:
        """Return a side's ghost nodes, and the boundary area that each stands for."""
        picks = [axis.with_heads for axis in self.axes]
        widths = [axis.widths[axis.with_heads] for axis in self.axes]
        picks[side.axis], widths[side.axis] = slice(-1, None) if side.end else slice(1), np.ones(1)
        return self.nodes[tuple(picks)].ravel(), outer(widths).ravel()

    def weights_at(self, point: Sequence[float], order: int) -> tuple[Ints, Floats]:
        """Return the nodes and weights of the polynomial interpolation at a point."""
        offsets = self.box.offsets(point)
        if (np.abs(offsets / self.box.extents - 0.5) > 0.5 + 1e-9).any():
            raise InputError(f"the point {where(np.array(point))} is outside the domain")
        rows = [a.interpolation(x[None], order) for a, x in zip(self.axes, offsets, strict=True)]
        nodes = self.nodes[np.ix_(*(row.indices for row in rows))]
        return nodes.ravel(), outer([row.data for row in rows]).ravel()

    @functools.cached_property
    def to_vertices(self) -> LinearMap:
        """Return the map from the heads at the nodes to those at the grid's vertices."""
        rows = (x.interpolation(np.linspace(0, x.length, x.cells + 1), 2) for x in self.axes)
        return LinearMap(functools.reduce(sp.kron, rows))

    def links(self, roots: Floats, finest: Sequence[int], changes: Floats | None = None) -> Floats:
        """Return a batch of the links' conductances.

        `roots` is exp(Z / CORNERS) at the vertices of a grid of `finest` cells. Without a batch
        of the factors' `changes`, the parameters have their means.
        """
        links = empty(len(roots), len(self.axes) * self.size, LANES)
        for axis, tables in enumerate(self._tables(tuple(finest))):
            _conductances(*tables, roots, links, axis * self.size)
        for places, usual, slopes in self._leaks:
            leaks = usual[:, None] + (0 if slopes is None or changes is None else slopes @ changes)
            inner = 1 / links[:, places] if self._centred else 0  # half a cell's resistance
            links[:, places] = leaks / (1 + leaks * inner)
        for _, leak, onward in self._bare_leaks:
            links[:, leak] = np.minimum(links[:, leak], _STIFFEST * links[:, onward])
        return links

    @functools.cached_property
    def _bare_leaks(self) -> list[tuple[Ints, Ints, Ints]]:
        """By side, the nodes that leak with no cell between, their leaks, and their next links."""
        found = []
        for side in () if self._centred else self.box.leaks:
            ghosts = self._wetted(side)[0]
            nodes = ghosts + side.inwards * self.stride(side.axis)
            found.append((nodes, *(self.link(x, side.axis, side.inwards) for x in (ghosts, nodes))))
        return found  # type: ignore[return-value]

    def eased(self, links: Floats, residuals: Floats) -> Floats:
        """Return a pack of residuals as they would be if no leak were stiffer than the ground."""
        found = residuals.copy() if self._bare_leaks else residuals
        for nodes, leak, inner in self._bare_leaks:
            found[nodes] *= links[inner] / np.maximum(links[leak], links[inner])
        return found

    def read(self, datum: Datum, nodes: Ints) -> Floats:
        width = max(axis.length / axis.cells for axis in self.axes[:2])
        return datum.at(self.points(nodes), self.box.frame, width)

    def _forcing(self, factor: Factor | None) -> Forcing:
        found = Forcing(self._fixed_heads(factor), self._sources(factor), [], {})
        for side, (conductance, head) in self.box.leaks.items():
            nodes, areas = self._wetted(side)
            found.leaks.append(areas * self.read(conductance.part(factor), nodes))
            found.heads[nodes] = self.read(head.part(factor), nodes)
        for side, datum in self.box.inflows.items():
            nodes, areas = self.layer(side)
            flows = areas * self.read(datum.part(factor), nodes)
            found.loads[nodes + side.inwards * self.stride(side.axis)] += flows
            found.inflows[side] = float(flows.sum())
        return found

    def _sources(self, factor: Factor | None) -> Floats:
        source, loads = self.box.source.part(factor), outer([x.widths for x in self.axes]).ravel()
        if source.constant is None:
            nodes = np.flatnonzero(loads)
            loads[nodes] *= self.read(source, nodes)
        else:
            loads *= source.constant
        for at, rate in self.box.wells:
            with about("a well"):
                nodes, weights = self.weights_at(at, 2)
            loads[nodes] += rate.part(factor).value * weights
        return loads

    def _fixed_heads(self, factor: Factor | None) -> Floats:
        heads, layers = np.zeros(self.size), {side: self.layer(side)[0] for side in self.box.heads}
        values = {k: self.read(self.box.heads[k].part(factor), x) for k, x in layers.items()}
        for side, nodes in layers.items():
            heads[nodes] += values[side]
        heads /= np.maximum(self.fixed, 1)
        close = 1e-9 * np.abs(heads).max()
        if any((np.abs(heads[x] - values[side]) > close).any() for side, x in layers.items()):
            self.warn(HEADS_CLASH)
        return heads

    def _wetted(self, side: Side) -> tuple[Ints, Floats]:
        """Return those of a side's ghost nodes that stand for some area, and their areas."""
        nodes, areas = self.layer(side)
        return nodes[areas > 0], areas[areas > 0]

    def _vertex_tables(self, finest: tuple[int, ...]) -> list[tuple[tuple, tuple]]:
        """Return the tables from which `_conductances` computes the links along each axis.

        A table has, for each of three axes, the offsets of the links' vertices in the finest grid,
        and their factors of area over length.
        """
        tables = []
        for along in range(len(self.axes)):
            offsets, factors = [np.zeros((2, 1), np.int64)] * 3, [np.ones(1)] * 3
            for i, axis in enumerate(self.axes):
                step = finest[i] // axis.cells * math.prod(n + 1 for n in finest[i + 1 :])
                place = i - len(self.axes)
                offsets[place] = step * axis.vertices(of_links=i == along)
                factors[place] = self._inverse_lengths(axis, i) if i == along else axis.widths
            tables.append((tuple(offsets), tuple(factors)))
        return tables

    def _inverse_lengths(self, axis: Axis, number: int) -> Floats:
        lengths = np.append(np.diff(axis.places), 0)
        for end in (0, 1):
            lengths[-2 * end] *= axis.fixed[end] or Side(number, end) in self.box.leaks
        return np.divide(
            self._factors[number], lengths, out=np.zeros_like(lengths), where=lengths > 0
        )


@kernel
def _conductances(offsets: tuple, factors: tuple, roots: Floats, links: Floats, start: int) -> None:
    (x, y, z), (along_x, along_y, along_z) = offsets, factors
    for pack in range(len(roots)):
        values, out, place = roots[pack], links[pack], start
        for i in range(len(along_x)):
            for j in range(len(along_y)):
                a, b = x[0, i] + y[0, j], x[0, i] + y[1, j]
                c, d = x[1, i] + y[0, j], x[1, i] + y[1, j]
                for k in range(len(along_z)):
                    near, far = z[0, k], z[1, k]
                    product = load(values, a + near) * load(values, a + far)
                    product *= load(values, b + near) * load(values, b + far)
                    product *= load(values, c + near) * load(values, c + far)
                    product *= load(values, d + near) * load(values, d + far)
                    store(out, place + k, product * (along_x[i] * along_y[j] * along_z[k]))
                place += len(along_z)
