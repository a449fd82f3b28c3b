"""Hierarchies of meshes of one domain, made when they are first needed."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from matern_mlmc import cache
from matern_mlmc.errors import InputError, about, integer, number, sequence, vector
from matern_mlmc.geometry import gmsh_process
from matern_mlmc.geometry.fingerprint import file_digest, gmsh_version
from matern_mlmc.geometry.mesh import DomainMesh
from matern_mlmc.geometry.validation import prepare

type _Source = str | tuple[tuple[float, ...], tuple[float, ...]]

_MAX_COARSEST_CELLS = 1e7


class MeshHierarchy:
    """Meshes of one domain. Level l has cells of size `coarsest_size / 2**l` at most.

    Gmsh meshes each level on its own, so the levels are not nested, and each follows a curved
    boundary more closely than the last. Build one with `from_box` or `from_geometry`.
    """

    def __init__(self, source: _Source, name: str, coarsest_size: float | None) -> None:
        self._source, self._name = source, name
        self._fingerprint = self._current_fingerprint()
        self._meshes: dict[int, DomainMesh] = {}
        with about(f"{self._name} cannot be meshed"):
            survey = cache.cached(
                "survey", self._key(), lambda: gmsh_process.run("survey", source=source)
            )
        extents = survey["extents"]
        self.dimension = len(extents)
        if coarsest_size is None:
            coarsest_size = math.prod(extents) ** (1 / self.dimension) / 4
        self.coarsest_size = number("coarsest_size", coarsest_size, above=0)
        cells = math.factorial(self.dimension) * np.prod(
            np.maximum(extents / self.coarsest_size, 1)
        )
        if cells > _MAX_COARSEST_CELLS:
            raise InputError(
                f"with a coarsest_size of {self.coarsest_size:g}, level 0 of {name} would have "
                f"about {cells:.1g} cells, and finer levels must follow it"
            )
        self.curved = bool(survey["curved"])
        # A geometry's own sizes say where to refine, and are scaled to suit the coarsest level.
        self._stretch = max(1.0, self.coarsest_size / float(survey["longest_edge"] or math.inf))
        self.warnings: tuple[str, ...] = ()
        if survey["left_out"]:
            kind = ("surface", "volume")[self.dimension - 2]
            self.warnings = (
                f"{name} has {survey['left_out']} {kind}(s) in no Physical {kind.title()}. "
                "As in a mesh that Gmsh saves, they are not part of the domain.",
            )

    @classmethod
    def from_box(
        cls, lower: Sequence[float], upper: Sequence[float], *, coarsest_size: float | None = None
    ) -> "MeshHierarchy":
        """A rectangle or a brick between two corners, with sides xmin, xmax, ymin, and so on."""
        corners = vector("a box's corner", lower), vector("a box's corner", upper)
        check_box(corners)
        return cls(corners, "the box", coarsest_size)

    @classmethod
    def from_geometry(
        cls, path: str | os.PathLike[str], *, coarsest_size: float | None = None
    ) -> "MeshHierarchy":
        """A Gmsh `.geo` script, whose physical groups name the boundaries and regions.

        Gmsh runs the script, and a script can run shell commands: use only those that you trust.
        """
        file = Path(path)
        if not os.path.isfile(file):
            raise InputError(f"the geometry file {file} does not exist")
        if file.suffix.lower() != ".geo":
            raise InputError(f"the geometry file {file} must be a Gmsh script ending in .geo")
        return cls(str(file.absolute()), f"the geometry {file}", coarsest_size)

    def size(self, level: int) -> float:
        """The largest cell size that Gmsh aims for on a level."""
        return self.coarsest_size / 2**level

    def __getitem__(self, level: int) -> DomainMesh:
        if integer("a level", level) not in self._meshes:
            with about(f"{self._name} cannot be meshed"):
                key = self._key(self.coarsest_size, level)
                entry = cache.cached("mesh", key, lambda: self._generate(level).to_entry())
            self._meshes[level] = DomainMesh.from_entry(entry)
        return self._meshes[level]

    def _generate(self, level: int) -> DomainMesh:
        entry = gmsh_process.run(
            "mesh_domain",
            source=self._source,
            coarsest_size=self.coarsest_size,
            stretch=self._stretch,
            refinement=2.0**level,
        )
        if self._current_fingerprint() != self._fingerprint:
            raise InputError("it has changed since the first level was meshed")
        return prepare(DomainMesh.from_entry(entry))

    def _current_fingerprint(self) -> str | None:
        if not isinstance(self._source, str):
            return cache.digest(self._source)
        try:
            return file_digest(Path(self._source))
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None

    def _key(self, *parts: object) -> str | None:
        return self._fingerprint and cache.digest(self._fingerprint, gmsh_version(), *parts)


def check_box(box: object) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the lower and upper corner of a box in two or three dimensions."""
    corners = [vector("a box's corner", corner) for corner in sequence("a box", box)]
    if [len(corner) for corner in corners] not in ([2, 2], [3, 3]):
        raise InputError(f"a box is two corners of 2 or 3 coordinates each, not {box}")
    lower, upper = corners
    if not np.less(lower, upper).all():
        raise InputError(f"a box's first corner must be below its second on every axis, not {box}")
    return lower, upper
