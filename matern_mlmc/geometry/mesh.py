"""Simplex meshes as plain arrays."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from matern_mlmc import cache
from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.errors import unknown


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles in 2D or tetrahedra in 3D, in either orientation."""

    points: Floats  # (nodes, dimension)
    cells: Ints  # (cells, dimension + 1)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @cached_property
    def digest(self) -> str:
        return cache.digest(self.points, self.cells)

    @cached_property
    def signed_volumes(self) -> Floats:
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        return np.linalg.det(edges) / math.factorial(self.dimension)

    @property
    def volumes(self) -> Floats:
        return np.abs(self.signed_volumes)

    def centroids(self) -> Floats:
        return sum(self.points[corner] for corner in self.cells.T) / np.float64(self.dimension + 1)

    def spatial_order(self) -> Ints:
        """The cells in an order in which any run of them is a compact patch."""
        return cKDTree(self.centroids(), leafsize=1, compact_nodes=True).indices.astype(np.int32)

    @cached_property
    def outline(self) -> Ints:
        """The facets on the boundary. Each forms a positive simplex with a point just inside."""
        corners = self.dimension + 1
        others = np.array([np.delete(np.arange(corners), corner) for corner in range(corners)])
        facets = self.cells[:, others].reshape(-1, self.dimension)
        labels = label_facets(facets)
        single = np.flatnonzero(np.bincount(labels)[labels] == 1)
        cell, opposite = np.divmod(single, corners)
        result = facets[single]
        flipped = (self.signed_volumes[cell] < 0) != (opposite % 2 == 1)
        result[flipped] = result[flipped][:, [1, 0, *range(2, self.dimension)]]
        return result

    def facet_areas(self, facets: Ints) -> Floats:
        edges = self.points[facets[:, 1:]] - self.points[facets[:, :1]]
        gram = np.linalg.det(edges @ edges.transpose(0, 2, 1))
        return np.sqrt(np.abs(gram)) / math.factorial(self.dimension - 1)

    def locate(self, point: Floats) -> tuple[int, Floats]:
        """The cell that holds `point`, or comes nearest to, and its barycentric coordinates there.

        The point is outside the mesh if one of these is negative.
        """
        best = (-math.inf, 0, np.empty(0))
        for chunk in itertools.batched(range(len(self.cells)), 1 << 16):
            corners = self.points[self.cells[chunk[0] : chunk[-1] + 1]]
            edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
            rest = np.linalg.solve(edges, (point - corners[:, 0])[..., None])[..., 0]
            coordinates = np.column_stack([1 - rest.sum(axis=1), rest])
            depth = coordinates.min(axis=1)
            cell = int(depth.argmax())
            if depth[cell] > best[0]:
                best = (depth[cell], chunk[cell], coordinates[cell])
        return best[1:]


def label_facets(facets: Ints) -> Ints:
    """Number the facets from 0 so that those with the same nodes, in any order, share a number."""
    nodes = np.sort(facets, axis=1).astype(np.int64)
    labels = nodes[:, 0]
    for column in nodes.T[1:]:
        labels = np.unique(labels * (column.max(initial=0) + 1) + column, return_inverse=True)[1]
    return labels


@dataclass(frozen=True, eq=False)
class Group:
    """A physical group: the facets of a boundary (as nodes), or the cells of a region."""

    number: int
    name: str  # empty if it has none
    members: Ints

    @property
    def label(self) -> str:
        return self.name or str(self.number)


@dataclass(frozen=True, eq=False)
class DomainMesh(Mesh):
    """A mesh of the physical domain, in the user's coordinates, with its physical groups."""

    boundaries: tuple[Group, ...]
    regions: tuple[Group, ...]

    def boundary(self, key: str | int) -> Ints:
        """The facets of the boundary with this name or number."""
        return _members("boundary", self.boundaries, key)

    def region(self, key: str | int) -> Ints:
        """The cells of the region with this name or number."""
        return _members("region", self.regions, key)

    def to_entry(self) -> cache.Entry:
        entry: cache.Entry = {"points": self.points, "cells": self.cells}
        for kind, groups in [("boundary", self.boundaries), ("region", self.regions)]:
            entry[f"{kind}_numbers"] = np.array([group.number for group in groups], dtype=int)
            entry[f"{kind}_names"] = np.array([group.name for group in groups], dtype=str)
            entry |= {f"{kind}_{group.number}": group.members for group in groups}
        return entry

    @classmethod
    def from_entry(cls, entry: cache.Entry) -> "DomainMesh":
        def groups(kind: str) -> tuple[Group, ...]:
            pairs = zip(entry[f"{kind}_numbers"], entry[f"{kind}_names"], strict=True)
            return tuple(Group(int(n), str(name), entry[f"{kind}_{n}"]) for n, name in pairs)

        return cls(entry["points"], entry["cells"], groups("boundary"), groups("region"))


def _members(kind: str, groups: Sequence[Group], key: str | int) -> Ints:
    found = [group.members for group in groups if group.name and group.name == key]
    found = found or [group.members for group in groups if str(group.number) == str(key)]
    if not found:
        raise unknown(kind, key, [group.label for group in groups])
    return found[0]


def tidy(mesh: DomainMesh) -> DomainMesh:
    """Drop unused nodes, and renumber so that neighbours in space are neighbours in memory."""
    order = mesh.spatial_order()
    cells = mesh.cells[order]
    used, first = np.unique(cells, return_index=True)
    used = used[np.argsort(first)]
    node_number = np.full(len(mesh.points), -1, dtype=np.int32)
    node_number[used] = np.arange(len(used))
    cell_number = np.argsort(order).astype(np.int32)
    return DomainMesh(
        mesh.points[used],
        node_number[cells],
        tuple(Group(g.number, g.name, node_number[g.members]) for g in mesh.boundaries),
        tuple(Group(g.number, g.name, np.sort(cell_number[g.members])) for g in mesh.regions),
    )
