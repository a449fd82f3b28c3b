"""Builds a geometry in Gmsh from a box, a file or a function. It runs in Gmsh's process."""

import re
import tempfile
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from unittest import mock

import gmsh
import numpy as np

from matern_mlmc.decoding import decode
from matern_mlmc.errors import InputError

_STEP_UNITS = {
    "MILLI": "MM",
    "CENTI": "CM",
    "KILO": "KM",
    "MICRO": "UM",
    "INCH": "INCH",
    "FOOT": "FT",
}

# A file, a box's corners, or a function that builds the model.
type Source = str | tuple[Sequence[float], Sequence[float]] | Callable[[], object]


def set_options(**options: float) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def load(source: Source) -> int:
    """Build the geometry, without any mesh or meshing recipe of its own. Return its dimension."""
    if callable(source):
        _call(source)
    elif isinstance(source, str):
        (_open_script if source.lower().endswith(".geo") else _open_shapes)(Path(source))
    else:
        _add_box(*source)
    dimension = gmsh.model.getDimension()
    if dimension < 2:
        raise InputError("it defines no surface or volume")
    gmsh.option.setNumber("General.NumThreads", 1)  # more would give another mesh each time
    gmsh.option.setNumber("General.AbortOnError", 2)
    gmsh.model.mesh.clear()
    # Transfinite and layered meshes have fixed counts, so they would not refine with the level.
    gmsh.model.mesh.removeConstraints([each for each in gmsh.model.getEntities() if each[0] > 0])
    set_options(ElementOrder=1, RecombineAll=0, SubdivisionAlgorithm=0, Algorithm=6, Algorithm3D=1)
    set_options(MaxNumThreads1D=1, MaxNumThreads2D=1, MaxNumThreads3D=1)
    # At the default, sizes taken from a spline's noisy curvature are integrated for ever.
    set_options(LcIntegrationPrecision=1e-5)
    return dimension


def _call(function: Callable[[], object]) -> None:
    """A function written as a script of its own may start and end Gmsh, or omit to synchronise."""
    with mock.patch.multiple(gmsh, initialize=mock.DEFAULT, finalize=mock.DEFAULT):
        try:
            function()
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[1:2]
            line = f" on line {place[0].lineno}" if place else ""
            raise InputError(f"{type(error).__name__}{line}: {error}") from None
    if not gmsh.model.getEntities():
        gmsh.model.occ.synchronize()
        gmsh.model.geo.synchronize()


def _open_script(path: Path) -> None:
    """Gmsh stumbles over a byte-order mark or UTF-16, and ignores a last line that has no end."""
    content = path.read_bytes()
    text = decode(content)
    if text.encode() == content.replace(b"\r\n", b"\n") and text.endswith("\n"):
        gmsh.open(str(path))
        return
    with tempfile.TemporaryDirectory() as folder:
        for neighbour in path.parent.iterdir():  # which the script may include
            if neighbour != path:
                Path(folder, neighbour.name).symlink_to(neighbour)
        Path(folder, path.name).write_text(text + "\n", encoding="utf-8")
        gmsh.open(str(Path(folder, path.name)))


def _open_shapes(path: Path) -> None:
    """A STEP or BREP file, in its own unit, with parts that touch joined."""
    if path.suffix.lower() != ".brep":
        text = path.read_text(encoding="latin-1").upper()
        unit = re.search(r"CONVERSION_BASED_UNIT\s*\(\s*'(INCH|FOOT)", text)
        unit = unit or re.search(r"SI_UNIT\s*\(\s*\.?([A-Z$]+)\.?\s*,\s*\.METRE", text)
        gmsh.option.setString(
            "Geometry.OCCTargetUnit", _STEP_UNITS.get(unit[1], "M") if unit else ""
        )
    kind = "brep" if path.suffix.lower() == ".brep" else "step"
    if len(gmsh.model.occ.importShapes(str(path), format=kind)) > 1:
        gmsh.model.occ.removeAllDuplicates()
    gmsh.model.occ.synchronize()


def _add_box(lower: Sequence[float], upper: Sequence[float]) -> None:
    occ, dimension = gmsh.model.occ, len(lower)
    extents = np.subtract(upper, lower)
    if dimension == 2:
        occ.addRectangle(*lower, 0, *extents)
    else:
        occ.addBox(*lower, *extents)
    occ.synchronize()
    for _, tag in gmsh.model.getEntities(dimension - 1):
        centre = (occ.getCenterOfMass(dimension - 1, tag)[:dimension] - np.array(lower)) / extents
        axis = int(np.abs(centre - 0.5).argmax())
        high = int(centre[axis] > 0.5)
        name = "xyz"[axis] + ("min", "max")[high]
        gmsh.model.addPhysicalGroup(dimension - 1, [tag], 2 * axis + high + 1, name)


def groups_of(dimension: int) -> dict[tuple[int, str], list[int]]:
    """The entities of each physical group. Without any, each entity is a group of its number."""
    model = gmsh.model
    return {
        (number, model.getPhysicalName(dimension, number)): sorted(
            {abs(int(tag)) for tag in model.getEntitiesForPhysicalGroup(dimension, number)}
        )
        for _, number in model.getPhysicalGroups(dimension)
    } or {(tag, ""): [tag] for _, tag in model.getEntities(dimension)}
