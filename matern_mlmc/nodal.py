"""What a model offers for pictures: its solution and its field on a mesh."""

from collections.abc import Iterator, Sequence
from typing import Protocol, runtime_checkable

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.sampling.model import Index, Model


@runtime_checkable
class Nodal(Model, Protocol):
    def _mesh(self, index: Index) -> Mesh: ...

    def _solutions(self, indices: Sequence[Index], draws: Draws) -> list[Floats]:
        """For each index, u as (samples, the mesh's points)."""
        ...

    def _fields(self, indices: Sequence[Index], draws: Draws) -> Iterator[list[Floats]]:
        """Likewise Z, for a few samples at a time. If it jumps, it is given in the mesh's cells."""
        ...

    @property
    def _field_jumps(self) -> bool: ...


def nodal(model: object) -> Nodal:
    if not isinstance(model, Nodal):
        raise InputError("maps and fields need a Diffusion, a GridDiffusion or a FormModel")
    return model
