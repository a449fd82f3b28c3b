"""Meshes that Gmsh makes from a box, a geometry file or a function."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from matern_mlmc import cache
from matern_mlmc.errors import InputError, about, number
from matern_mlmc.geometry import gmsh_process
from matern_mlmc.geometry.fingerprint import file_digest, gmsh_version
from matern_mlmc.geometry.mesh import DomainMesh, tidy, with_sides
from matern_mlmc.geometry.validation import flatten, validate

type Corners = tuple[tuple[float, ...], tuple[float, ...]]
type Source = str | Corners | Callable[[], object]

MAX_COARSEST_CELLS = 1e7


class Mesher:
    """Meshes one geometry at any level. `name` is what messages call it."""

    def __init__(self, source: Source, name: str, coarsest_size: float | None) -> None:
        self._source, self._failure = source, f"{name} cannot be meshed"
        self._fingerprint = self._current_fingerprint()
        self._prefix = "" if self._fingerprint else cache.temporary_token()
        with about(self._failure):
            survey = cache.cached(
                "survey", self._key(), lambda: gmsh_process.run("gmsh_jobs.survey", source=source)
            )
        extents = survey["extents"]
        if coarsest_size is None:
            coarsest_size = math.prod(extents) ** (1 / len(extents)) / 4
            coarsest_size = max(coarsest_size, extents.max() / 100)  # for a long, thin domain
        self.coarsest_size = number("coarsest_size", coarsest_size, above=0)
        require_coarse(extents, self.coarsest_size)
        self.curved = bool(survey["curved"])
        # A geometry's own sizes say where to refine, and are scaled to suit the coarsest level.
        self._stretch = max(1.0, self.coarsest_size / float(survey["longest_edge"] or math.inf))
        self.warnings: list[str] = []
        if survey["left_out"]:
            kind = ("surface", "volume")[len(extents) - 2]
            self.warnings.append(
                f"{survey['left_out']} {kind}(s) of {name} are in no Physical {kind.title()}. "
                "As in a mesh that Gmsh saves, they are not part of the domain."
            )

    def __call__(self, level: float) -> DomainMesh:
        with about(self._failure):
            key = self._key(self.coarsest_size, level)
            entry = cache.cached("mesh", key, lambda: self._generate(level).to_entry())
        return DomainMesh.from_entry(entry)

    def _generate(self, level: float) -> DomainMesh:
        entry = gmsh_process.run(
            "gmsh_jobs.mesh_domain",
            source=self._source,
            coarsest_size=self.coarsest_size,
            stretch=self._stretch,
            refinement=2.0**level,
        )
        if self._current_fingerprint() != self._fingerprint:
            raise InputError("it has changed since the first level was meshed")
        mesh = tidy(DomainMesh.from_entry(entry))
        # A group may also hold facets that are not embedded, or are of parts that are left out.
        kept = [replace(g, members=g.members[mesh.has_facets(g.members)]) for g in mesh.boundaries]
        points = flatten(mesh.points, mesh.cells.shape[1] - 1)
        mesh = replace(mesh, points=points, boundaries=tuple(kept))
        validate(mesh)
        return mesh if any(g.name for g in mesh.boundaries) else with_sides(mesh)

    def _current_fingerprint(self) -> str | None:
        if callable(self._source):
            return None  # it may depend on anything
        if not isinstance(self._source, str):
            return cache.digest(self._source)
        try:
            return file_digest(Path(self._source))
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None

    def _key(self, *parts: object) -> str:
        return self._prefix + cache.digest(self._fingerprint, gmsh_version(), *parts)


def require_coarse(extents: np.ndarray, size: float) -> None:
    cells = math.factorial(len(extents)) * math.prod(max(float(x) / size, 1) for x in extents)
    if cells > MAX_COARSEST_CELLS:
        raise InputError(
            f"with a coarsest_size of {size:g}, level 0 would have about {cells:.1g} cells, "
            "and finer levels must follow it"
        )
