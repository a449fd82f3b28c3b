"""Chooses one side of a boundary that lies inside the domain, and keeps to it along its length."""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.mesh import Mesh, among, label_facets
from matern_mlmc.support.arrays import Floats, Ints, Mask

_TIE = 0.01  # components of a normal that are this alike count as equal, on every level


def cells_in(mesh: Mesh, facets: Ints, cells: Ints) -> tuple[Ints, Ints]:
    """Return, for each facet, the one of `cells` that has it and its local number in that cell."""
    part = Mesh(mesh.points, mesh.cells[cells])
    for facet in facets[~among(facets, part.outline)][:1]:
        place = mesh.where(mesh.points[facet].mean(axis=0))
        raise InputError(f"at {place}, it is on both sides of the boundary or on neither")
    own, sides = part.facet_cells(facets)
    return cells[own], sides


def cells_behind(mesh: Mesh, facets: Ints) -> tuple[Ints, Ints, bool]:
    """Return a cell behind each facet, the facet's local number, and whether sides are ambiguous.

    The cells' outward normals agree along each piece of the boundary. They point out of the domain
    where a piece lies partly on the outline, and else out of a closed piece. Across an open one
    they point, on the whole, up the axis that it is most nearly at right angles to.
    """
    cells, sides = mesh.facet_cells(facets)
    if (outer := among(facets, mesh.outline)).all():
        return cells, sides, False
    nodes = np.sort(facets, axis=1)
    near = np.flatnonzero(np.isin(mesh.cells, nodes).sum(axis=1) >= mesh.dimension)
    labels = label_facets(np.concatenate([nodes, Mesh(mesh.points, mesh.cells[near]).facets()]))
    which = np.full(labels.max() + 1, -1)
    which[labels[: len(nodes)]] = np.arange(len(nodes))
    places = np.flatnonzero(which[labels[len(nodes) :]] >= 0)
    facet, (cell, side) = which[labels[len(nodes) + places]], np.divmod(places, mesh.dimension + 1)
    outwards = mesh.points[nodes[facet, 0]] - mesh.points[mesh.cells[near[cell], side]]
    facing = np.sign(np.vecdot(outwards, _normals(mesh.points, nodes[facet])))
    # An inner facet has a cell that faces each way, and one of the outline only one.
    required = np.bincount(facet, facing, len(nodes)).astype(float)
    signs, branches = _orientations(mesh.points, nodes, required)
    behind = facing == signs[facet]
    cells[facet[behind]], sides[facet[behind]] = near[cell[behind]], side[behind]
    return cells, sides, branches or bool((signs != required)[outer].any())


def _normals(points: Floats, facets: Ints) -> Floats:
    """Return each facet's normal, oriented by its nodes' order and proportional to its area."""
    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    minors = [np.linalg.det(np.delete(edges, axis, axis=2)) for axis in range(points.shape[1])]
    return np.column_stack(minors) * (-1) ** np.arange(points.shape[1])


def _orientations(points: Floats, facets: Ints, required: Floats) -> tuple[Floats, bool]:
    """Return the signs that orient the facets' normals alike, and whether the boundary branches.

    Each facet's nodes are in ascending order. `required` is its sign, or 0 if either will do.
    """
    count, width = facets.shape
    if width == 1:
        return np.where(required, required, 1.0), False
    # Two facets agree if they run along their common ridge in opposite directions.
    ridges = [*itertools.combinations(range(width), width - 1)]
    labels = label_facets(facets[:, ridges].reshape(-1, width - 1))
    sharing = np.bincount(labels)[labels]
    pairs = np.flatnonzero(sharing == 2)
    first, second = pairs[np.argsort(labels[pairs], kind="stable")].reshape(-1, 2).T
    opposed = (first % width + second % width) % 2 == 0
    # Each facet is two nodes of a graph, one for each of its normals.
    starts = np.concatenate([2 * (first // width), 2 * (first // width) + 1])
    ends = np.concatenate([2 * (second // width) + opposed, 2 * (second // width) + ~opposed])
    graph = sp.coo_array((np.ones(len(starts)), (starts, ends)), shape=(2 * count,) * 2)
    own, reverse = connected_components(graph, directed=False)[1].reshape(-1, 2).T
    signs, pieces = np.where(own < reverse, 1.0, -1.0), np.minimum(own, reverse)
    is_closed = (sharing == 2).reshape(count, width).all(axis=1)
    for piece in np.unique(pieces):
        members = pieces == piece
        normals = signs[members, None] * _normals(points, facets[members])
        forced = np.sign(signs[members] @ required[members])
        signs[members] *= forced or _direction(
            points[facets[members, 0]], normals, is_closed[members]
        )
    return signs, bool((sharing > 2).any())


def _direction(corners: Floats, normals: Floats, is_closed: Mask) -> float:
    if is_closed.all():  # outward normals enclose a positive volume
        return np.sign(np.vecdot(corners - corners[0], normals).sum()) or 1.0
    total = normals.sum(axis=0)
    if np.abs(total).max() < _TIE * np.linalg.norm(normals, axis=1).sum():  # a tube
        return np.sign(np.vecdot(corners - corners.mean(axis=0), normals).sum()) or 1.0
    return np.sign(total[np.argmax(np.abs(total) >= (1 - _TIE) * np.abs(total).max())])
