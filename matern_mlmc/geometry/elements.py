"""Elements as mesh files hold them, and their splitting into simplices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from matern_mlmc.support.arrays import Floats, Ints

# Each shape's dimension and corners. Corners come first, in the order that Gmsh and VTK share.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
GMSH_SHAPES = {15: "vertex", 1: "line", 2: "triangle", 3: "quad"}  # by first-order element type
GMSH_SHAPES |= {4: "tetra", 5: "hexahedron", 6: "wedge", 7: "pyramid"}
_FACES: dict[str, list[tuple[int, ...]]] = {
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 5, 6, 7),
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (3, 0, 4, 7),
    ],
}

type GroupKey = tuple[int | None, str]  # a number or None, and a name or ""


@dataclass(frozen=True)
class Elements:
    """Elements of one shape that are all in the same groups. An element may be listed again.

    The shape "nodes" is a set of nodes, which stands for the boundary facets between them.
    """

    shape: str
    nodes: Ints  # (elements, nodes of one)
    groups: tuple[GroupKey, ...] = ()
    aliases: tuple[str, ...] = ()  # other names of the groups


# A mesh file's points, and the elements that index them.
type Contents = tuple[Floats, list[Elements]]


def rows_of(tags: np.ndarray) -> Callable[[np.ndarray], Ints]:
    """Return a function that maps a file's node numbers to rows of `tags`, or −1 if absent."""
    order = np.argsort(tags)  # a lookup table would be as long as the largest node number

    def rows(numbers: np.ndarray) -> Ints:
        if not len(tags):
            return np.full(numbers.shape, -1)
        found = order[np.searchsorted(tags, numbers, sorter=order).clip(max=len(tags) - 1)]
        return np.where(tags[found] == numbers, found, -1)

    return rows


def simplices(shape: str, corners: Ints, points: Floats) -> Ints:
    """Split elements into simplices, so that neighbours agree on their common faces."""
    if shape == "quad":
        return _split_plane(corners, points) if points.shape[1] == 2 else _fan(corners)
    if shape not in _FACES:
        return corners
    # Join the lowest node to the triangles of each face that it is not on.
    lowest, tetrahedra = corners.min(axis=1), []
    for face in _FACES[shape]:
        apart = (corners[:, face] != lowest[:, None]).all(axis=1)
        triangles = _fan(corners[apart][:, face])
        tetrahedra.append(np.column_stack([np.tile(lowest[apart], len(face) - 2), triangles]))
    return np.concatenate(tetrahedra)


def _from_lowest(polygons: Ints) -> Ints:
    turned = (polygons.argmin(axis=1)[:, None] + np.arange(polygons.shape[1])) % polygons.shape[1]
    return np.take_along_axis(polygons, turned, axis=1)


def _fan(polygons: Ints) -> Ints:
    polygons = _from_lowest(polygons)
    return np.concatenate([polygons[:, [0, i - 1, i]] for i in range(2, polygons.shape[1])])


def _split_plane(quads: Ints, points: Floats) -> Ints:
    """Split plane quadrilaterals along the diagonal that makes the smaller half larger.

    In a concave quadrilateral, that is the diagonal which lies inside.
    """
    quads = _from_lowest(quads)
    sides = points[np.roll(quads, -1, axis=1)] - points[quads]
    turns = np.linalg.det(np.stack([np.roll(sides, 1, axis=1), sides], axis=2))  # at each corner
    turns *= np.sign(turns.sum(axis=1, keepdims=True))
    other = turns[:, 0::2].min(axis=1) > turns[:, 1::2].min(axis=1) + 1e-6 * turns.max(axis=1)
    quads = np.where(other[:, None], np.roll(quads, 1, axis=1), quads)
    return np.concatenate([quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]])
