"""Flat cells in a solid that has curved walls, such as a shore or a well, and plane layers.

Gmsh meshes the solid's top on each level, which keeps the geometry's own refinements. That mesh is
the plan, and each of its surfaces has one stack of layers beneath it.
"""

import functools
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.columns import Blocks, Columns, Spacing
from matern_mlmc.geometry.faces import ALIGNED, Faces, is_plane
from matern_mlmc.geometry.generated import Mesher
from matern_mlmc.geometry.layout import Layout
from matern_mlmc.geometry.levels import DerivedLevels, MeshLevels
from matern_mlmc.geometry.mesh import DomainMesh, Group, Mesh, label_facets, with_sides
from matern_mlmc.support.arrays import Floats, Ints

_SAME_AREA = 0.05  # the share by which two meshes of one curved face may differ


class Storey(NamedTuple):
    """A layer under one surface of the top: its volume, and the faces of its floor and ceiling."""

    volume: int
    floor: int
    ceiling: int


def wall_direction(faces: Faces) -> Floats | None:
    """Return the direction in which all of a solid's curved faces are straight, if any."""
    curved = [x.normals for x in faces.by_number.values() if x.volumes and not is_plane(x.normals)]
    if not curved:
        return None
    direction = np.linalg.svd(normals := np.concatenate(curved), full_matrices=False)[2][-1]
    return direction if np.abs(normals @ direction).max() < ALIGNED else None


