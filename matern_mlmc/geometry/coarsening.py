"""Coarsens a mesh by collapsing edges, and keeps its groups and sharp features.

It need only resemble the original: in a telescoping sum, a coarse level's errors cancel.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from matern_mlmc.batched.lanes import kernel
from matern_mlmc.geometry.mesh import DomainMesh, Mesh, label_facets, stars, tidy
from matern_mlmc.support.arrays import Floats, Ints

_SHORT, _LONG = 1.65, 3.2  # edges to remove, and not to create, in units of the original local size
_TURN = math.cos(math.radians(15))  # the most that one collapse may turn a boundary facet
_STRETCH = 0.1  # the most that it may change the boundary's area around the node, as a share
_POOR = (0.0, 0.0, 0.45, 0.25)  # by dimension: no collapse lowers a cell's quality below this
_ROUNDS = 30


def coarsen(mesh: DomainMesh) -> DomainMesh:
    """Return a mesh with cells about twice as large, wherever the boundaries allow."""
    facets, kinds, memberships = _features(mesh)
    cells, sizes = mesh.cells.astype(np.int32), _local_sizes(mesh)
    cell_origins, facet_origins = np.arange(len(cells)), np.arange(len(facets))
    for _ in range(_ROUNDS):
        nodes = len(mesh.points)
        features = facets, *stars(facets, nodes), kinds[facet_origins]
        target = _collapses(mesh.points, sizes, (cells, *stars(cells, nodes)), features)
        if (target == np.arange(nodes)).all():
            break
        cells, cell_origins = _surviving(target[cells], cell_origins)
        facets, facet_origins = _surviving(target[facets], facet_origins)
    boundaries = tuple(
        replace(g, members=facets[member[facet_origins]])
        for g, member in zip(mesh.boundaries, memberships, strict=True)
    )
    regions = tuple(
        replace(g, members=np.flatnonzero(np.isin(cell_origins, g.members))) for g in mesh.regions
    )
    return tidy(replace(mesh, cells=cells, boundaries=boundaries, regions=regions))


def _surviving(simplices: Ints, origins: Ints) -> tuple[Ints, Ints]:
    whole = (np.diff(np.sort(simplices, axis=1), axis=1) > 0).all(axis=1)
    return simplices[whole], origins[whole]


def _local_sizes(mesh: Mesh) -> Floats:
    """Return the mean length of the edges at each node."""
    ends = mesh.cells[:, list(itertools.combinations(range(mesh.dimension + 1), 2))].reshape(-1, 2)
    lengths = np.linalg.norm(mesh.points[ends[:, 0]] - mesh.points[ends[:, 1]], axis=1)
    return np.bincount(ends.ravel(), lengths.repeat(2)) / np.bincount(ends.ravel())


def _features(mesh: DomainMesh) -> tuple[Ints, Ints, list[np.ndarray]]:
    """Return the facets to preserve, their kinds, and a mask of them for each boundary.

    They are the facets of the boundaries, and of the outlines of the domain and its regions. Two
    facets are of one kind if they belong to the same of these sets.
    """
    outlines = [Mesh(mesh.points, mesh.cells[g.members]).outline for g in mesh.regions]
    sets = [*(g.members for g in mesh.boundaries), *outlines, mesh.outline]
    facets = np.concatenate(sets).astype(np.int32)
    _, first, labels = np.unique(label_facets(facets), return_index=True, return_inverse=True)
    owners = np.repeat(np.arange(len(sets)), [len(each) for each in sets])
    member = sp.coo_array((np.ones(len(labels), bool), (owners, labels))).toarray()
    kinds = np.unique(member, axis=1, return_inverse=True)[1].ravel()
    return facets[first], kinds, list(member[: len(mesh.boundaries)])


@kernel
def _collapses(
    points: Floats,
    sizes: Floats,
    cells: tuple[Ints, Ints, Ints],
    features: tuple[Ints, Ints, Ints, Ints],
) -> Ints:
    """Return the node that each node moves to. No two nodes of a cell move in one round."""
    nodes, starts, around = cells
    target = np.arange(len(points)).astype(np.int32)
    locked = np.zeros(len(points), np.bool_)
    for node in range(len(points)):
        star = nodes[around[starts[node] : starts[node + 1]]]
        if locked[node] or len(star) == 0:
            continue
        neighbours, best = np.unique(star), 0.0
        for other in neighbours:
            if other == node or _span(points, sizes, node, other) > _SHORT:
                continue
            longest = max([_span(points, sizes, other, each) for each in neighbours])
            if longest < _LONG and _keeps_features(points, features, node, other):
                quality = _quality_after(points, star, node, other)
                if quality > best:
                    best, target[node] = quality, other
        if best > 0:
            for each in neighbours:
                locked[each] = True
    return target


@kernel
def _span(points: Floats, sizes: Floats, a: int, b: int) -> float:
    return 2 * math.sqrt(_squared_distance(points, a, b)) / (sizes[a] + sizes[b])


@kernel
def _squared_distance(points: Floats, a: int, b: int) -> float:
    total = 0.0
    for axis in range(points.shape[1]):
        total += (points[a, axis] - points[b, axis]) ** 2
    return total


@kernel
def _quality_after(points: Floats, star: Ints, node: int, other: int) -> float:
    """Return the worst quality of the cells around `node` once it has moved to `other`.

    The result is 0 if the move folds or spoils a cell.
    """
    before = after = 1.0
    surviving = 0
    for cell in star:
        old = _quality(points, cell, node, node)
        before = min(before, abs(old))
        if other not in cell:
            after = min(after, _quality(points, cell, node, other) * np.sign(old))
            surviving += 1
    return after if surviving and after >= min(0.9 * before, _POOR[points.shape[1]]) else 0.0


@kernel
def _quality(points: Floats, cell: Ints, node: int, other: int) -> float:
    """Return a cell's quality with `node` moved to `other`.

    The quality is the signed volume over that of a regular simplex with the same mean square edge.
    """
    dimension, squares, volume = len(cell) - 1, 0.0, 0.0
    for i in range(len(cell)):
        for j in range(i):
            a, b = other if cell[i] == node else cell[i], other if cell[j] == node else cell[j]
            squares += _squared_distance(points, a, b)
    normal = _normal(points, cell[1:], node, other)
    a, b = other if cell[0] == node else cell[0], other if cell[1] == node else cell[1]
    for axis in range(dimension):
        volume += normal[axis] * (points[a, axis] - points[b, axis])
    mean_square = 2 * squares / (dimension * (dimension + 1))
    return volume / math.sqrt((dimension + 1) * (mean_square / 2) ** dimension)


@kernel
def _normal(points: Floats, facet: Ints, node: int, other: int) -> tuple[float, float, float]:
    """Return a facet's normal, in proportion to its area, with `node` moved to `other`."""
    if len(facet) == 1:
        return 1.0, 0.0, 0.0
    a, b = other if facet[0] == node else facet[0], other if facet[1] == node else facet[1]
    ux, uy = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1]
    if len(facet) == 2:
        return uy, -ux, 0.0
    c = other if facet[2] == node else facet[2]
    uz, vz = points[b, 2] - points[a, 2], points[c, 2] - points[a, 2]
    vx, vy = points[c, 0] - points[a, 0], points[c, 1] - points[a, 1]
    return uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx


@kernel
def _keeps_features(
    points: Floats, features: tuple[Ints, Ints, Ints, Ints], node: int, other: int
) -> bool:
    """Return whether moving `node` to `other` preserves the boundaries and interfaces.

    The edge must lie within each kind of facet at `node`, and the facets must barely change.
    """
    facets, starts, around, kinds = features
    star = around[starts[node] : starts[node + 1]]
    for each in star:
        along, before, after = False, 0.0, 0.0
        for facet in star:
            if kinds[facet] != kinds[each]:
                continue
            x, y, z = _normal(points, facets[facet], node, node)
            old = math.sqrt(x * x + y * y + z * z)
            before += old
            if other in facets[facet]:
                along = True
                continue
            u, v, w = _normal(points, facets[facet], node, other)
            new = math.sqrt(u * u + v * v + w * w)
            after += new
            if x * u + y * v + z * w <= _TURN * old * new:
                return False
        if not along or abs(after - before) > _STRETCH * before:
            return False
    return True
