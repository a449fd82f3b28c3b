"""Reads VTK's XML files of unstructured grids, in any encoding and any number of pieces.

Only the arrays that make the mesh are decoded. meshio would fail on an empty array that it does not
need, and keep the cells of the last piece alone.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.elements import SHAPES, Contents
from matern_mlmc.geometry.formats.tags import CellBlock, tagged
from matern_mlmc.support.arrays import Ints

_TYPES = {  # VTK's numbers: the linear cell, and then those of higher order
    "vertex": [1],
    "line": [3, 21, 35, 68],
    "triangle": [5, 22, 34, 69],
    "quad": [9, 8, 23, 28, 30, 70],
    "tetra": [10, 24, 71],
    "hexahedron": [12, 11, 25, 29, 33, 72],
    "wedge": [13, 26, 31, 32, 73],
    "pyramid": [14, 27, 74],
}
_SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
_PIXEL, _VOXEL, _POLYGON = 8, 11, 7
_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read(path: Path) -> Contents:
    file = _File(path.read_bytes())
    pieces = file.root.findall("UnstructuredGrid/Piece")
    if not pieces:
        raise InputError("it holds no unstructured grid")
    pieces = [piece for piece in pieces if int(piece.attrib["NumberOfCells"])]
    points, blocks, arrays = np.empty((0, 3)), list[CellBlock](), dict[str, list[np.ndarray]]()
    for piece in pieces:
        cells = {x.get("Name"): file.array(x).astype(np.int64) for x in piece.findall("Cells/*")}
        before = sum(len(block.nodes) for block in blocks)
        nodes = cells["connectivity"] + len(points)
        blocks += _blocks(nodes, cells["offsets"], cells["types"], before)
        (array,) = piece.findall("Points/DataArray")
        own = file.array(array).reshape(int(piece.attrib["NumberOfPoints"]), -1)
        points = np.concatenate([points, np.pad(own, [(0, 0), (0, 3 - own.shape[1])])])
        for array in piece.findall("CellData/DataArray"):
            if int(array.get("NumberOfComponents") or 1) == 1 and array.get("type") != "String":
                arrays.setdefault(array.get("Name", ""), []).append(file.array(array))
    names = {}
    for array in file.root.findall("UnstructuredGrid/FieldData/DataArray"):
        if "Int" in array.get("type", "") and len(pair := file.array(array)) == 2:
            names[int(pair[0]), int(pair[1])] = array.get("Name", "")
    joined = {name: np.concatenate(parts) for name, parts in arrays.items()}
    return points, [*tagged(blocks, joined, names)]


def _blocks(nodes: Ints, ends: Ints, kinds: Ints, before: int) -> list[CellBlock]:
    counts, blocks = np.diff(ends, prepend=0), []
    for first in np.sort(np.unique([kinds, counts], axis=1, return_index=True)[1]):
        kind, count = int(kinds[first]), int(counts[first])
        shape = {3: "triangle", 4: "quad"}.get(count) if kind == _POLYGON else _SHAPES.get(kind)
        if shape is None or count < SHAPES[shape][1]:
            raise InputError(
                f"it has cells of VTK's type {kind} with {count} nodes, which is not supported"
            )
        places = np.flatnonzero((kinds == kind) & (counts == count))
        order = np.array([0, 1, 3, 2, 4, 5, 7, 6]) if kind in (_PIXEL, _VOXEL) else np.arange(count)
        cells = nodes[ends[places, None] - count + order[:count]]
        blocks.append(CellBlock(shape, cells, before + places))
    return blocks


class _File:
    """A VTU file's XML, and the appended data that may follow it, which need not be text."""

    def __init__(self, content: bytes) -> None:
        self._appended, self._raw = memoryview(b""), False
        if start := re.search(rb"<AppendedData([^>]*)>\s*_", content):
            self._appended, self._raw = memoryview(content)[start.end() :], b"raw" in start[1]
            content = content[: start.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(content)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = self._type(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor")
        if self._compressor and self._compressor not in _DECOMPRESSORS:
            raise InputError(f"it is compressed by {self._compressor}; save it with zlib or none")

    def _type(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder("<" if self._order == "<" else ">")

    def array(self, element: ElementTree.Element) -> np.ndarray:
        kind, form = self._type(element.attrib["type"]), element.get("format", "ascii")
        text = (element.text or "") + "".join(child.tail or "" for child in element)
        if form == "ascii":
            return np.array(text.split(), kind)
        if form == "appended":
            data, raw = self._appended[int(element.attrib["offset"]) :], self._raw
        else:
            data, raw = memoryview("".join(text.split()).encode()), False
        return np.frombuffer(self._decoded(data, raw) if len(data) else b"", kind)

    def _decoded(self, data: memoryview, raw: bool) -> bytes:
        """Return an array's bytes, decoded and decompressed.

        The header gives their size. For compressed data it gives the number of blocks, two
        uncompressed sizes, and then each block's compressed size.
        """

        def take(start: int, size: int) -> tuple[bytes, int]:
            end = start + (size if raw else 4 * -(-size // 3))
            return (bytes if raw else base64.b64decode)(data[start:end]), end

        width = self._header.itemsize
        first, end = take(0, width)
        count = int(np.frombuffer(first, self._header, 1)[0])
        if not self._compressor:
            if len(first) > width:  # the header and the data are encoded together
                return take(0, width + count)[0][width : width + count]
            return take(end, count)[0][:count]
        if not count:
            return b""
        header, end = take(0, width * (3 + count))
        ends = np.cumsum(np.frombuffer(header, self._header, 3 + count)[3:]).tolist()
        packed, decompress = take(end, ends[-1])[0], _DECOMPRESSORS[self._compressor]
        return b"".join(decompress(packed[a:b]) for a, b in zip([0, *ends], ends, strict=False))
