"""Reads XDMF files: one grid, a grid with others for its tags (DOLFINx), or a time series."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.elements import SHAPES, Contents, Elements
from matern_mlmc.geometry.formats.tags import CellBlock, tagged
from matern_mlmc.support.arrays import Floats, Ints

_SHAPES = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle"}
_SHAPES |= {"quadrilateral": "quad", "tetrahedron": "tetra", "tet": "tetra", "hex": "hexahedron"}
# In a mixed topology, each cell begins with one of these. With 0 nodes, their count follows.
_MIXED = {
    1: ("vertex", 0),
    2: ("line", 0),
    3: ("polygon", 0),
    4: ("triangle", 3),
    5: ("quad", 4),
    6: ("tetra", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    35: ("quad", 9),
    36: ("triangle", 6),
    37: ("quad", 8),
    38: ("tetra", 10),
    39: ("pyramid", 13),
    40: ("wedge", 15),
    41: ("wedge", 18),
    48: ("hexahedron", 20),
    49: ("hexahedron", 24),
    50: ("hexahedron", 27),
}
_NUMBERS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def read(path: Path) -> Contents:
    file = _File(path)
    grids = file.root.findall("Domain/Grid")
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if len(meshes) > 1:
        raise InputError(f"it holds {len(meshes)} meshes; save one to a file")
    if meshes:  # the other grids hold tags, or functions of time
        own = [grid for grid in grids if grid.find("Topology") is not None]
        return file.points(meshes[0]), [each for grid in own for each in file.elements(grid, 0)]
    points, elements = np.empty((0, 3)), list[Elements]()
    parts = [[*_parts(grid)] for grid in grids]
    if len(parts := [each for each in parts if each]) != 1:
        raise InputError(f"it holds {len(parts)} meshes; save one to a file")
    for grid in parts[0]:
        elements += file.elements(grid, len(points))
        points = np.concatenate([points, file.points(grid)])
    return points, elements


def _parts(grid: Element) -> Iterator[Element]:
    """Yield the grids that together make the mesh of the first time step."""
    if grid.find("Geometry") is not None:
        yield grid
    inner = grid.findall("Grid")
    for each in inner[:1] if grid.get("CollectionType", "").lower() == "temporal" else inner:
        yield from _parts(each)


class _File:
    def __init__(self, path: Path) -> None:
        self.root, self._folder = ElementTree.parse(path).getroot(), path.resolve().parent
        self._beside = path.parent

    def points(self, grid: Element) -> Floats:
        (geometry,) = grid.findall("Geometry")
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise InputError(f"its geometry is of the type {kind}, which is not supported")
        arrays = [self._data(item) for item in geometry.findall("DataItem")]
        points = np.column_stack([*map(np.ravel, arrays)]) if "_" in kind else arrays[0]
        points = points if points.ndim == 2 else points.reshape(-1, len(kind))
        return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])

    def elements(self, grid: Element, first_node: int) -> Iterator[Elements]:
        (topology,) = grid.findall("Topology")
        kind = topology.get("TopologyType", topology.get("Type", ""))
        numbers = self._data(topology[0]).astype(np.int64)
        family, _, count = kind.lower().partition("_")
        if family == "mixed":
            blocks = _mixed(numbers.ravel())
        elif (shape := _SHAPES.get(family, family)) in SHAPES:
            width = int(count or topology.get("NodesPerElement") or SHAPES[shape][1])
            cells = numbers if numbers.ndim == 2 else numbers.reshape(-1, width)
            blocks = [CellBlock(shape, cells, np.arange(len(cells)))]
        else:
            raise InputError(f"it has cells of the type {kind}, which is not supported")
        shift = first_node - int(topology.get("BaseOffset", 0))
        blocks = [CellBlock(block.shape, block.nodes + shift, block.places) for block in blocks]
        attributes = grid.findall("Attribute[@Center='Cell']")
        arrays = {each.get("Name", ""): self._data(each[0]) for each in attributes}
        names = {}
        for note in grid.findall("Information"):  # meshio's names of physical groups
            if "<map" in (text := (note.text or "").strip()):
                for each in ElementTree.fromstring(text):
                    names[int(each.text or ""), int(each.attrib["dim"])] = each.attrib["key"]
        return tagged(blocks, arrays, names)

    def _data(self, item: Element) -> np.ndarray:
        text = (item.text or "").strip()
        if reference := item.get("Reference"):
            path = (text if reference == "XML" else reference).removeprefix("/Xdmf")
            (target,) = self.root.findall(f".{path}")
            return self._data(target)
        if (kind := item.get("ItemType", "Uniform")).lower() == "hyperslab":
            selection, whole = map(self._data, item.findall("DataItem"))
            return _as_declared(whole[_slices(*selection.astype(int).reshape(3, -1))], item)
        if kind.lower() != "uniform":
            raise InputError(f"it has data of the type {kind}, which is not supported")
        if (form := item.get("Format", "XML")) == "XML":
            return _as_declared(np.array(text.split(), float), item)
        if form == "Binary":
            letter = _NUMBERS[item.get("DataType", item.get("NumberType", "Float")).lower()]
            order = ">" if item.get("Endian") == "Big" else "<"
            kind, seek = f"{order}{letter}{item.get('Precision', 4)}", int(item.get("Seek", 0))
            count = int(np.prod([*map(int, item.attrib["Dimensions"].split())]))
            return _as_declared(np.fromfile(self._find(text), kind, count, offset=seek), item)
        import h5py

        # OpenGeoSys selects a time step by "|starts:strides:counts:sizes" after the name.
        address, _, step = text.partition("|")
        name, _, place = address.rpartition(":")
        with h5py.File(self._find(name), "r") as file:
            if not step:
                return file[place][()]
            rows = ([*map(int, row.split())] for row in step.split(":")[:3])
            return _as_declared(file[place][_slices(*rows)], item)

    def _find(self, name: str) -> Path:
        """Return the path of a data file, beside the XDMF file or beside its link's target."""
        for path in (self._beside / name, self._folder / name):
            if path.is_file():
                return path
        raise InputError(f"its data is in {name}, which is not beside it")


def _slices(*rows: Ints | list[int]) -> tuple[slice, ...]:
    return tuple(
        slice(a, a + stride * count, stride) for a, stride, count in zip(*rows, strict=True)
    )


def _as_declared(values: np.ndarray, item: Element) -> np.ndarray:
    shape = [int(size) for size in item.get("Dimensions", "-1").split()]
    return values.reshape(shape[1:] if len(shape) > 2 and shape[0] == 1 else shape)


def _mixed(numbers: Ints) -> list[CellBlock]:
    listed, start, place = numbers.tolist(), 0, 0
    found: dict[tuple[str, int], list[tuple[int, int]]] = {}
    while start < len(listed):
        if listed[start] not in _MIXED:
            raise InputError(f"it has cells of XDMF's type {listed[start]}, which is not supported")
        (shape, count), start = _MIXED[listed[start]], start + 1
        if not count:
            count, start = listed[start], start + 1
            shapes = {("polygon", 3): "triangle", ("polygon", 4): "quad"}
            if SHAPES.get(shape := shapes.get((shape, count), shape), (0, 0))[1] != count:
                raise InputError(f"it has a {shape} of {count} nodes, which is not supported")
        found.setdefault((shape, count), []).append((start, place))
        start, place = start + count, place + 1
    tables = {key: np.array(rows) for key, rows in found.items()}
    return [
        CellBlock(shape, numbers[table[:, :1] + np.arange(count)], table[:, 1])
        for (shape, count), table in tables.items()
    ]
