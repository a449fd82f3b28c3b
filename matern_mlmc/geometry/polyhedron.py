"""A domain with flat faces, as a mesh of it shows them: its edges, and its blocks over a plan.

Faces are the outline, the boundaries and the interfaces between regions.
"""

import itertools
from dataclasses import replace

import numpy as np
import scipy  # which loads scipy.sparse.csgraph only if it is used
import scipy.sparse as sp

from matern_mlmc.geometry.mesh import DomainMesh, Group, Mesh, among, label_facets
from matern_mlmc.support.arrays import Floats, Ints, Mask

PARALLEL = 1e-7  # the sine of an angle that counts as none
_PAIRS = 1 << 21  # of a point and a facet, that are tested at once


def normals_of(points: Floats, facets: Ints) -> Floats:
    """Return the facets' unit normals, each up to its sign."""
    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    if points.shape[1] == 2:
        vectors = edges[:, 0, ::-1] * [1, -1]
    else:
        vectors = np.cross(edges[:, 0], edges[:, 1])
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def facing(mesh: Mesh) -> tuple[Floats, Floats]:
    """Return the ascending shares of the outline that face some orthogonal ways, and the ways."""
    areas, normals = mesh.facet_areas(mesh.outline), normals_of(mesh.points, mesh.outline)
    return np.linalg.eigh(normals.T * areas @ normals / areas.sum())


def mean_chords(mesh: Mesh, ways: Floats) -> Floats:
    """Return the domain's mean thickness along each column of `ways`."""
    areas, normals = mesh.facet_areas(mesh.outline), normals_of(mesh.points, mesh.outline)
    return 2 * mesh.volumes.sum() / (areas @ np.abs(normals @ ways))


class Polyhedron:
    """The faces and edges of a domain in 2D or 3D.

    Attributes:
        faces: the mesh's facets that lie on a face.
        edges: the two ends of each straight edge, (edges, 2, dimension). In 2D, where the faces
            meet in points, both ends are the same.
        close: the distance within which two places are the same.
    """

    def __init__(self, mesh: DomainMesh) -> None:
        self.mesh, corners = mesh, mesh.dimension + 1
        self.close = 1e-9 * np.ptp(mesh.points, axis=0).max() + 1e-14 * np.abs(mesh.points).max()
        facets = mesh.facets()
        labels = label_facets(facets)
        in_regions = [np.isin(np.arange(len(mesh.cells)), x.members) for x in mesh.regions]
        zones = _kinds(in_regions, len(mesh.cells)).repeat(corners) + 1
        kinds = _kinds([among(facets, group.members) for group in mesh.boundaries], len(facets))
        named = among(facets, np.concatenate([facets[:0], *(x.members for x in mesh.boundaries)]))
        on_a_face = named | (np.bincount(labels, zones)[labels] != 2 * zones)
        # A face inside the domain is listed twice, once for the cell on each side.
        self._sides = np.flatnonzero(on_a_face)
        self._facets = facets[self._sides]
        once = np.unique(labels[self._sides], return_index=True)[1]
        self.faces = self._facets[once]
        self.edges = _edges(mesh.points, self.faces, kinds[self._sides][once])

    def blocks(self, points: Floats, plan: Mesh) -> tuple[Ints, Floats, Floats, Ints]:
        """Cut the domain into blocks over a plan in which no cell lies across an edge.

        `points` are the mesh's own in the plan's coordinates and a height. Return each block's cell
        of the plan, the planes of its floor and of its ceiling, and a cell of the mesh in its
        regions. A plane's height is its dot product with the plan's coordinates followed by 1.
        """
        sloping = np.abs(normals_of(points, self._facets)[:, -1]) > PARALLEL
        corners = points[self._facets[sloping]]
        cells, opposite = np.divmod(self._sides[sloping], self.mesh.dimension + 1)
        inverses = np.linalg.inv(_with_ones(corners[..., :-1]))
        planes = (inverses @ corners[..., -1:])[..., 0]
        apexes = points[self.mesh.cells[cells, opposite]]
        is_floor = apexes[:, -1] > np.vecdot(planes, _with_ones(apexes[:, :-1]))

        shares = np.sqrt([2.0, 3.0, 5.0])[: plan.dimension + 1]  # so as to be on no facet's edge
        probes = _with_ones(shares @ plan.points[plan.cells] / shares.sum())
        over, hit = _containing(probes, inverses, slack=0.0)
        order = np.lexsort((np.vecdot(planes[hit], probes[over]), over))
        over, hit = over[order], hit[order]
        floors, ceilings = hit[is_floor[hit]], hit[~is_floor[hit]]
        if not np.array_equal(over[is_floor[hit]], over[~is_floor[hit]]):
            return over[:0], planes[:0], planes[:0], cells[:0]
        return over[is_floor[hit]], planes[floors], planes[ceilings], cells[floors]

    def boundaries_of(self, mesh: Mesh) -> tuple[Group, ...]:
        """Return the domain's boundaries as facets of another mesh of it."""
        return tuple(
            replace(group, members=self._facets_on(group.members, mesh))
            for group in self.mesh.boundaries
        )

    def _facets_on(self, facets: Ints, mesh: Mesh) -> Ints:
        points, dimension = self.mesh.points, self.mesh.dimension
        found, normals = [np.empty((0, dimension), np.int32)], normals_of(points, facets)
        sides = np.array([*itertools.combinations(range(dimension + 1), dimension)])
        while len(facets):
            origin, normal = points[facets[0, 0]], normals[0]
            level = (np.abs((points[facets] - origin) @ normal) <= 10 * self.close).all(axis=1)
            level[0] = True
            corners, facets, normals = points[facets[level]], facets[~level], normals[~level]
            is_on = np.abs((mesh.points - origin) @ normal) <= 10 * self.close
            near = mesh.cells[is_on[mesh.cells[:, 0]] | is_on[mesh.cells[:, 1]]]
            near = near[is_on[near].sum(axis=1) >= dimension][:, sides].reshape(-1, dimension)
            near = near[is_on[near].all(axis=1)]
            kept = np.arange(dimension) != np.abs(normal).argmax()
            middles = _with_ones((mesh.points[near].mean(axis=1) - origin)[:, kept])
            inverses = np.linalg.inv(_with_ones((corners - origin)[..., kept]))
            found.append(near[np.unique(_containing(middles, inverses, slack=1e-9)[0])])
        members = np.concatenate(found)
        return members[np.unique(label_facets(members), return_index=True)[1]]


