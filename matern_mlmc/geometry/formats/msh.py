"""Reads Gmsh's MSH files.

Gmsh itself reads version 4. In version 2 each element has its own physical group, but Gmsh would
give that group to all the elements of its entity, so that version is read here.
"""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import gmsh
import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.elements import SHAPES, Contents, Elements, rows_of
from matern_mlmc.geometry.gmsh_sources import groups_of
from matern_mlmc.support.arrays import Floats, Ints
from matern_mlmc.support.decoding import decode

_FAMILIES = {"Point": "vertex", "Quadrilateral": "quad", "Tetrahedron": "tetra", "Prism": "wedge"}
_FIRST_LOOK = 64  # records that are compared at once, to find how many are alike


def read(path: Path) -> Contents:
    content = path.read_bytes()
    if not re.match(rb"\$MeshFormat\s+\S+\s+1\s", content):
        lines = (line.strip() for line in decode(content).splitlines())
        content = "".join(f"{line}\n" for line in lines if line).encode()
    content = re.sub(rb"\A\$Comments\n.*?\$EndComments\n", b"", content, flags=re.DOTALL)
    # Gmsh would run anything else as a script, as it would a file of options beside the original.
    if not content.startswith(b"$MeshFormat"):
        raise InputError("it does not begin with $MeshFormat, as Gmsh's MSH 2.2 and 4.1 do")
    if b"$EndElements" not in content:
        raise InputError("it has no complete $Elements section; is it cut short?")
    if re.match(rb"\$MeshFormat\s+2", content):
        return _read_version_2(content)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content)
        try:
            return _read_with_gmsh(str(copy))
        except Exception as error:
            raise InputError(str(error).replace(str(copy), path.name)) from None


def _shape(kind: int) -> tuple[str, int]:
    """Return the shape and the number of nodes of one of Gmsh's element types."""
    name, _, _, count, *_ = gmsh.model.mesh.getElementProperties(kind)
    if (shape := _FAMILIES.get(name.split()[0], name.split()[0].lower())) not in SHAPES:
        raise InputError(f"it has cells of the type {name}, which is not supported")
    return shape, count


def _read_with_gmsh(path: str) -> Contents:
    gmsh.option.setNumber("General.AbortOnError", 2)
    gmsh.open(path)
    tags, points, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    elements, rows = [], rows_of(tags)
    top = max((d for d in range(4) if len(gmsh.model.mesh.getElementTypes(d))), default=0)
    for dimension in range(top + 1):
        numbered = dimension >= top - 1 or gmsh.model.getPhysicalGroups(dimension)
        groups = groups_of(dimension) if numbered else {}
        for _, entity in gmsh.model.getEntities(dimension):
            keys = tuple(key for key, entities in groups.items() if entity in entities)
            kinds, _, blocks = gmsh.model.mesh.getElements(dimension, entity)
            for (shape, count), block in zip(map(_shape, kinds), blocks, strict=True):
                elements.append(Elements(shape, rows(block).reshape(-1, count), keys))
    return points.reshape(-1, 3), elements


def _read_version_2(content: bytes) -> Contents:
    order = None  # the byte order, if the file is binary
    if one := re.match(rb"\$MeshFormat\s+\S+\s+1\s+8\r?\n(.)", content, re.DOTALL):
        order = "<" if one[1] == b"\1" else ">"
    listed = re.findall(rb'(\d+)\s+(-?\d+)\s+"(.*)"', _section(content, "PhysicalNames")[1])
    names = {
        (int(dimension), abs(int(number))): name.decode() for dimension, number, name in listed
    }
    tags, points = _nodes(content, order)
    count, data = _section(content, "Elements")
    numbers = np.frombuffer(data, f"{order}i4", len(data) // 4) if order else _numbers(data, int)
    blocks = [*_blocks(numbers.astype(np.int64), binary=bool(order))]
    if (found := sum(len(nodes) for _, _, nodes in blocks)) != count:
        raise InputError(f"it is damaged: it announces {count:,} elements and has {found:,}")

    top, rows = max((SHAPES[shape][0] for shape, _, _ in blocks), default=0), rows_of(tags)
    grouped = {SHAPES[shape][0] for shape, labels, _ in blocks if labels[:, 1].any()}
    parts = []
    for shape, labels, nodes in blocks:
        dimension = SHAPES[shape][0]
        pairs, which = np.unique(labels, axis=0, return_inverse=True)
        for place, (entity, group) in enumerate(pairs.tolist()):
            if dimension in grouped:
                keys = [(group, names.get((dimension, group), ""))] if group else []
            else:
                keys = [(entity, "")] if dimension >= top - 1 else []
            members = Elements(shape, rows(nodes[which.ravel() == place]), (*keys,))
            parts.append(((dimension, entity, group), members))
    return points, [members for _, members in sorted(parts, key=lambda part: part[0])]


def _section(content: bytes, name: str) -> tuple[int, bytes]:
    """Return the count that opens a section of the file, and the rest of that section."""
    start = re.search(rb"\$%b\s+(\d+)[ \t\r]*\n" % name.encode(), content)
    if not start:
        return 0, b""
    return int(start[1]), content[start.end() : content.index(f"$End{name}".encode(), start.end())]


def _numbers(text: bytes, kind: type) -> np.ndarray:
    return np.array(text.split(), kind)


def _nodes(content: bytes, order: str | None) -> tuple[Ints, Floats]:
    count, data = _section(content, "Nodes")
    if not count and not order:  # each line then goes on with the node's place on its entity
        count, data = _section(content, "ParametricNodes")
        data = b" ".join(word for line in data.splitlines() for word in line.split()[:4])
    if not count:
        raise InputError("it has no $Nodes section that can be read; save it as MSH 4.1")
    if order:
        records = np.frombuffer(data, [("tag", f"{order}i4"), ("at", f"{order}f8", 3)], count)
        return records["tag"].astype(np.int64), records["at"].astype(float)
    table = _numbers(data, float).reshape(count, 4)
    return table[:, 0].astype(np.int64), table[:, 1:]


def _blocks(numbers: Ints, *, binary: bool) -> Iterator[tuple[str, Ints, Ints]]:
    """Yield for each element type its shape, the elements' entities and groups, and nodes.

    A text record is: number, type, count of tags, tags, nodes. A binary one is: type, count of
    elements, count of tags, and then for each element its number, tags and nodes.
    """
    tables: dict[int, list[Ints]] = {}
    start, look = 0, _FIRST_LOOK
    while start < len(numbers):
        head = numbers[start : start + 3].tolist()
        kind, elements, tags = head if binary else (head[1], 1, head[2])
        if elements < 1 or tags < 0:
            raise InputError("it is damaged: an element has a negative count")
        width = binary + tags + _shape(kind)[1]
        length = 3 + elements * width
        count = max(min(look, (len(numbers) - start) // length), 1)
        records = numbers[start : start + count * length].reshape(count, length)
        alike = (records[:, 1 - binary : 3] == head[1 - binary :]).all(axis=1)
        records = records if alike.all() else records[: alike.argmin()]
        look = 2 * look if alike.all() else _FIRST_LOOK
        table = records[:, 3:].reshape(-1, width)[:, int(binary) :]
        labels = np.pad(np.abs(table[:, : min(tags, 2)]), [(0, 0), (0, max(2 - tags, 0))])
        tables.setdefault(kind, []).append(np.hstack([labels[:, ::-1], table[:, tags:]]))
        start += records.size
    for kind, parts in tables.items():
        table = np.concatenate(parts)
        yield _shape(kind)[0], table[:, :2], table[:, 2:]
