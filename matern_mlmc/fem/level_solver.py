"""One level's samples: by its path, and by a robust solver where that fails."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.batched.lanes import LANES
from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.errors import InputError, SampleError
from matern_mlmc.fem.batched_path import BatchedPath

if TYPE_CHECKING:
    from matern_mlmc.fem.plain_path import PlainPath


@dataclass(frozen=True, eq=False)
class LevelSolver:
    """All that setting a level up leaves. On the batched path it holds none of DOLFINx's memory."""

    number: int
    quantity_names: list[str]
    has_own_randomness: bool
    warnings: list[str]
    scale: LinearMap  # from a field of variance 1 to Z
    typical: Floats  # Z's mean
    path: "BatchedPath | PlainPath"
    vertices: Ints | None  # the unknown at each point of the mesh, if the solution is scalar

    def __call__(
        self,
        unit_fields: Floats,
        own: list[Floats],
        rows: range,
        last_resort: Callable[[int], "PlainPath"],
        *,
        nodal: bool,
    ) -> Floats:
        """The quantities of these rows of a block or, if `nodal`, u at the mesh's points."""
        if nodal and self.vertices is None:
            raise InputError("maps need a solution in level.space, which is scalar")
        nodes = self.vertices if nodal else None
        fields, own = self.scale(unit_fields), [each[rows.start : rows.stop] for each in own]
        values = self.path(fields, len(rows), own, nodes)
        for sample in np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist():
            field, random = fields[sample // LANES, :, sample % LANES], [x[sample] for x in own]
            try:
                robust = last_resort(self.number)
                values[sample] = robust.persist(field, self.typical, random, nodes)
            except SampleError as error:
                cause = f"the solver failed on level {self.number}, and so did the robust one"
                raise SampleError(f"{cause}: {error}", rows[sample]) from None
        return values
