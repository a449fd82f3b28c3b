"""Checks that a mesh can be computed on, with messages in the user's terms."""

import itertools
from collections.abc import Callable

import numpy as np
import scipy  # which loads scipy.spatial only if it is used
import scipy.sparse as sp

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.mesh import Mesh, label_facets
from matern_mlmc.support.arrays import Floats, Ints

_PAIRS = 1 << 14  # cells whose neighbourhoods are searched at once


def validate(mesh: Mesh, *, is_split: bool = False) -> None:
    """A mesh that `is_split` from a valid one can only have cells that are flat or folded."""
    extent = np.ptp(mesh.points, axis=0).max()
    if not 1e-30 < extent < 1e30:
        raise InputError(f"it is {extent:.2g} across; choose a unit nearer to its size")
    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    flat = mesh.volumes <= 1e-14 * np.abs(edges).max(axis=(1, 2)) ** mesh.dimension
    if flat.any():
        place = mesh.where(mesh.centroids()[flat][0])
        raise InputError(
            f"it has a cell of no volume at {place}. Are two points near there the same?"
        )
    _require_no_folds(mesh)
    if not is_split:
        _require_no_overlap(mesh)
        _require_joined(mesh)


def _require_no_folds(mesh: Mesh) -> None:
    """Raise `InputError` if a facet has more than one cell on the same side."""
    corners = mesh.dimension + 1
    ordered = Mesh(mesh.points, np.sort(mesh.cells, axis=1))
    sides = (ordered.signed_volumes[:, None] > 0) != (np.arange(corners) % 2 == 1)
    keys = 2 * label_facets(ordered.facets()) + sides.ravel()
    for place in np.flatnonzero(np.bincount(keys)[keys] > 1)[:1]:
        raise _overlap(mesh, ordered.centroids()[place // corners])


def _overlap(mesh: Mesh, point: Floats) -> InputError:
    return InputError(
        f"two of its parts overlap at {mesh.where(point)}. Cut the inner one out of the other, as "
        "in Plane Surface(1) = {1, 2}, or join them with BooleanFragments"
    )


def _require_no_overlap(mesh: Mesh) -> None:
    """Raise `InputError` if parts of the mesh overlap.

    Where they do, a cell at the outline of one part has points inside a cell of the other.
    """
    corners = mesh.dimension + 1
    rim = np.flatnonzero(np.isin(mesh.cells, mesh.outline).sum(axis=1) >= mesh.dimension)
    shares = np.vstack([np.full(corners, 1 / corners), 0.9 * np.eye(corners) + 0.1 / corners])
    probes = (shares @ mesh.points[mesh.cells[rim]]).reshape(-1, mesh.dimension)
    tree, centres = scipy.spatial.cKDTree(probes), mesh.centroids()
    spokes = (np.linalg.norm(mesh.points[nodes] - centres, axis=1) for nodes in mesh.cells.T)
    radii = np.maximum.reduce([*spokes])
    near = np.flatnonzero(tree.query(centres, distance_upper_bound=radii.max())[0] < radii)
    for some in np.array_split(near, len(near) // _PAIRS + 1):
        lists = tree.query_ball_point(centres[some], radii[some], return_sorted=False)
        counts = np.fromiter(map(len, lists), int)
        found = np.fromiter(itertools.chain.from_iterable(lists), int)
        origins = mesh.points[mesh.cells[some, 0]]
        inverses = np.linalg.inv(mesh.points[mesh.cells[some, 1:]] - origins[:, None])
        offsets = probes[found] - origins.repeat(counts, axis=0)
        rest = np.einsum("pi,pij->pj", offsets, inverses.repeat(counts, axis=0))
        inside = (rest.min(axis=1) > 1e-6) & (rest.sum(axis=1) < 1 - 1e-6)
        for probe in found[inside & (some.repeat(counts) != rim[found // len(shares)])][:1]:
            raise _overlap(mesh, probes[probe])


def _require_joined(mesh: Mesh) -> None:
    """Raise `InputError` if two facets of the outline touch, making an unintended wall."""
    corners = mesh.points[mesh.outline]
    middles = corners.mean(axis=1)
    for others in scipy.spatial.cKDTree(middles).query(middles, k=min(8, len(middles)))[1].T:
        edges = corners[others, 1:] - corners[others, :1]
        offsets = (middles - corners[others, 0])[..., None]
        shares = np.linalg.solve(edges @ edges.mT, edges @ offsets)
        gaps = np.abs(offsets - edges.mT @ shares).max(axis=(1, 2))
        touching = gaps <= 1e-7 * np.abs(edges).max(axis=(1, 2), initial=0)
        touching &= (shares >= -1e-9).all(axis=(1, 2)) & (shares.sum(axis=(1, 2)) <= 1 + 1e-9)
        for facet in np.flatnonzero(touching & (others != np.arange(len(others))))[:1]:
            raise InputError(
                f"two of its parts touch at {mesh.where(middles[facet])} without being joined. "
                "Their meshes must match there; in Gmsh, use BooleanFragments or Coherence"
            )


def pinches(mesh: Mesh) -> Ints:
    """Return the nodes where the outline touches itself: cells meet only in a node or edge."""
    if (width := mesh.dimension) == 1:
        return np.empty(0, int)
    # Around any other node, the outline's facets form one fan. Two of them share each ridge.
    places = np.arange(mesh.outline.size).reshape(-1, width)
    ridges = places[:, [*itertools.combinations(range(width), width - 1)]].reshape(-1, width - 1)
    nodes = mesh.outline.ravel()
    ridges = np.take_along_axis(ridges, np.argsort(nodes[ridges], axis=1), axis=1)
    labels = label_facets(nodes[ridges])
    crowded = nodes[ridges[np.bincount(labels)[labels] > 2]]
    order = np.argsort(labels, kind="stable")
    same = np.flatnonzero(np.diff(labels[order]) == 0)
    links = ridges[order[same]].ravel(), ridges[order[same + 1]].ravel()
    graph = sp.coo_array((np.ones(len(links[0])), links), shape=(len(nodes),) * 2)
    fans = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    centres = nodes[np.unique(fans, return_index=True)[1]]
    return np.union1d(crowded, np.flatnonzero(np.bincount(centres) > 1))


def describe_pinch(mesh: Mesh) -> str | None:
    for node in pinches(mesh)[:1]:
        return f"the outline touches itself at {mesh.where(mesh.points[node])}, a pinch point"
    return None


def warn_of_pinches(mesh: Mesh, warn: Callable[[str], None]) -> None:
    if pinch := describe_pinch(mesh):
        warn(
            f"{pinch.capitalize()}. Water leaks through it on every level, ever less on finer "
            "ones, and the error estimate misses most of that."
        )
