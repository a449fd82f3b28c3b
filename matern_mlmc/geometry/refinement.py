"""Uniform refinement, which gives nested meshes."""

import itertools
from dataclasses import replace

import numpy as np

from matern_mlmc.geometry.mesh import DomainMesh, Mesh, by_first_appearance, label_facets
from matern_mlmc.support.arrays import Ints

# A simplex's children, by its vertices and then its edges in the order (01, 02, ..., 12, ...).
_CHILDREN = {
    1: [[0]],
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    4: [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]],
}
# A tetrahedron also leaves an octahedron: each of its diagonals, and the ring of nodes around it.
_OCTAHEDRA = [((4, 9), [5, 6, 8, 7]), ((5, 8), [4, 6, 9, 7]), ((6, 7), [4, 5, 9, 8])]


def refine(mesh: Mesh) -> Mesh:
    """Halve every edge. The children of cell c are the cells from 2^d c on.

    Nodes are numbered as they first appear, so a mesh's first cells refine as they would alone.
    """
    return _refine(mesh)[0]


def refine_domain(mesh: DomainMesh) -> DomainMesh:
    fine, parents = _refine(mesh)
    keys = parents[:, 0] * len(mesh.points) + parents[:, 1]
    order = np.argsort(keys)

    def split(facets: Ints) -> Ints:
        ends = _node_parents(facets)
        wanted = ends[..., 0] * len(mesh.points) + ends[..., 1]
        nodes = order[np.searchsorted(keys, wanted, sorter=order)].astype(np.int32)
        return nodes[:, _CHILDREN[mesh.dimension]].reshape(-1, mesh.dimension)

    children = np.arange(len(fine.cells), dtype=np.int32).reshape(len(mesh.cells), -1)
    return replace(
        mesh,
        points=fine.points,
        cells=fine.cells,
        boundaries=tuple(replace(g, members=split(g.members)) for g in mesh.boundaries),
        regions=tuple(replace(g, members=children[g.members].ravel()) for g in mesh.regions),
    )


def _node_parents(simplices: Ints) -> Ints:
    """Return the two parent nodes of each vertex and edge midpoint of each simplex."""
    corners = range(simplices.shape[1])
    pairs = [*((i, i) for i in corners), *itertools.combinations(corners, 2)]
    return np.sort(simplices[:, pairs], axis=2).astype(np.int64)


def _refine(mesh: Mesh) -> tuple[Mesh, Ints]:
    ends = _node_parents(mesh.cells)
    nodes = by_first_appearance(label_facets(ends.reshape(-1, 2))).reshape(len(ends), -1)
    parents = np.empty((nodes.max() + 1, 2), np.int64)
    parents[nodes] = ends
    points = mesh.points[parents].mean(axis=1)
    cells = nodes[:, _CHILDREN[mesh.dimension + 1]]
    if mesh.dimension == 3:  # the shortest diagonal keeps the cells' shapes from degrading
        lengths = [
            np.linalg.norm(points[nodes[:, a]] - points[nodes[:, b]], axis=1)
            for (a, b), _ in _OCTAHEDRA
        ]
        cuts = np.array([[[*d, r[i - 1], r[i]] for i in range(4)] for d, r in _OCTAHEDRA])
        inner = nodes[np.arange(len(nodes))[:, None, None], cuts[np.argmin(lengths, axis=0)]]
        cells = np.concatenate([cells, inner], axis=1)
    return Mesh(points, cells.reshape(-1, mesh.dimension + 1)), parents
