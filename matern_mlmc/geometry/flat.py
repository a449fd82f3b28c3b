"""Levels of flat cells that lie along a field's beds, or along a thin domain."""

import functools
import math
from dataclasses import replace

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.geometry import gmsh_process
from matern_mlmc.geometry.columns import Blocks, Columns, Spacing, on_lines, refined_plan
from matern_mlmc.geometry.fingerprint import gmsh_version
from matern_mlmc.geometry.layout import Layout, is_rectilinear
from matern_mlmc.geometry.levels import DerivedLevels, MeshLevels
from matern_mlmc.geometry.mesh import DomainMesh, Mesh
from matern_mlmc.geometry.polyhedron import Polyhedron
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats, Ints

_MOST_STRETCH = 2.5  # of Gmsh's triangles in the plan, since more gives them angles near 180°


class FlatLevels(DerivedLevels):
    """Meshes in columns of the domain that `source` meshes. A curved one must be in 2D.

    Raises:
        InputError: if the columns do not fill the domain.
    """

    is_flat = True

    def __init__(self, source: MeshLevels, layout: Layout, size: float) -> None:
        self.source, self._layout = source, layout
        self._polyhedron = Polyhedron(source[0])
        super().__init__(source, self.make(0), float(size))

    def cell_axes(self, level: float) -> Floats:
        return self._layout.axes / 2**level

    def make(self, level: float) -> DomainMesh:
        layout, splits = self._layout, int(level)
        shape = Polyhedron(self.source[level]) if self.source.curved else self._polyhedron
        origin, sizes = shape.mesh.bounds[0], layout.sizes / 2 ** (level - splits)
        edges = (shape.edges - origin) @ layout.basis
        # A curved outline has this level's nodes already, and each stands on a column.
        refinements = 0 if self.source.curved else splits
        coarse = _plan(edges[..., :-1], sizes[:-1] / 2 ** (splits - refinements), shape.close)
        over, floors, ceilings, owners = shape.blocks(
            (shape.mesh.points - origin) @ layout.basis, coarse
        )
        plan = refined_plan(coarse, refinements)
        children = np.arange(len(plan.cells)).reshape(len(coarse.cells), -1)
        parents = np.arange(len(over)).repeat(children.shape[1])
        corners = plan.cells[children[over].ravel()]
        lower, upper = (
            np.vecdot(plan.points[corners], x[parents, None, :-1]) + x[parents, -1:]
            for x in (floors, ceilings)
        )
        bed = functools.partial(np.dot, b=layout.normal @ layout.basis)
        spacing = Spacing(
            sizes[-1], 1 << splits, 10 * shape.close, bed if layout.has_beds else None
        )
        marks = _under_edges(plan.points, edges, spacing.close)
        columns = Columns(plan.points, Blocks(corners, lower, upper), spacing, marks)
        cells, blocks = columns.simplices(columns.floors, columns.ceilings)
        used, numbers = columns.numbering(cells)
        mesh = Mesh(origin + columns.points[used] @ layout.basis.T, numbers[cells])
        regions = (
            replace(x, members=np.flatnonzero(np.isin(owners, x.members)[parents[blocks]]))
            for x in shape.mesh.regions
        )
        result = replace(
            shape.mesh,
            points=mesh.points,
            cells=mesh.cells,
            boundaries=shape.boundaries_of(mesh),
            regions=(*regions,),
        )
        if not (len(cells) and np.allclose(_measures(result), _measures(shape.mesh), 1e-6, 0)):
            raise InputError(
                f"flat cells do not fit the domain's faces on level {level:g}. With nested = true, "
                "the cells are Gmsh's"
            )
        return result


def _measures(mesh: DomainMesh) -> list[float]:
    """Return the volume and the boundaries' areas. Cells that do not match add to the outline's."""
    parts = [mesh.outline, *(group.members for group in mesh.boundaries)]
    return [mesh.volumes.sum(), *(mesh.facet_areas(each).sum() for each in parts)]


def _plan(edges: Floats, sizes: Floats, close: float) -> Mesh:
    """Return a mesh of the box around these edges, in which no cell lies across one."""
    if is_rectilinear(edges):
        ends = edges.reshape(-1, len(sizes)).T
        return Mesh(
            *on_lines([_divided(x, size, close) for x, size in zip(ends, sizes, strict=True)])
        )
    sizes = np.minimum(sizes, _MOST_STRETCH * sizes.min())
    lines = edges[np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1) > 10 * close] / sizes
    entry = cache.cached_arrays(
        "plan",
        cache.digest(lines, gmsh_version()),
        lambda: gmsh_process.run_job("gmsh_jobs.mesh_around_lines", lines=lines),
    )
    return Mesh(entry["points"] * sizes, entry["cells"])


def _divided(stops: Floats, size: float, close: float) -> Floats:
    """Return the distinct stops, with the gaps between them cut into equal parts of this size."""
    stops = np.sort(stops)
    stops = stops[np.diff(stops, prepend=-math.inf) > 10 * close]
    counts = np.ceil(np.diff(stops) / size - 1e-6).astype(int).clip(1)
    return np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), stops)


def _under_edges(plan: Floats, edges: Floats, close: float) -> tuple[Ints, Floats]:
    """Return the nodes of the plan that lie under an edge, each with the edge's height there."""
    nodes, heights = [], []
    for start, end in edges:
        along = (end - start)[:-1]
        shares = ((plan - start[:-1]) @ along / max(along @ along, close**2)).clip(0, 1)
        gaps = np.abs(start[:-1] + shares[:, None] * along - plan).max(axis=1)
        under = np.flatnonzero(gaps <= close)
        for share in (0.0, 1.0) if along @ along <= close**2 else (shares[under],):
            nodes.append(under)
            heights.append(start[-1] + share * (end - start)[-1] + np.zeros(len(under)))
    return np.concatenate(nodes), np.concatenate(heights)
