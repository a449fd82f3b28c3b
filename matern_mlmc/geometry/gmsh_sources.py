"""Builds a geometry in Gmsh from a box, a file or a function. It runs in Gmsh's process."""

import contextlib
import functools
import os
import pickle
import re
import tempfile
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import gmsh
import numpy as np

from matern_mlmc.errors import InputError, number
from matern_mlmc.geometry import scripts
from matern_mlmc.geometry.step_units import shape_units
from matern_mlmc.support.child import in_a_fork, unpack

# The units that OpenCASCADE can convert to, by their length in metres.
_CAD_UNITS = {1e-6: "UM", 1e-3: "MM", 1e-2: "CM", 0.0254: "INCH", 0.3048: "FT", 1: "M", 1e3: "KM"}
_RECIPE_CALLS = ["TransfiniteCurve", "TransfiniteSurface", "TransfiniteVolume", "Recombine"]
_SKIPPED = re.compile(
    r"Warning: (.*(?:[Uu]nknown (?:point|curve|surface|volume)|Unable to open).*)"
)

# A file, a box's corners, or a pickled function that builds the model.
type SentSource = str | tuple[Sequence[float], Sequence[float]] | bytes


@dataclass
class Loaded:
    """The facts about a loaded geometry that Gmsh's model does not hold.

    Attributes:
        scale: the factor from the model's coordinates to the domain's.
        had_recipe: whether the source said how to mesh, as by Transfinite.
    """

    dimension: int = 0
    scale: float = 1.0
    had_recipe: bool = False
    warnings: list[str] = field(default_factory=list)


def set_options(**options: float) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


@contextlib.contextmanager
def load_geometry(source: SentSource) -> Iterator[Loaded]:
    """Build the geometry, without any mesh or meshing recipe of its own."""
    loaded = Loaded()
    with tempfile.TemporaryDirectory() as copies:  # Gmsh reads some files only as it meshes
        open_script = functools.partial(_open_script, copies=Path(copies), loaded=loaded)
        if isinstance(source, bytes):
            _call(pickle.loads(source), open_script, loaded)
        elif not isinstance(source, str):
            _add_box(*source)
        elif source.lower().endswith(".geo"):
            open_script(gmsh.open, source)
        else:
            _open_shapes(Path(source), loaded)
        loaded.dimension = gmsh.model.getDimension()
        if loaded.dimension < 1:
            raise InputError("it defines no surface or volume")
        factor = gmsh.option.getNumber("Mesh.ScalingFactor")
        loaded.scale *= number("Mesh.ScalingFactor", factor, above=0)
        skipped = (_SKIPPED.match(re.sub(f"{copies}/\\w+", "", x)) for x in gmsh.logger.get())
        loaded.warnings += [f"Gmsh says: {match[1]}." for match in skipped if match]
        _forget_the_recipe()
        yield loaded


def _forget_the_recipe() -> None:
    gmsh.option.setNumber("General.NumThreads", 1)  # more would give another mesh each time
    gmsh.option.setNumber("General.AbortOnError", 2)
    mesh = gmsh.model.mesh
    mesh.clear()
    mesh.clearHomologyRequests()
    # Transfinite and layered meshes have fixed counts, so they would not refine with the level.
    mesh.removeConstraints([each for each in gmsh.model.getEntities() if each[0] > 0])
    for tag in mesh.field.list():
        if mesh.field.getType(tag) == "BoundaryLayer":
            mesh.field.remove(tag)
    set_options(ElementOrder=1, RecombineAll=0, SubdivisionAlgorithm=0, Algorithm=6, Algorithm3D=1)
    set_options(MaxNumThreads1D=1, MaxNumThreads2D=1, MaxNumThreads3D=1)
    set_options(MeshOnlyVisible=0, Recombine3DAll=0)
    # At the default, sizes taken from a spline's noisy curvature are integrated for ever.
    set_options(LcIntegrationPrecision=1e-5)


