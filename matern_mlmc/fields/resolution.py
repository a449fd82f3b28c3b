"""What a level means: a mesh of the hierarchy, and a polynomial degree."""

import math
from collections.abc import Sequence

from matern_mlmc.assembly.space import Space
from matern_mlmc.errors import InputError, choice, integer
from matern_mlmc.geometry.hierarchy import MeshHierarchy, levels_of
from matern_mlmc.geometry.mesh import DomainMesh

# By dimension. Beyond these, Basix's quadrature rules have too many points to be of use.
MAX_DEGREE = {1: 20, 2: 15, 3: 7}


class Resolutions:
    """Gives each level's mesh and polynomial degree.

    With refinement "h", level l is mesh l. With "p", it raises the degree by l on one mesh. With
    several `directions`, a level may be a tuple with one for each.
    """

    def __init__(self, meshes: MeshHierarchy, degree: int = 1, refinement: str = "h") -> None:
        self.meshes, self._degree = levels_of(meshes), integer("degree", degree, least=1)
        self.by_degree = choice("refinement", refinement, ["h", "p"]) == "p"
        spare = MAX_DEGREE[meshes.dimension] - degree
        if spare < 0:
            raise InputError(f"in {meshes.dimension}D the degree may be {degree + spare} at most")
        self.max_level = spare if self.by_degree else meshes.max_level
        self.is_linear = self._degree == 1 and not self.by_degree  # on every level
        self.directions = 1 if self.by_degree else self.meshes.directions
        self._spaces: dict[float, Space] = {}

    def mesh_level(self, level: float) -> float:
        return self.meshes.given_level if self.by_degree else level

    def degree(self, level: float) -> int:
        return self._degree + (int(level) if self.by_degree else 0)

    def mesh(self, level: float) -> DomainMesh:
        if self.by_degree and integer("a level", level) > self.max_level:  # type: ignore[operator]
            raise InputError(f"there is no level {level}; the last is {self.max_level}")
        return self.meshes[self.mesh_level(level)]

    def space(self, level: float) -> Space:
        if level not in self._spaces:
            self._spaces[level] = Space(self.mesh(level), self.degree(level))
        return self._spaces[level]

    def expected_cells(self, level: float) -> float:
        return self.meshes.expected_cells(self.mesh_level(level))

    def expected_unknowns(self, level: float) -> float:
        dimension = self.meshes.dimension
        return (
            self.expected_cells(level) * self.degree(level) ** dimension / math.factorial(dimension)
        )

    def nesting(self, levels: Sequence[float]) -> dict[int, int]:
        """Map the index of each level whose space lies in its predecessor's to the latter's index.

        The levels run from fine to coarse.
        """
        return {
            place: place - 1
            for place in range(1, len(levels))
            if self.by_degree or self.meshes.refines(levels[place - 1], levels[place])
        }
