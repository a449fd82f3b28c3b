"""Takes a DOLFINx mesh, with its tags, as if it were read from a file."""

from typing import Any

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.elements import Elements
from matern_mlmc.support.arrays import Floats, Ints

# Each cell type's shape, and the order that takes its corners around each face.
_SHAPES = {
    "point": ("vertex", [0]),
    "interval": ("line", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quadrilateral": ("quad", [0, 1, 3, 2]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


def mesh_and_tags(source: Any) -> tuple[Any, list[Any], dict[str, Any]]:
    """Return the mesh, the tags and the group names of a DOLFINx source.

    The source is a mesh, a tuple of a mesh and its tags, or what `dolfinx.io.gmsh` returns.
    """
    mesh, *rest = source if isinstance(source, tuple) and source else (source,)
    if not (hasattr(mesh, "topology") and hasattr(mesh, "geometry")):
        raise InputError(f"a mesh is a file's name or a DOLFINx mesh, not {source!r}")
    tags = [each for each in rest if hasattr(each, "indices")]
    return mesh, tags, getattr(source, "physical_groups", None) or {}


def convert(source: Any) -> tuple[Floats, list[Elements]]:
    mesh, all_tags, named = mesh_and_tags(source)
    if mesh.comm.size > 1:
        raise InputError("it is spread over several processes; make it on MPI.COMM_SELF")
    names = {(dimension, tag): name for name, (dimension, tag) in named.items()}
    top = mesh.topology.dim
    elements = [_elements(mesh, top, np.arange(mesh.topology.index_map(top).size_local))]
    for tags in all_tags:
        for tag in np.unique(tags.values).tolist():
            key = tag, names.get((tags.dim, tag), "")
            elements.append(_elements(mesh, tags.dim, tags.find(tag), key))
    return np.array(mesh.geometry.x, dtype=float), elements


def _elements(mesh: Any, dimension: int, entities: Ints, *groups: tuple[int, str]) -> Elements:
    from dolfinx.mesh import entities_to_geometry  # the caller has loaded DOLFINx already

    kind = mesh.topology.entity_types[dimension][0].name
    if kind not in _SHAPES:
        raise InputError(f"it has cells of the type {kind}, which is not supported")
    shape, order = _SHAPES[kind]
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dimension)
    nodes = entities_to_geometry(mesh, dimension, entities.astype(np.int32))
    return Elements(shape, np.hstack([nodes[:, order], nodes[:, len(order) :]]), groups)