def _call(function: Callable[[], object], open_script: Callable[..., None], loaded: Loaded) -> None:
    """Call the user's function that builds a geometry, and ignore its meshing recipe.

    A function written as a script of its own may start and end Gmsh, or omit to synchronise.
    """
    geo, extrude, run_plugin = gmsh.model.geo, gmsh.model.geo.extrude, gmsh.plugin.run

    def note_recipe(*_: object, **__: object) -> None:
        loaded.had_recipe = True

    def without_layers(dimTags: Any, dx: float, dy: float, dz: float, *a: Any, **k: Any) -> Any:
        loaded.had_recipe |= bool(a or k)
        return extrude(dimTags, dx, dy, dz)

    def opening(reader: Callable[[str], None]) -> Callable[[str], None]:
        return lambda fileName: (
            open_script(reader, fileName) if fileName.lower().endswith(".geo") else reader(fileName)
        )

    def refuse(reason: str, *_: object, **__: object) -> None:
        raise InputError(reason)

    moved = functools.partial(refuse, scripts.MOVED_MESH)
    replacements: list[tuple[object, str, Callable[..., object]]] = [
        *((gmsh, name, mock.Mock()) for name in ["initialize", "finalize"]),
        *((gmsh, name, opening(getattr(gmsh, name))) for name in ["open", "merge"]),
        *((geo.mesh, f"set{name}", note_recipe) for name in _RECIPE_CALLS),
        (geo, "extrude", without_layers),
        (gmsh.fltk, "run", mock.Mock()),
        (gmsh.model.mesh, "affineTransform", moved),
        (gmsh.plugin, "run", lambda x: refuse(scripts.CRACK) if x == "Crack" else run_plugin(x)),
    ]
    with contextlib.ExitStack() as patches:
        for owner, name, replacement in replacements:
            for spelling in {name, re.sub("([A-Z])", r"_\1", name).lower()}:
                patches.enter_context(mock.patch.object(owner, spelling, replacement))
        try:
            function()
        except InputError:
            raise
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[1:2]
            line = f" on line {place[0].lineno}" if place else ""
            raise InputError(f"{type(error).__name__}{line}: {error}") from None
    if not gmsh.model.getEntities():
        gmsh.model.occ.synchronize()
        gmsh.model.geo.synchronize()


def _open_script(reader: Callable[[str], None], name: str, copies: Path, loaded: Loaded) -> None:
    """Have Gmsh's `reader` take the script as `scripts` prepares it."""
    paths = [scripts.located(Path(name))]
    while True:
        prepared, root = scripts.prepare_all(paths), Path(tempfile.mkdtemp(dir=copies)).resolve()
        scripts.write_copies(prepared, root)
        copy = f"{root}{paths[0]}" if any(x.altered for x in prepared.values()) else str(paths[0])
        if not any(script.computed for script in prepared.values()):
            break
        # Only running it shows the next script that it includes.
        answer, _ = in_a_fork(functools.partial(_first_error, reader, copy))
        wanted = re.search(f"'{root}(.*){scripts.PREPARED}'", unpack(answer) if answer else "")
        if not (wanted and os.path.isfile(wanted[1])) or Path(wanted[1]) in paths:
            break
        paths.append(Path(wanted[1]))
    loaded.had_recipe |= any(script.had_recipe for script in prepared.values())
    if message := _first_error(reader, copy).replace(str(root), "").replace(scripts.PREPARED, ""):
        raise InputError("Gmsh: " * (message not in (scripts.CRACK, scripts.MOVED_MESH)) + message)


def _first_error(reader: Callable[[str], None], name: str) -> str:
    """Read a script with Gmsh, and return its first error, or "" if there is none.

    Gmsh logs an error unless the script silences it, and may go on after one.
    """
    raised = ""
    try:
        reader(name)
    except Exception as error:
        raised = str(error)
    logged = (x.removeprefix("Error: ") for x in gmsh.logger.get() if x.startswith("Error"))
    return next(logged, raised)


def _open_shapes(path: Path, loaded: Loaded) -> None:
    """Load a STEP or BREP file in its own unit, and join the parts that touch."""
    kind = "brep" if path.suffix.lower() == ".brep" else "step"
    if kind == "step" and (units := shape_units(path.read_text(encoding="latin-1"))):
        nearest = min(_CAD_UNITS, key=lambda metres: abs(np.log(metres / units[0])))
        gmsh.option.setString("Geometry.OCCTargetUnit", _CAD_UNITS[nearest])
        loaded.scale = nearest / units[0]
        if len(units) > 1:
            loaded.warnings.append(
                f"Its shapes are in different units. All lengths are in units of {units[0]:g} m."
            )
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
    """Return each physical group's entities. Without groups, each entity is its own group."""
    model = gmsh.model
    return {
        (number, model.getPhysicalName(dimension, number)): sorted(
            {abs(int(tag)) for tag in model.getEntitiesForPhysicalGroup(dimension, number)}
        )
        for _, number in model.getPhysicalGroups(dimension)
    } or {(tag, ""): [tag] for _, tag in model.getEntities(dimension)}
