"""Meshing with Gmsh. These functions run in the child process of `gmsh_process`."""

from collections.abc import Sequence
from typing import Any

import gmsh
import numpy as np

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.cache import Entry
from matern_mlmc.errors import InputError
from matern_mlmc.geometry.gmsh_sources import Source, groups_of, load, set_options

_SIMPLEX = {1: 1, 2: 2, 3: 4}  # Gmsh's element type for each dimension
_SEGMENTS_A_TURN = 8  # on the coarsest level, at least


def _domain_entities(dimension: int) -> list[int]:
    """As when Gmsh saves a mesh: those in a physical group, or all if there is no such group."""
    named = {
        int(tag)
        for group in gmsh.model.getPhysicalGroups(dimension)
        for tag in gmsh.model.getEntitiesForPhysicalGroup(*group)
    }
    return sorted(named or [tag for _, tag in gmsh.model.getEntities(dimension)])


def _nodes() -> tuple[Floats, Ints]:
    """The coordinates, and the row of each node tag in them."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    row = np.full(int(tags.max(initial=0)) + 1, -1, dtype=np.int32)
    row[tags] = np.arange(len(tags))
    return coordinates.reshape(-1, 3), row


def _elements(dimension: int, entities: Sequence[int], row: Ints) -> Ints:
    tags = [gmsh.model.mesh.getElementsByType(_SIMPLEX[dimension], tag)[1] for tag in entities]
    return row[np.concatenate([np.empty(0, np.uint64), *tags])].reshape(-1, dimension + 1)


def survey(source: Source) -> Entry:
    """What sets the mesh sizes: the extents, and the longest edge at the geometry's own sizes."""
    dimension = load(source)
    entities = [(dimension, tag) for tag in _domain_entities(dimension)]
    boxes = np.array([gmsh.model.getBoundingBox(*entity) for entity in entities])
    extents = boxes[:, 3:].max(axis=0) - boxes[:, :3].min(axis=0)
    set_options(MinimumCircleNodes=2, MinimumCurveNodes=2)
    gmsh.model.mesh.generate(1)
    points, row = _nodes()
    edges = points[_elements(1, [-1], row)]
    kinds = {gmsh.model.getType(*entity) for entity in gmsh.model.getEntities(1)}
    return {
        "extents": extents[:dimension],
        "longest_edge": np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1).max(initial=0),
        "curved": np.array(kinds != {"Line"} or _has_curved_surface(dimension)),
        "left_out": np.array(len(gmsh.model.getEntities(dimension)) - len(entities)),
    }


def _has_curved_surface(dimension: int) -> bool:
    surfaces = gmsh.model.getEntities(2) if dimension == 3 else []
    return any(gmsh.model.getType(*surface) != "Plane" for surface in surfaces)


def mesh_domain(source: Source, coarsest_size: float, stretch: float, refinement: float) -> Entry:
    """Mesh the coarsest level, with every size divided by `refinement`.

    There, the geometry's own sizes are multiplied by `stretch`, and none exceeds `coarsest_size`.
    """
    dimension = load(source)
    factor = gmsh.option.getNumber("Mesh.MeshSizeFactor") * stretch
    set_options(
        MeshSizeFactor=factor / refinement,
        MeshSizeMax=min(gmsh.option.getNumber("Mesh.MeshSizeMax"), coarsest_size / factor),
        # Small features must refine with the level too, or their error would go unseen.
        MinimumLineNodes=round(refinement) + 1,
        MinimumCurveNodes=round(2 * refinement) + 1,
        MinimumCircleNodes=round(_SEGMENTS_A_TURN * refinement),
    )
    gmsh.model.mesh.generate(dimension)
    return _read_mesh(dimension)


