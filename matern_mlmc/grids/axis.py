"""One direction of a grid. All that acts on a grid is a product of such directions' matrices."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from matern_mlmc.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Axis:
    """Places nodes at cell centres or at vertices, from 0 to `length`, with two ghost nodes.

    Ghosts lie on the ends. At an end whose head is `fixed`, the last vertex is the ghost.
    """

    length: float
    cells: int
    centred: bool
    fixed: tuple[bool, bool]
    anisotropy: float = 1.0  # the factor on the conductivity along it

    @cached_property
    def places(self) -> Floats:
        vertices = np.linspace(0, self.length, self.cells + 1)
        inner = vertices[int(self.fixed[0]) : self.cells + 1 - self.fixed[1]]
        if self.centred:
            inner = (vertices[1:] + vertices[:-1]) / 2
        return np.concatenate([[0.0], inner, [self.length]])

    @property
    def size(self) -> int:
        return len(self.places)

    @cached_property
    def edges(self) -> Floats:
        """Return the ends of the nodes' control volumes. Only a ghost that is a vertex has one."""
        inner = (self.places[1:] + self.places[:-1]) / 2
        if self.centred:
            inner[[0, -1]] = 0, self.length
        return np.concatenate([[0.0], inner, [self.length]])

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @property
    def with_heads(self) -> slice:
        """Return the nodes that hold the solution: all but the ghosts of non-fixed ends."""
        return slice(1 - self.fixed[0], self.size - 1 + self.fixed[1])

    def vertices(self, *, of_links: bool) -> Ints:
        """Return, as two rows, the first and last vertex of each node's extent or onward link."""
        first = np.arange(self.size) - (not self.fixed[0] if not self.centred else not of_links)
        return np.clip([first, first + (of_links != self.centred)], 0, self.cells)

    def coarser(self) -> "Axis | None":
        """Return the axis with half the cells, or None if this one has a single unknown."""
        if self.size == 3:
            return None
        half = self.cells // 2
        return replace(self, cells=half) if half else replace(self, centred=True)

    def interpolation(self, targets: Floats, order: int) -> sp.csr_array:
        """Return the matrix that interpolates to `targets` from the nearest `order` nodes."""
        nodes = self.places[self.with_heads]
        order = min(order, len(nodes))
        first = np.clip(np.searchsorted(nodes, targets) - order // 2, 0, len(nodes) - order)
        columns = first[:, None] + np.arange(order)
        near, weights = nodes[columns], np.ones(columns.shape)
        for i, j in np.argwhere(~np.eye(order, dtype=bool)):
            weights[:, i] *= (targets - near[:, j]) / (near[:, i] - near[:, j])
        entries = np.arange(len(targets)).repeat(order), columns.ravel() + self.with_heads.start
        return _pruned(sp.coo_array((weights.ravel(), entries), shape=(len(targets), self.size)))

    def integration(self, start: float, end: float) -> Floats:
        """Return the nodal weights that integrate the linear interpolant over an interval."""
        cuts = np.unique(np.clip(self.places, start, end))
        return np.diff(cuts) @ self.interpolation((cuts[1:] + cuts[:-1]) / 2, 2)

    def prolongation(self, fine: "Axis") -> sp.csr_array:
        """Return the matrix that interpolates a multigrid correction to the `fine` axis.

        The correction is zero on the ghosts, and constant towards an end whose head is not fixed.
        """
        targets = np.clip(fine.places, *self.places[self.with_heads][[0, -1]])
        return _pruned(_unknowns(fine) @ self.interpolation(targets, 2) @ _unknowns(self))

    def in_series(self, fine: "Axis") -> sp.csr_array:
        """Return the share of each fine link's resistance that lies in each link of this axis."""
        shares = _shares(self.places, fine.places).tolil()
        shares[0, 0] = shares[-1, -1] = 1  # a leak has a resistance, though no length
        shares.resize(self.size, fine.size)
        return _pruned(shares)

    def in_parallel(self, fine: "Axis") -> sp.csr_array:
        """Return the share of each fine node's width that lies in each node of this axis."""
        return _shares(self.edges, fine.edges)


def _unknowns(axis: Axis) -> sp.dia_array:
    return sp.diags_array(np.pad(np.ones(axis.size - 2), 1))


def _shares(coarse: Floats, fine: Floats) -> sp.csr_array:
    """Return the share of each interval of `fine` points that lies in each of `coarse` ones."""
    cuts = np.union1d(coarse, fine)
    rows, columns = (np.searchsorted(each, cuts[:-1], side="right") - 1 for each in (coarse, fine))
    shares = np.diff(cuts) / np.diff(fine)[columns]
    return _pruned(sp.coo_array((shares, (rows, columns)), shape=(len(coarse) - 1, len(fine) - 1)))


def _pruned(matrix: sp.sparray) -> sp.csr_array:
    matrix = sp.csr_array(matrix)
    matrix.data[np.abs(matrix.data) < 1e-9] = 0  # where places agree but for rounding
    matrix.eliminate_zeros()
    return matrix
