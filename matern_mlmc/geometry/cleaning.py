"""Turns a mesh as it was saved into a clean one.

The result does not depend on the file's order of nodes or cells, nor on the cells' orientation.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.errors import InputError
from matern_mlmc.geometry.elements import SHAPES, Elements, GroupKey, simplices
from matern_mlmc.geometry.mesh import NO_NUMBER, DomainMesh, Group, Mesh, tidy, with_sides
from matern_mlmc.geometry.validation import flatten, validate

_SAME_NODE = 1e-10  # of the mesh's extent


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
    points, number = _merge_nodes(points, used, dimension, warn)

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
    mesh = Mesh(points, cells)
    boundaries = []
    for each, d in zip(elements, dimensions, strict=True):
        if each.shape == "nodes":
            boundaries.append(
                (each, mesh.outline[np.isin(mesh.outline, number[each.nodes]).all(1)])
            )
        elif d == dimension - 1 and each.groups:
            boundaries.append((each, split(each)))
    result = DomainMesh(points, cells, _groups(boundaries), _groups(list(regions)))
    validate(result)
    _require_facets(result)
    return with_sides(tidy(result))


def _corners(elements: Elements) -> Ints:
    return elements.nodes[:, : SHAPES[elements.shape][1]]


def _merge_nodes(
    points: Floats, used: Ints, dimension: int, warn: Callable[[str], None]
) -> tuple[Floats, Ints]:
    """The distinct used points in order of their coordinates, and each old node's number or −1."""
    if not np.isfinite(points[used]).all():
        raise InputError("a node's coordinate is not finite")
    flatten(points[used], dimension)
    distinct, exact = np.unique(points[used, :dimension] + 0.0, axis=0, return_inverse=True)
    reach = _SAME_NODE * np.ptp(distinct, axis=0).max() + 4 * np.spacing(np.abs(distinct).max())
    pairs = cKDTree(distinct).query_pairs(reach, output_type="ndarray")
    graph = sp.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(distinct),) * 2)
    _, first, near = np.unique(connected_components(graph, directed=False)[1], True, True)
    if len(first) < len(used):
        warn(f"{len(used) - len(first):,} duplicate node(s) are merged, which closes any slit.")
    # Facets may be drawn on copies of the cells' nodes.
    number = np.full(len(points), -1)
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    distances, nearest = cKDTree(distinct[first]).query(points[finite, :dimension])
    number[finite] = np.where(distances <= reach, nearest, -1)
    number[used] = near[exact.ravel()]
    return distinct[first], number


def _groups(parts: Sequence[tuple[Elements, Ints]]) -> tuple[Group, ...]:
    members: dict[GroupKey, list[Ints]] = {}
    for elements, items in parts:
        for key in elements.groups if len(items) else ():
            members.setdefault(key, []).append(np.sort(items, axis=1) if items.ndim > 1 else items)
    return tuple(
        Group(NO_NUMBER if n is None else n, name, np.unique(np.concatenate(items), axis=0))
        for (n, name), items in members.items()
    )


def _require_facets(mesh: DomainMesh) -> None:
    for group in mesh.boundaries:
        if not mesh.has_facets(group.members).all():
            raise InputError(f"the boundary {group.label!r} cuts across cells")
