"""Hierarchies of meshes of one domain, made when they are first needed."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError, flag, integer, number, sequence, vector
from matern_mlmc.geometry import comparison
from matern_mlmc.geometry.generated import Corners, Mesher, Source, require_coarse
from matern_mlmc.geometry.mesh import DomainMesh, with_sides
from matern_mlmc.geometry.refinement import refine_domain
from matern_mlmc.signature import Signed

_GEOMETRY_SUFFIXES = [".geo", ".step", ".stp", ".brep"]
_CURVED_SLACK = 0.3  # how far outside a level-0 cell a point of a curved domain may lie, in cells


class MeshHierarchy(Signed):
    """Ever finer meshes of one domain. Make one with `from_box`, `from_geometry` or `from_meshes`.

    Attributes:
        dimension: 1, 2 or 3.
        max_level: the last level, or None if there is no last one.
        given_level: the level of the user's finest mesh, or 0 if there is none.
    """

    def __init__(
        self,
        first: Sequence[DomainMesh],
        *,
        mesher: Mesher | None = None,
        endless: bool = True,
        warnings: Sequence[str] = (),
    ) -> None:
        """After the `first` levels come the mesher's, or else uniform refinements."""
        self._meshes: dict[float, DomainMesh] = dict(enumerate(first))
        self._mesher = mesher
        self._read_anew = False  # whether release 0.1.0 may have made another level 0
        self._unrefined: str | None = None  # why its levels cannot show their bias
        self.dimension = first[0].dimension
        self.given_level = len(first) - 1
        self.max_level = None if endless else self.given_level
        self.warnings = tuple(warnings)
        self._originals: dict[float, Any] = {}  # the DOLFINx meshes that levels came from
        volumes = [mesh.volumes.sum() for mesh in first[-2:]]
        differing = not endless and not math.isclose(volumes[0], volumes[-1])
        self._curved = mesher.curved if mesher else differing  # whether finer levels fit it better

    @classmethod
    def from_box(
        cls,
        lower: Sequence[float],
        upper: Sequence[float],
        *,
        coarsest_size: float | None = None,
        nested: bool = False,
    ) -> "MeshHierarchy":
        """An interval, a rectangle or a brick, with sides xmin, xmax, ymin, and so on.

        Level l has cells of size `coarsest_size / 2**l`. If `nested`, each level splits the cells
        of the one before. Otherwise Gmsh meshes each on its own, unless the domain or a region is
        so thin that its cells would then keep their thickness.
        """
        corners = check_box([lower, upper])
        if len(corners[0]) > 1:
            return cls._generated(corners, "the box", coarsest_size, nested)
        (start,), (end,) = corners
        size = (end - start) / 8 if coarsest_size is None else coarsest_size
        require_coarse(np.array([end - start]), number("coarsest_size", size, above=0))
        count = max(2, math.ceil((end - start) / size - 1e-9))
        cells = np.column_stack([np.arange(count), np.arange(count) + 1]).astype(np.int32)
        return cls([with_sides(DomainMesh(np.linspace([start], [end], count + 1), cells, (), ()))])

    @classmethod
    def from_geometry(
        cls,
        source: str | os.PathLike[str] | Callable[[], object],
        *,
        coarsest_size: float | None = None,
        nested: bool = False,
    ) -> "MeshHierarchy":
        """A `.geo`, `.step` or `.brep` file, or a function that builds a model with `gmsh`.

        Physical groups name the boundaries and regions. The options are those of `from_box`.
        Gmsh runs a `.geo` script, which can run shell commands: use only those that you trust.
        """
        if callable(source):
            return cls._generated(source, "the function's geometry", coarsest_size, nested)
        file = Path(source)
        if not os.path.isfile(file):
            raise InputError(f"the geometry file {file} does not exist")
        if file.suffix.lower() not in _GEOMETRY_SUFFIXES:
            raise InputError(
                f"the geometry file {file} must end in one of {', '.join(_GEOMETRY_SUFFIXES)}; "
                "give a mesh file as meshes"
            )
        return cls._generated(str(file.absolute()), f"the geometry {file}", coarsest_size, nested)

    @classmethod
    def from_meshes(cls, meshes: Any) -> "MeshHierarchy":
        """A list of meshes from coarse to fine, or one mesh to coarsen and refine.

        A mesh is the name of a `.msh`, `.xdmf`, `.vtu` or `.inp` file, a DOLFINx mesh, a tuple of
        one and its tags, or what `dolfinx.io.gmsh` returns. It is used unchanged.
        """
        from matern_mlmc.geometry import from_dolfinx, given  # loads the kernels

        tagged = isinstance(meshes, tuple) and any(hasattr(each, "indices") for each in meshes)
        several = isinstance(meshes, list | tuple) and not hasattr(meshes, "mesh") and not tagged
        sources = list(meshes) if several else [meshes]
        if not sources:
            raise InputError("the list of meshes is empty")
        warnings: list[str] = []
        levels = [given.load(each, place, warnings.append) for place, each in enumerate(sources)]
        given.check_sequence(levels, warnings.append)
        if len(levels) == 1:
            levels = [*given.coarser_levels(levels[0]), *levels]
            unrefined = None
        else:
            unrefined = given.unrefined(levels, warnings.append)
        hierarchy = cls(levels, endless=len(sources) == 1, warnings=warnings)
        hierarchy._unrefined = unrefined
        hierarchy._read_anew = any(isinstance(each, str | os.PathLike) for each in sources)
        for level, each in enumerate(sources, start=len(levels) - len(sources)):
            if not isinstance(each, str | os.PathLike):
                hierarchy._originals[level] = from_dolfinx.parts(each)[0]
        return hierarchy

    @classmethod
    def _generated(
        cls, source: Source, name: str, coarsest_size: float | None, nested: bool
    ) -> "MeshHierarchy":
        mesher = Mesher(source, name, coarsest_size)
        if flag("nested", nested) and mesher.curved:
            raise InputError(f"{name} is curved, and nested levels would keep level 0's corners")
        nested |= mesher.coarsest.dimension == 1
        finer = None if nested else mesher
        hierarchy = cls([mesher.coarsest], mesher=finer, warnings=mesher.warnings)
        hierarchy._read_anew = mesher.had_recipe or mesher.is_shrunk
        return hierarchy

    def __getstate__(self) -> dict[str, Any]:
        """For workers, which find finer levels in the cache and need no mesh of DOLFINx's."""
        first = {level: self[level] for level in range(self.given_level + 1)}
        return vars(self) | {"_meshes": first, "_originals": {}}

    def __getitem__(self, level: float) -> DomainMesh:
        whole = isinstance(level, int) or not self._any_size
        if (integer if whole else number)("a level", level, least=0) not in self._meshes:
            if self.max_level is not None:
                raise InputError(f"there is no level {level}; the last is {self.max_level}")
            mesher = None if self._is_nested(level) else self._mesher
            self._meshes[level] = mesher(level) if mesher else refine_domain(self[level - 1])
        return self._meshes[level]

    @property
    def _any_size(self) -> bool:
        """Whether each level is meshed on its own, and so need not be a whole number."""
        return self._mesher is not None and not self._mesher.splits

    def _is_nested(self, level: float) -> bool:
        """Whether a level is the uniform refinement of the one before."""
        mesher = self._mesher
        return level > self.given_level and (not mesher or (mesher.splits and not mesher.curved))

    def _resolving_level(self, warn: Callable[[str], None]) -> int:
        """The coarsest level at which a run may stop, for all that the meshes themselves show."""
        if self._mesher:
            levels = self._mesher.unsplit_parts()
            for part in (part for part in levels if part != comparison.WHOLE_DOMAIN):
                warn(
                    f"Below level {levels[part]}, {part} is one cell thick, and the error estimate "
                    "misses any curvature of the solution across it. If that matters, raise "
                    "min_level or lower coarsest_size."
                )
            return levels.get(comparison.WHOLE_DOMAIN, 0)
        if self.max_level is not None or not (given := self.given_level):
            return 0
        # Coarsening keeps a layer that is one cell thick. Only a refinement shows its error.
        thin = {comparison.WHOLE_DOMAIN, *comparison.thin_parts(self[given])}
        return given + bool(thin.intersection(comparison.unshrunk(self[given - 1], self[given])))

    def _made_of(self) -> object:
        first = [self[level].to_entry() for level in range(self.given_level + 1)]
        return first, self.max_level, self._mesher and self._mesher.coarsest_size

    def _is_revised(self) -> bool:
        return self._read_anew or bool(self._mesher and self._mesher.splits)

    def size(self, level: float) -> float:
        """The size of a level's larger cells. The level need not have been meshed."""
        if self._mesher:
            return self._mesher.coarsest_size / 2**level
        volumes = self[min(level, self.given_level)].volumes
        regular = math.sqrt((self.dimension + 1) / 2**self.dimension) / math.factorial(
            self.dimension
        )
        size = np.average((volumes / regular) ** (1 / self.dimension), weights=volumes)
        return float(size) / 2 ** max(level - self.given_level, 0)

    def _expected_cells(self, level: float) -> float:
        """About how many cells a level has. This does not change once it is meshed."""
        beyond = max(level - self.given_level, 0)
        cells = len(self[min(level, self.given_level)].cells) * 2.0 ** (self.dimension * beyond)
        # Gmsh's level 0 has more than its share, since even the smallest features need a few.
        return cells * (0.6 + 0.4 / 2**level) if level and self._any_size else cells

    @property
    def bounds(self) -> Floats:
        """The lower and upper corner of the levels up to the given one."""
        corners = np.concatenate([self[level].bounds for level in range(self.given_level + 1)])
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def _require_inside(self, point: Floats, level: float) -> None:
        """A point of a curved domain may lie outside a mesh of it, but less so on each level."""
        for each in [level, *range(int(level) + 1, 3)] if self._mesher else [self.given_level]:
            depth = self[each].locate(point)[1].min() + 1e-7
            if depth >= 0:
                return
            if depth < -_CURVED_SLACK / 2**each * self._curved:
                raise InputError(f"the point {self[each].where(point)} is outside the domain")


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
