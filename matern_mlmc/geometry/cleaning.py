"""Turns a mesh as it was saved into a clean one.

The result does not depend on the file's order of nodes or cells, nor on the cells' orientation.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.boundaries import attach_boundaries
from matern_mlmc.geometry.elements import SHAPES, Elements, GroupKey, simplices
from matern_mlmc.geometry.frame import Frame
from matern_mlmc.geometry.mesh import NO_NUMBER, DomainMesh, Group, Mesh, Unusable, tidy, with_sides
from matern_mlmc.geometry.validation import validate, warn_of_pinches
from matern_mlmc.support.arrays import Floats, Ints

_SAME_NODE = 1e-10  # nodes closer than this share of the mesh's extent are merged


def clean(points: Floats, elements: Sequence[Elements], warn: Callable[[str], None]) -> DomainMesh:
    elements = [each for each in elements if len(each.nodes)]
    dimensions = [SHAPES.get(each.shape, (0,))[0] for each in elements]
    dimension = max(dimensions, default=0)
    if dimension == 0:
        raise InputError("it has no cells")
    if any(each.nodes.min() < 0 or each.nodes.max() >= len(points) for each in elements):
        raise InputError("an element refers to a node that it does not have")
    bulk = [each for each, d in zip(elements, dimensions, strict=True) if d == dimension]
    if any(each.nodes.shape[1] > SHAPES[each.shape][1] for each in bulk):
        warn(
            "Its second-order cells are straightened: only their corners are used. If they were "
            "curved, the error estimate omits that change of the domain."
        )
    used = np.unique(np.concatenate([_corners(each).ravel() for each in bulk]))
    if not np.isfinite(points[used]).all():
        raise InputError("a node's coordinate is not finite")
    frame = Frame.holding(points[used], dimension)
    points, number = _merge_nodes(np.pad(points, [(0, 0), (0, 2)])[:, frame.axes], used, warn)

    def split(each: Elements) -> Ints:
        corners = number[_corners(each)]
        nodes = np.sort(simplices(each.shape, corners[(corners >= 0).all(axis=1)], points), axis=1)
        # Some programs write a triangle as a quadrilateral with a node twice.
        return nodes[(np.diff(nodes, axis=1) > 0).all(axis=1)]

    blocks = [split(each) for each in bulk]
    cells, place = np.unique(np.concatenate(blocks), axis=0, return_inverse=True)
    if not len(cells):
        raise InputError("all its cells have collapsed")
    regions = zip(bulk, np.split(place.ravel(), np.cumsum([*map(len, blocks)])[:-1]), strict=True)
    mesh = DomainMesh(points, cells, (), _groups(list(regions)), placement=frame)
    validate(mesh)
    boundaries, unusable = [], dict[tuple[GroupKey, int], Unusable]()
    for each, d in zip(elements, dimensions, strict=True):
        if d == dimension - 1 and each.shape != "nodes" and each.groups:
            boundaries.append((each, split(each)))
        elif d < dimension - 1 and each.shape != "nodes":
            unusable |= {(key, d): Unusable(*_numbered(key), d) for key in each.groups}
    drawn = {key for each, _ in boundaries for key in each.groups}
    for each in (x for x in elements if x.shape == "nodes" and not drawn.intersection(x.groups)):
        facets, fault = _between_nodes(mesh, number[each.nodes])
        boundaries.append((each, facets))
        for key in each.groups if fault else ():
            unusable[key, dimension - 1] = Unusable(*_numbered(key), dimension - 1, fault)
    mesh = replace(mesh, boundaries=_groups(boundaries), unusable=(*unusable.values(),))
    mesh = attach_boundaries(mesh, warn)
    mesh = tidy(replace(mesh, boundaries=tuple(g for g in mesh.boundaries if len(g.members))))
    warn_of_pinches(mesh, warn)
    return with_sides(mesh)


def _between_nodes(mesh: Mesh, nodes: Ints) -> tuple[Ints, str]:
    """Return the outline's facets between these nodes, and why they are unusable, or ""."""
    facets = mesh.outline[np.isin(mesh.outline, nodes).all(axis=1)]
    for stray in np.setdiff1d(np.intersect1d(nodes, mesh.cells), facets)[:1]:
        return facets, (
            f"is a set of nodes, and the one at {mesh.where(mesh.points[stray])} is on no face of "
            "the outline between them. Give the boundary as a set of line or face elements"
        )
    return facets, ""


def _corners(elements: Elements) -> Ints:
    return elements.nodes[:, : SHAPES[elements.shape][1]]


def _merge_nodes(points: Floats, used: Ints, warn: Callable[[str], None]) -> tuple[Floats, Ints]:
    """Return the distinct points, and each old node's new number (−1 if it is not finite).

    The `used` nodes come first, in order of their coordinates.
    """
    distinct, exact = np.unique(points[used] + 0.0, axis=0, return_inverse=True)
    reach = _SAME_NODE * np.ptp(distinct, axis=0).max() + 4 * np.spacing(np.abs(distinct).max())
    pairs = cKDTree(distinct).query_pairs(reach, output_type="ndarray")
    graph = sp.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(distinct),) * 2)
    _, first, near = np.unique(connected_components(graph, directed=False)[1], True, True)
    if len(first) < len(used):
        warn(f"{len(used) - len(first):,} duplicate node(s) are merged, which closes any slit.")
    # Facets may be drawn on copies of the cells' nodes.
    number = np.full(len(points), -1)
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    distances, nearest = cKDTree(distinct[first]).query(points[finite])
    apart = distances > reach
    number[finite] = np.where(apart, len(first) - 1 + np.cumsum(apart), nearest)
    number[used] = near[exact.ravel()]
    return np.concatenate([distinct[first], points[finite[apart]]]), number


def _numbered(key: GroupKey) -> tuple[int, str]:
    return NO_NUMBER if key[0] is None else key[0], key[1]


def _groups(parts: Sequence[tuple[Elements, Ints]]) -> tuple[Group, ...]:
    members: dict[GroupKey, list[Ints]] = {}
    aliases = {key: elements.aliases for elements, _ in parts for key in elements.groups}
    for elements, items in parts:
        for key in elements.groups if len(items) else ():
            members.setdefault(key, []).append(np.sort(items, axis=1) if items.ndim > 1 else items)
    return tuple(
        Group(*_numbered(key), np.unique(np.concatenate(items), axis=0), aliases[key])
        for key, items in members.items()
    )