def _read_mesh(dimension: int) -> Entry:
    """The mesh in the layout of `DomainMesh.to_entry`, with three coordinates a point."""
    points, row = _nodes()
    entities = _domain_entities(dimension)
    blocks = [_elements(dimension, [tag], row) for tag in entities]
    for tag, block in zip(entities, blocks, strict=True):
        if not len(block):
            raise InputError(f"Gmsh could not mesh {('surface', 'volume')[dimension - 2]} {tag}")
    owner = np.repeat(entities, [len(block) for block in blocks])
    entry: dict[str, Any] = {"points": points, "cells": np.concatenate(blocks)}
    for kind, group_dimension in [("boundary", dimension - 1), ("region", dimension)]:
        groups = groups_of(group_dimension)
        entry[f"{kind}_numbers"] = [number for number, _ in groups]
        entry[f"{kind}_names"] = [name for _, name in groups]
        for place, tags in enumerate(groups.values()):
            entry[f"{kind}_{place}"] = (
                np.flatnonzero(np.isin(owner, tags))
                if kind == "region"
                else _elements(group_dimension, tags, row)
            )
    return entry


def mesh_padding(
    points: Floats,
    shells: Sequence[Ints],
    gaps: Sequence[Sequence[int]],
    box: tuple[Floats, Floats],
    size: float,
) -> tuple[Floats, Ints]:
    """Mesh what lies between closed shells of facets, which stay as they are.

    Each gap lists the shell around it (−1 for the box) and then the shells within it. Cells grow
    from the facets' size to `size` at the box. Return new points, and cells that number `points`
    first.
    """
    dimension = points.shape[1]
    gmsh.option.setNumber("General.NumThreads", 1)
    geo, mesh = gmsh.model.geo, gmsh.model.mesh
    spatial = np.pad(points, ((0, 0), (0, 3 - dimension)))
    if dimension == 2:
        for tag, point in enumerate(spatial, start=1):
            geo.addPoint(*point, tag=tag)
        lines = [[geo.addLine(*(facet + 1)) for facet in shell] for shell in shells]
        loops = [geo.addCurveLoop(shell) for shell in lines]
        for line in np.concatenate(lines):
            geo.mesh.setTransfiniteCurve(line, 2)
    else:
        surfaces = [gmsh.model.addDiscreteEntity(2) for _ in shells]
        mesh.addNodes(2, surfaces[0], np.arange(1, len(points) + 1), spatial.ravel())
        for surface, shell in zip(surfaces, shells, strict=True):
            mesh.addElementsByType(surface, _SIMPLEX[2], [], shell.ravel() + 1)
        loops = [geo.addSurfaceLoop([surface]) for surface in surfaces]
    loops.append(_add_box_loop(*box))
    add = geo.addPlaneSurface if dimension == 2 else geo.addVolume
    entities = [add([loops[shell] for shell in gap]) for gap in gaps]
    geo.synchronize()
    set_options(MeshSizeMax=size, MeshSizeFromPoints=0, Algorithm=6, Renumber=0)
    mesh.generate(dimension)

    coordinates, row = _nodes()
    if dimension == 2:
        kept = [mesh.getNodes(0, tag)[0][0] for tag in range(1, len(points) + 1)]
    else:
        kept = list(range(1, len(points) + 1))
    cells = _elements(dimension, entities, row)
    new = np.setdiff1d(cells, row[kept])
    number = np.full(len(coordinates), -1, dtype=np.int32)
    number[np.concatenate([row[kept], new])] = np.arange(len(points) + len(new))
    return coordinates[new, :dimension], number[cells]


def _add_box_loop(lower: Floats, upper: Floats) -> int:
    """Add a box's outline to the built-in kernel, the one that can mix with meshed surfaces."""
    geo = gmsh.model.geo

    def rectangle(z: float) -> tuple[list[int], list[int]]:
        plan = np.array([lower[:2], (upper[0], lower[1]), upper[:2], (lower[0], upper[1])])
        corners = [geo.addPoint(x, y, z) for x, y in plan]
        return corners, [geo.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4)]

    if len(lower) == 2:
        return geo.addCurveLoop(rectangle(0)[1])
    (below, floor), (above, ceiling) = rectangle(lower[2]), rectangle(upper[2])
    posts = [geo.addLine(*ends) for ends in zip(below, above, strict=True)]
    walls = [[floor[i], posts[(i + 1) % 4], -ceiling[i], -posts[i]] for i in range(4)]
    faces = [geo.addPlaneSurface([geo.addCurveLoop(face)]) for face in [floor, ceiling, *walls]]
    return geo.addSurfaceLoop(faces)
