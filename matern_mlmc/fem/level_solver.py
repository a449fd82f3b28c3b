"""One level's samples: by its path, and by a robust solver where that fails."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.assembly.petsc_solvers import for_last_resort
from matern_mlmc.batched.lanes import LANES
from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.errors import InputError, SampleError
from matern_mlmc.fem.batched_path import BatchedPath
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.equation import Discrete
from matern_mlmc.fem.plain_path import PlainPath
from matern_mlmc.sampling.draws import Draws

type Path = BatchedPath | PlainPath


class LevelSolver:
    """`state` makes a `problem` anew, and `scale` turns a field of variance 1 into Z."""

    def __init__(
        self,
        level: Discretisation,
        problem: Discrete,
        state: Callable[[Discretisation], Discrete],
        scale: LinearMap,
        typical: Floats,
        path: Path,
    ) -> None:
        self.scale, self.path, self._state, self._typical = scale, path, state, typical
        # The level itself is not kept, since the batched path needs none of DOLFINx's memory.
        self._number, self._resolutions, self._warn = level.number, level.resolutions, level.warn
        self._vertices: Ints | None = None
        if problem.solution.ufl_element() == level.space.ufl_element():
            cells = level.source.cells
            self._vertices = np.empty(len(level.source.points), np.int32)
            self._vertices[cells] = level.dofs[level.basis.cell_dofs[:, : cells.shape[1]]]

    def draw(self, draws: Draws) -> list[Floats]:
        """The equation's own random coefficients."""
        return self.path.draw(draws) if isinstance(self.path, PlainPath) else []

    def __call__(
        self, unit_fields: Floats, own: list[Floats], rows: range, *, nodal: bool
    ) -> Floats:
        """The quantities of these rows of a block or, if `nodal`, u at the mesh's points."""
        if nodal and self._vertices is None:
            raise InputError("maps need a solution in level.space, which is scalar")
        nodes, path = self._vertices if nodal else None, self.path
        fields, own = self.scale(unit_fields), [each[rows.start : rows.stop] for each in own]
        if isinstance(path, PlainPath):
            values = path(fields, len(rows), own, nodes)
        else:
            values = path(fields, len(rows), nodes)
        for sample in np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist():
            field, random = fields[sample // LANES, :, sample % LANES], [x[sample] for x in own]
            try:
                values[sample] = self._last_resort.persist(field, self._typical, random, nodes)
            except SampleError as error:
                cause = f"the solver failed on level {self._number}, and so did the robust one"
                raise SampleError(f"{cause}: {error}", rows[sample]) from None
            first = path.failure if isinstance(path, PlainPath) else ""
            self._warn(
                "Some solves failed, and were done again with a slower, robust solver."
                + f" The first: {first}" * bool(first)
            )
        return values

    @cached_property
    def _last_resort(self) -> PlainPath:
        level = Discretisation(self._number, self._resolutions, self._warn)
        return PlainPath(self._state(level), definite=False, options=for_last_resort())
