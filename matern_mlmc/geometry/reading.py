"""Reads mesh files: Gmsh its own format, and meshio the others. It runs in Gmsh's process.

h5py cannot share a process with DOLFINx's wheel: it binds to the other's HDF5, and fails.
"""

import io
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.decoding import decode
from matern_mlmc.errors import InputError
from matern_mlmc.geometry import xdmf
from matern_mlmc.geometry.elements import SHAPES, Elements, GroupKey
from matern_mlmc.geometry.gmsh_sources import groups_of

type Contents = tuple[Floats, list[Elements]]

_TAG_ARRAYS = ["gmsh:physical", "CellEntityIds"]  # where physical groups usually are
_FAMILIES = {"Point": "vertex", "Quadrilateral": "quad", "Tetrahedron": "tetra", "Prism": "wedge"}
_MAX_GROUPS = 256  # an array with more values holds data, not groups


def read(path: Path) -> Contents:
    if path.suffix.lower() not in _READERS:
        raise InputError(f"a mesh file's name must end in one of {', '.join(_READERS)}")
    try:
        path.open("rb").close()
    except (OSError, ValueError) as error:
        raise InputError(f"it cannot be opened: {getattr(error, 'strerror', error)}") from None
    try:
        return _READERS[path.suffix.lower()](path)
    except (InputError, MemoryError):
        raise
    except (Exception, SystemExit) as error:  # meshio complains in a dozen ways
        cause = str(error) or type(error).__name__
        raise InputError(f"it is damaged, or not a {path.suffix} file ({cause})") from None


def _read_msh(path: Path) -> Contents:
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
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content)
        try:
            return _read_with_gmsh(str(copy))
        except Exception as error:
            raise InputError(str(error).replace(str(copy), path.name)) from None


def _read_with_gmsh(path: str) -> Contents:
    gmsh.option.setNumber("General.AbortOnError", 2)
    gmsh.open(path)
    tags, points, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)  # a table by tag would be as long as the largest
    elements = []
    for dimension in range(4):
        groups = groups_of(dimension)
        for _, entity in gmsh.model.getEntities(dimension):
            keys = tuple(key for key, entities in groups.items() if entity in entities)
            kinds, _, blocks = gmsh.model.mesh.getElements(dimension, entity)
            for kind, block in zip(kinds, blocks, strict=True):
                name, _, _, count, *_ = gmsh.model.mesh.getElementProperties(kind)
                shape = _FAMILIES.get(name.split()[0], name.split()[0].lower())
                if shape not in SHAPES:
                    raise InputError(f"it has cells of the type {name}, which is not supported")
                nodes = order[np.searchsorted(tags, block, sorter=order)]
                elements.append(Elements(shape, nodes.reshape(-1, count), keys))
    return points.reshape(-1, 3), elements


def _read_vtu(path: Path) -> Contents:
    import meshio

    return _from_meshio(meshio.vtu.read(path))


def _read_xdmf(path: Path) -> Contents:
    import meshio

    return xdmf.read_grids(path) or _from_meshio(meshio.xdmf.read(path))


def _read_abaqus(path: Path) -> Contents:
    import meshio

    lines = (line.strip() for line in decode(path.read_bytes()).splitlines())
    text = "".join(f"{line}\n" for line in lines if line and not line.startswith("**"))
    # meshio would give a wrong mesh for these.
    for pattern, what in [
        (r"^\*include", "includes another file"),
        (r"^\*node *(,.*)?$(?s:.*)^\*node *(,|$)", "has several parts or *NODE blocks"),
        (r"^\*instance(?s:.*)^\*instance", "has several instances"),
        (r"^\*(instance|system).*\n[^*]", "moves its part"),
    ]:
        if re.search(pattern, text, re.IGNORECASE | re.MULTILINE):
            raise InputError(f"it {what}; save it flat, as one part")
    text = re.sub(r"(?im)^(\*element\b.*?type *= *)(\w+)", _known_element, text)
    return _from_meshio(meshio.abaqus.read(io.StringIO(text)))


def _known_element(match: re.Match[str]) -> str:
    """meshio knows few of Abaqus's elements, and only their shape matters here."""
    name = match[2].upper()
    if solid := re.fullmatch(r"[AD]?C3D(\d+)[A-Z]*", name):
        name = f"C3D{solid[1]}"
    elif plane := re.fullmatch(r"(?:CPE|CPS|[AD]C2D|M3D|DS)(\d)[A-Z]*", name):
        name = {"3": "S3", "4": "S4", "6": "STRI65", "8": "S8R", "9": "S9R5"}.get(plane[1], name)
    return match[1] + name


def _from_meshio(mesh: Any) -> Contents:
    elements = []
    for place, block in enumerate(mesh.cells):
        shape = re.sub(r"^VTK_LAGRANGE_|\d+$", "", block.type).lower()
        shape = {"tetrahedron": "tetra", "quadrilateral": "quad", "curve": "line"}.get(shape, shape)
        if shape not in SHAPES:
            raise InputError(f"it has cells of the type {block.type}, which is not supported")
        nodes = np.asarray(block.data, dtype=np.int64)
        elements.append(Elements(shape, nodes))
        elements += [Elements(shape, nodes[i], (key,)) for key, i in _members(mesh, place, shape)]
    for name, nodes in mesh.point_sets.items():
        elements.append(Elements("nodes", np.asarray(nodes, np.int64), ((None, name),)))
    return np.asarray(mesh.points, dtype=float), elements


def _members(mesh: Any, place: int, shape: str) -> Iterator[tuple[GroupKey, Any]]:
    """A block's groups: named sets, and the values of whole-numbered arrays.

    The values of the one array that holds tags are groups by number; others' are `array:value`.
    """
    for name, blocks in mesh.cell_sets.items():
        if place < len(blocks) and blocks[place] is not None:
            yield (None, name), np.asarray(blocks[place], dtype=int)
    arrays = {
        name: np.ravel(blocks[place])
        for name, blocks in mesh.cell_data.items()
        if all(np.size(each) == len(each) and (np.mod(each, 1) == 0).all() for each in blocks)
    }
    tags = next((name for name in _TAG_ARRAYS if name in arrays), None)
    names = {tuple(np.ravel(value)): name for name, value in mesh.field_data.items()}
    for array, values in arrays.items():
        distinct = np.unique(values).astype(int).tolist()
        for value in distinct if len(distinct) <= _MAX_GROUPS else ():
            if array == tags or len(arrays) == 1:
                yield (value, names.get((value, SHAPES[shape][0]), "")), values == value
            elif tags is None:
                yield (None, f"{array}:{value}"), values == value


_READERS: dict[str, Callable[[Path], Contents]] = {
    ".msh": _read_msh,
    ".xdmf": _read_xdmf,
    ".xmf": _read_xdmf,
    ".vtu": _read_vtu,
    ".inp": _read_abaqus,
}