def _with_ones(points: Floats) -> Floats:
    return np.concatenate([points, np.ones((*points.shape[:-1], 1))], axis=-1)


def _containing(probes: Floats, inverses: Floats, slack: float) -> tuple[Ints, Ints]:
    """Return the pairs of a point and a simplex that holds it.

    `inverses` take a point's coordinates, followed by 1, to its barycentric ones.
    """
    pairs = [np.empty((0, 2), int)]
    step = _PAIRS // max(len(inverses), 1) + 1
    for start in range(0, len(probes), step):
        depths = (probes[start : start + step] @ each.T for each in inverses.transpose(2, 0, 1))
        pairs.append(np.argwhere(np.minimum.reduce([*depths]) >= -slack) + np.array([start, 0]))
    first, second = np.concatenate(pairs).T
    return first, second


def _kinds(masks: list[Mask], count: int) -> Ints:
    """Number some items so that those which are in the same masks share a number."""
    kinds = np.zeros(count, int)
    for mask in masks:
        kinds = np.unique(2 * kinds + mask, return_inverse=True)[1]
    return kinds


def _edges(points: Floats, facets: Ints, kinds: Ints) -> Floats:
    dimension = points.shape[1]
    ridges = _creases(facets, normals_of(points, facets), kinds)
    if dimension == 2:
        return points[ridges.repeat(2, axis=1)]
    # Join the ridges that go straight on through a node.
    vectors = np.diff(points[ridges], axis=1)[:, 0]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    is_end = np.isin(ridges, _creases(ridges, vectors, np.zeros(len(ridges), int)))
    links = np.nonzero(~is_end)[0], len(ridges) + ridges[~is_end]
    graph = sp.coo_array((np.ones(len(links[0])), links), shape=(len(ridges) + len(points),) * 2)
    lines = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    order = np.argsort(lines[np.nonzero(is_end)[0]], kind="stable")
    return points[ridges[is_end][order].reshape(-1, 2)]


def _creases(simplices: Ints, directions: Floats, kinds: Ints) -> Ints:
    """Return the simplices' sides, but for those between just two of one direction and kind."""
    width = simplices.shape[1]
    sides = simplices[:, [*itertools.combinations(range(width), width - 1)]].reshape(-1, width - 1)
    _, first, labels, counts = np.unique(
        label_facets(sides), return_index=True, return_inverse=True, return_counts=True
    )
    own, other = np.arange(len(sides)) // width, first[labels] // width
    along = np.vecdot(directions[own], directions[other])[:, None] * directions[other]
    turns = np.linalg.norm(directions[own] - along, axis=1) > PARALLEL
    differs = np.bincount(labels, turns | (kinds[own] != kinds[other])) > 0
    return sides[first[differs | (counts != 2)]]
