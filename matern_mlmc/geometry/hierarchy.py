"""Hierarchies of meshes of one domain, made when they are first needed."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError, flag, number, sequence, vector
from matern_mlmc.geometry.generated import Corners, GeometrySource, Mesher, require_coarse
from matern_mlmc.geometry.levels import MeshLevels
from matern_mlmc.geometry.mesh import DomainMesh, with_sides
from matern_mlmc.gis.coordinates import projected
from matern_mlmc.support.arrays import Floats

_GEOMETRY_SUFFIXES = [".geo", ".step", ".stp", ".brep"]


class MeshHierarchy:
    """Ever finer meshes of one domain, each of which is made when it is first needed.

    Make one with `from_box`, `from_geometry`, `from_outline` or `from_meshes`. `meshes[level]` is a
    level's mesh, with the arrays `points` and `cells`.

    Attributes:
        dimension: 1, 2 or 3.
        max_level: the last level, or None if there is no last one.
        given_level: the level of the finest mesh that you gave, or 0 if you gave none.
        warnings: any doubts about the geometry or the meshes.

    Example:
        >>> square = mm.MeshHierarchy.from_box([0, 0], [1, 1], coarsest_size=0.5)
        >>> square.dimension, square.size(2), square.bounds.tolist()
        (2, 0.125, [[0.0, 0.0], [1.0, 1.0]])
    """

    def __init__(
        self,
        first: Sequence[DomainMesh],
        *,
        mesher: Mesher | None = None,
        endless: bool = True,
        warnings: Sequence[str] = (),
    ) -> None:
        self._hold(MeshLevels(first, mesher, endless, warnings))

    def _hold(self, levels: MeshLevels) -> None:
        self._levels = levels
        self.dimension, self.warnings = levels.dimension, levels.warnings
        self.given_level, self.max_level = levels.given_level, levels.max_level

    @classmethod
    def from_box(
        cls,
        lower: Sequence[float],
        upper: Sequence[float],
        *,
        coarsest_size: float | None = None,
        nested: bool | None = None,
        crs: str | int | None = None,
    ) -> "MeshHierarchy":
        """Mesh an interval, a rectangle or a brick, with the sides xmin, xmax, ymin, and so on.

        Args:
            lower, upper: the two corners.
            coarsest_size: the size of level 0's cells, which halves with each level. By default it
                follows the size of the domain.
            nested: whether each level splits the cells of the one before. Otherwise Gmsh meshes
                each on its own, unless the domain or a region is so thin that its cells would keep
                their thickness. If it is not given, a `Diffusion` chooses its own cells, as
                `fitted_meshes` does.
            crs: the projected coordinate system of x and y, such as "EPSG:32633". Rasters and
                measurements are converted to it, and maps are saved in it.
        """
        corners = check_box([lower, upper])
        if len(corners[0]) > 1:
            return cls._generated(corners, "the box", coarsest_size, nested)._located(crs)
        (start,), (end,) = corners
        size = (end - start) / 8 if coarsest_size is None else coarsest_size
        require_coarse(np.array([end - start]), number("coarsest_size", size, above=0))
        count = max(2, math.ceil((end - start) / size - 1e-9))
        cells = np.column_stack([np.arange(count), np.arange(count) + 1]).astype(np.int32)
        mesh = DomainMesh(np.linspace([start], [end], count + 1), cells, (), ())
        return cls([with_sides(mesh)])._located(crs)

    @classmethod
    def from_geometry(
        cls,
        source: str | os.PathLike[str] | Callable[[], object],
        *,
        coarsest_size: float | None = None,
        nested: bool | None = None,
        crs: str | int | None = None,
    ) -> "MeshHierarchy":
        """Mesh a geometry with Gmsh. Its physical groups name the boundaries and the regions.

        Args:
            source: a `.geo`, `.step` or `.brep` file, or a function that builds a model with
                `gmsh`. A `.geo` script can run shell commands, so use only those that you trust.
            coarsest_size, nested, crs: as for `from_box`.
        """
        if callable(source):
            name = "the function's geometry"
            return cls._generated(source, name, coarsest_size, nested)._located(crs)
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"a geometry is a file's name or a function, not {source!r}")
        file = Path(source)
        if not os.path.isfile(file):
            raise InputError(f"the geometry file {file} does not exist")
        if file.suffix.lower() not in _GEOMETRY_SUFFIXES:
            raise InputError(
                f"the geometry file {file} must end in one of {', '.join(_GEOMETRY_SUFFIXES)}; "
                "give a mesh file as meshes"
            )
        name = f"the geometry {file}"
        return cls._generated(str(file.absolute()), name, coarsest_size, nested)._located(crs)

    @classmethod
    def from_outline(
        cls,
        outline: Any,
        *,
        lines: Mapping[str, Any] | None = None,
        regions: Mapping[str, Any] | None = None,
        holes: Mapping[str, Any] | None = None,
        crs: str | int | None = None,
        snap: float | None = None,
        coarsest_size: float | None = None,
        nested: bool | None = None,
    ) -> "MeshHierarchy":
        """Mesh a polygon with lines and regions in it. This needs the extra `gis`.

        Each of them is a list of vertices [x, y], the name of a `.shp`, `.geojson` or `.gpkg` file,
        or a dict such as `{"file": "lakes.shp", "where": {"NAME": "Mud Lake"}}`, which may also
        have a `layer` and a `crs`. Coarse levels simplify them, and fine ones converge to them.

        Args:
            outline: one polygon. Its outer rim is the boundary "outline", and the rims of its own
                holes are "holes".
            lines: boundaries by name, on the outline or inside it. A polygon stands for its rim.
            regions: polygons by name.
            holes: polygons by name that are cut out. Each one's rim is a boundary of that name.
            crs: the projected coordinate system that everything is converted to. By default it is
                the outline's, or its UTM zone if the outline is in degrees.
            snap: the distance within which lines join the outline and each other. By default it
                is a thousandth of the square root of the outline's area.
            coarsest_size, nested: as for `from_box`.

        Example:
            >>> field = [[0, 0], [300, 0], [300, 200], [0, 100]]
            >>> site = mm.MeshHierarchy.from_outline(field, lines={"ditch": [[99, 0], [99, 80]]})
            >>> round(site[1].facet_areas(site[1].boundary("ditch")).sum())
            80
        """
        from matern_mlmc.geometry.outlined import OutlinedLevels
        from matern_mlmc.gis.site import Role

        tables = {Role.HOLE: holes, Role.REGION: regions, Role.LINE: lines}
        named = {role: table for role, table in tables.items() if table is not None}
        nested = None if nested is None else flag("nested", nested)
        return hierarchy_of(OutlinedLevels(outline, named, crs, snap, coarsest_size, nested))

    @classmethod
    def from_meshes(cls, meshes: Any, *, crs: str | int | None = None) -> "MeshHierarchy":
        """Use meshes that you already have, unchanged.

        Args:
            meshes: a list of meshes from coarse to fine, or one mesh, which is coarsened and
                refined for the other levels. A mesh is the name of a `.msh`, `.xdmf`, `.vtu` or
                `.inp` file, a DOLFINx mesh, a tuple of one and its tags, or what `dolfinx.io.gmsh`
                returns.
            crs: as for `from_box`.
        """
        from matern_mlmc.geometry import from_dolfinx, given  # loads the kernels

        tagged = isinstance(meshes, tuple) and any(hasattr(each, "indices") for each in meshes)
        several = isinstance(meshes, list | tuple) and not hasattr(meshes, "mesh") and not tagged
        sources = list(meshes) if several else [meshes]
        if not sources:
            raise InputError("the list of meshes is empty")
        warnings: list[str] = []
        levels = [
            given.load_mesh(each, place, warnings.append) for place, each in enumerate(sources)
        ]
        given.check_sequence(levels, warnings.append)
        if len(levels) == 1:
            levels = [*given.coarser_levels(levels[0]), *levels]
            unrefined = None
        else:
            unrefined = given.unrefined(levels, warnings.append)
        hierarchy = cls(levels, endless=len(sources) == 1, warnings=warnings)
        hierarchy._levels.unrefined = unrefined
        hierarchy._levels.read_anew = any(isinstance(each, str | os.PathLike) for each in sources)
        for level, each in enumerate(sources, start=len(levels) - len(sources)):
            if not isinstance(each, str | os.PathLike):
                hierarchy._levels.originals[level] = from_dolfinx.mesh_and_tags(each)[0]
        return hierarchy._located(crs)

    def _located(self, crs: object) -> "MeshHierarchy":
        if crs is not None:
            self._levels.locate(projected(crs))
        return self

    @classmethod
    def _generated(
        cls, source: GeometrySource, name: str, coarsest_size: float | None, nested: bool | None
    ) -> "MeshHierarchy":
        mesher, is_open = Mesher(source, name, coarsest_size), nested is None
        if (nested := not is_open and flag("nested", nested)) and mesher.curved:
            raise InputError(f"{name} is curved, and nested levels would keep level 0's corners")
        nested |= mesher.coarsest.dimension == 1
        finer = None if nested else mesher
        hierarchy = cls([mesher.coarsest], mesher=finer, warnings=mesher.warnings)
        hierarchy._levels.may_be_fitted = is_open
        hierarchy._levels.read_anew = mesher.had_recipe or mesher.is_shrunk
        return hierarchy

    def __getitem__(self, level: float) -> DomainMesh:
        return self._levels[level]

    def size(self, level: float) -> float:
        """Return the size of a level's larger cells. The level need not have been meshed."""
        return self._levels.size(level)

    @property
    def bounds(self) -> Floats:
        """The lower and the upper corner of the box around the domain."""
        return self._levels.bounds


def levels_of(meshes: MeshHierarchy) -> MeshLevels:
    """Return the `MeshLevels` of a `MeshHierarchy`, or raise `InputError` for anything else."""
    if not isinstance(meshes, MeshHierarchy):
        raise InputError(f"meshes must be a MeshHierarchy, not {meshes!r}")
    return meshes._levels


def hierarchy_of(levels: MeshLevels) -> MeshHierarchy:
    hierarchy = object.__new__(MeshHierarchy)
    hierarchy._hold(levels)
    return hierarchy


def check_box(box: object, *, may_be_flat: bool = False) -> Corners:
    """Return the lower and upper corner of a box in one to three dimensions."""
    corners = [vector("a box's corner", corner) for corner in sequence("a box", box)]
    if [len(corner) for corner in corners] not in ([1, 1], [2, 2], [3, 3]):
        raise InputError(f"a box is two corners of 1, 2 or 3 coordinates each, not {box}")
    lower, upper = corners
    below = np.less_equal if may_be_flat and lower != upper else np.less
    if not below(lower, upper).all():
        raise InputError(f"a box's first corner must be below its second on every axis, not {box}")
    return lower, upper
