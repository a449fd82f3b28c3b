"""XDMF as DOLFINx writes it, with the mesh in one grid and each set of tags in another.

meshio refuses such files.
"""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError
from matern_mlmc.geometry.elements import Elements

_SHAPES = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge": "line",
    "triangle": "triangle",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
    "hexahedron": "hexahedron",
    "wedge": "wedge",
}


def read_grids(path: Path) -> tuple[Floats, list[Elements]] | None:
    """None if the file has one grid only."""
    grids = ElementTree.parse(path).findall("Domain/Grid")
    if len(grids) < 2:
        return None
    geometries = [item for grid in grids for item in grid.findall("Geometry/DataItem")]
    if len(geometries) != 1:
        raise InputError(f"it holds {len(geometries)} meshes; save one to a file")
    elements = []
    for grid in grids:
        for topology in grid.findall("Topology"):
            kind = topology.attrib["TopologyType"]
            if (shape := _SHAPES.get(kind.lower().split("_")[0])) is None:
                raise InputError(f"it has cells of the type {kind}, which is not supported")
            nodes = _data(topology[0], path).astype(np.int64)
            elements.append(Elements(shape, nodes))
            for item in grid.findall("Attribute[@Center='Cell']/DataItem"):
                tags = _data(item, path).ravel()
                for tag in np.unique(tags):
                    elements.append(Elements(shape, nodes[tags == tag], ((int(tag), ""),)))
    return _data(geometries[0], path).astype(float), elements


def _data(item: ElementTree.Element, path: Path) -> np.ndarray:
    text = (item.text or "").strip()
    if item.get("Format") == "HDF":
        import h5py

        name, _, place = text.rpartition(":")
        with h5py.File(path.parent / name, "r") as file:
            return file[place][()]
    return np.array(text.split(), float).reshape([*map(int, item.attrib["Dimensions"].split())])
