"""The cost of levels that have not been meshed yet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.sampler import SpdeSampler
from matern_mlmc.geometry.hierarchy import MeshHierarchy

# By dimension; rounded from benchmarks/large_meshes.py and benchmarks/coupled_sample.py.
_BYTES_A_CELL = {2: 2600, 3: 4500}
_BYTES_AT_REST = 4e8
_CELLS_IN_CACHE = {2: 4000, 3: 2000}
_SLOWEST = 10.0


@dataclass(frozen=True)
class Forecast:
    """Counts cells, padding included, on level 0 and extrapolates. It never changes in a run."""

    dimension: int
    coarsest_cells: int

    @classmethod
    def of(cls, sampler: SpdeSampler) -> "Forecast":
        return cls(sampler.meshes.dimension, len(sampler.padded[0].cells))

    def cells(self, level: int) -> float:
        # Level 0 has more than its share, since even the smallest features need a few cells.
        return self.coarsest_cells * 2.0 ** (self.dimension * level) * (0.6 + 0.4 / 2**level)

    def work(self, levels: Sequence[int]) -> float:
        """In cells of a coarse mesh. A cell costs more as factors fill in, up to multigrid's."""
        cells = sum(map(self.cells, levels))
        return cells * min(1 + math.sqrt(cells / _CELLS_IN_CACHE[self.dimension]), _SLOWEST)

    def memory(self, levels: Sequence[int]) -> float:
        return _BYTES_AT_REST + _BYTES_A_CELL[self.dimension] * self.cells(max(levels))


def trusted_level(meshes: MeshHierarchy, field: Matern) -> int:
    """The first level whose coarse partner has two cells across the field's shortest range.

    On coarser ones most of the field's variance is missing, and they agree with each other only
    in that.
    """
    if field.variance == 0:
        return 0
    reach = math.sqrt(8 * field.smoothness) * field.scales(meshes.dimension).min()
    return 1 + max(0, math.ceil(math.log2(2 * meshes.size(0) / reach)))