class WalledLevels(DerivedLevels):
    """Meshes in columns of the solid that `source` meshes.

    Raises:
        InputError: if its layers are not those of one plan, as with a lens.
    """

    is_flat = True

    def __init__(self, source: MeshLevels, mesher: Mesher, layout: Layout) -> None:
        self.source, self._mesher, self._layout = source, mesher, layout
        self._size, self._origin = float(layout.sizes[0]), source.bounds[0]
        self._whole = whole = mesher.faces(self._size, 0)
        points = self._local(whole.points)
        self._corners = {n: points[x.triangles] for n, x in whole.by_number.items() if x.volumes}
        self._planes = {
            number: _plane(corners)
            for number, corners in self._corners.items()
            if np.abs(whole.by_number[number].normals @ layout.basis[:, 2]).max() > ALIGNED
        }
        stacks = {number: self._stack(number) for number in self._planes}
        self._stacks = {n: x for n, x in stacks.items() if x and x[-1].ceiling == n}
        self._walls = {
            (top, curve, storey): self._wall(points[rim], storey)
            for top, stack in self._stacks.items()
            for curve, rim in whole.by_number[top].rims.items()
            for storey in stack
        }
        coarsest, facets = self._mesh(0)
        for number, corners in self._corners.items():
            area = (
                np.linalg.norm(np.cross(*np.diff(corners, axis=1).swapaxes(0, 1)), axis=1).sum() / 2
            )
            if abs(coarsest.facet_areas(facets[number]).sum() - area) > _SAME_AREA * area:
                raise InputError(f"surface {number} is no wall and no floor of a stack of layers")
        super().__init__(source, coarsest, self._size)

    def cell_axes(self, level: float) -> Floats:
        return self._layout.axes / 2**level

    def make(self, level: float) -> DomainMesh:
        return self._mesh(level)[0]

    def _local(self, points: Floats) -> Floats:
        return (points - self._origin) @ self._layout.basis

    def _height(self, face: int, places: Floats) -> Floats:
        return places @ self._planes[face][:2] + self._planes[face][2]

    def _stack(self, face: int) -> list[Storey]:
        """Return the layers on the column through the middle of a face's largest triangle."""
        flat = self._corners[face][..., :2]
        place = flat[np.abs(np.linalg.det(np.diff(flat, axis=1))).argmax()].T @ [0.31, 0.33, 0.36]
        crossed = [n for n in self._planes if _depth(self._corners[n][..., :2], place) >= 0]
        storeys, inside, floor = [], set[int](), 0
        for number in sorted(crossed, key=lambda n: self._height(n, place)):
            storeys += [Storey(volume, floor, number) for volume in inside]
            inside, floor = inside ^ self._whole.by_number[number].volumes, number
        return storeys

    def _wall(self, rim: Floats, storey: Storey) -> int | None:
        """Return the face that a layer has under a curve of the top, if it has one there."""
        start, end = rim[len(rim) // 2, :, :2]
        middle, length = (start + end) / 2, np.linalg.norm(end - start)
        height = (self._height(storey.floor, middle) + self._height(storey.ceiling, middle)) / 2
        # Seen from the side, the wall covers the layer's middle. It also passes close to it.
        along = (end - start) / length
        turn = np.array([[*along, 0], [0, 0, 1], [-along[1], along[0], 0]]).T
        for number in self._corners.keys() - self._planes.keys():
            if storey.volume in self._whole.by_number[number].volumes:
                corners = (self._corners[number] - [*middle, height]) @ turn
                near = corners[np.abs(corners[..., 2]).min(axis=1) < length / 4, :, :2]
                if _depth(near, np.zeros(2)) >= -1e-9:
                    return number
        return None

    def _mesh(self, level: float) -> tuple[DomainMesh, dict[int, Ints]]:
        """Return a level's mesh, and the facets of each face."""
        tops, layout = self._mesher.faces(self._size, level, [*self._stacks]), self._layout
        plan, splits = self._local(tops.points)[:, :2], int(level)
        parts = [(top, storey) for top, stack in self._stacks.items() for storey in stack]
        triangles = [tops.by_number[top].triangles for top, _ in parts]
        lower, upper = (
            np.concatenate(
                [self._height(x[1][i], plan[t]) for x, t in zip(parts, triangles, strict=True)]
            )
            for i in (1, 2)
        )
        bed = functools.partial(np.dot, b=layout.normal @ layout.basis) if layout.has_beds else None
        close = 1e-8 * np.ptp(self.source.bounds, axis=0).max()
        spacing = Spacing(layout.sizes[2] / 2 ** (level - splits), 1 << splits, close, bed)
        columns = Columns(plan, Blocks(np.concatenate(triangles), lower, upper), spacing)
        cells, blocks = columns.simplices(columns.floors, columns.ceilings)
        used, numbers = columns.numbering(cells)

        ends, found = np.cumsum([*map(len, triangles)]), defaultdict(list)
        for (top, storey), own, end in zip(parts, triangles, ends, strict=True):
            floors, ceilings = (x[end - len(own) : end] for x in (columns.floors, columns.ceilings))
            found[storey.floor].append(floors)
            found[storey.ceiling].append(ceilings)
            for curve, rim in tops.by_number[top].rims.items():
                if (wall := self._walls[top, curve, storey]) is not None:
                    owners, opposite = Mesh(plan, own).facet_cells(rim)
                    others = owners[:, None], (opposite[:, None] + np.array([1, 2])) % 3
                    found[wall].append(columns.simplices(floors[others], ceilings[others])[0])
        facets = defaultdict(
            lambda: cells[:0, :3], {n: numbers[_distinct(x)] for n, x in found.items()}
        )
        volumes = np.array([storey.volume for _, storey in parts])[
            np.searchsorted(ends, blocks, "right")
        ]
        mesh = replace(
            self.source[0],
            points=self._origin + columns.points[used] @ layout.basis.T,
            cells=numbers[cells],
            boundaries=tuple(
                Group(*key, np.concatenate([facets[number] for number in members]))
                for key, members in self._whole.boundaries.items()
            ),
            regions=tuple(
                Group(*key, np.flatnonzero(np.isin(volumes, members)))
                for key, members in self._whole.regions.items()
            ),
        )
        outer = sum(len(facets[n]) for n, x in self._whole.by_number.items() if len(x.volumes) == 1)
        if len(mesh.outline) != outer:
            raise InputError(f"flat cells do not fit the domain's faces on level {level:g}")
        return mesh if any(x.name for x in mesh.boundaries) else with_sides(mesh), facets


def _plane(corners: Floats) -> Floats:
    """Return a plane's height as a factor on each coordinate of the plan, and a constant."""
    points = corners.reshape(-1, 3)
    return np.linalg.lstsq(np.column_stack([points[:, :2], np.ones(len(points))]), points[:, 2])[0]


def _depth(triangles: Floats, place: Floats) -> float:
    """Return how far a place is within the best of some triangles, as a barycentric coordinate."""
    spokes = triangles - place
    areas = np.linalg.det(np.stack([spokes, np.roll(spokes, 1, axis=1)], axis=2))
    with np.errstate(all="ignore"):
        depths = (areas / areas.sum(axis=1, keepdims=True)).min(axis=1)
    return float(np.nanmax(depths, initial=-np.inf))


def _distinct(parts: list[Ints]) -> Ints:
    facets = np.concatenate(parts)
    return facets[np.unique(label_facets(facets), return_index=True)[1]]
