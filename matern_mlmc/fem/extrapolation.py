"""The cost and the rate of convergence of levels that have not been set up yet."""

import math
from collections.abc import Sequence

import numpy as np

from matern_mlmc.fields.field import Field
from matern_mlmc.fields.resolution import Resolutions

# By dimension, for linear elements; rounded up from benchmarks/large_meshes.py.
_BYTES_A_CELL = {1: 2000, 2: 2600, 3: 3500}
_BYTES_AT_REST = 4e8
_HELD_FACTORS = 3  # times the memory, for an equation whose factorisation serves several solves
_CELLS_IN_CACHE = {1: 1e6, 2: 4000, 3: 2000}
_SLOWEST = 10.0
_LEVEL_SETUP, _GMSH_SETUP = 100, 200  # in samples of the level
_PLAIN_OVERHEAD = 300  # the fixed cost of a solve on the plain path, in cells


class Extrapolation:
    """Forecasts cost and convergence from level 0 alone, so forecasts never change in a run."""

    def __init__(
        self, resolutions: Resolutions, field: Field, *, batched: bool, effort: tuple[float, float]
    ) -> None:
        """`effort` is that of level 0's first solve, and of its time steps, in linear solves."""
        self._effort = effort
        self._batched, self._resolutions, self._burden = batched, resolutions, field.burden
        self._meshes, self._dimension = resolutions.meshes, resolutions.meshes.dimension
        self._covariances = [each.field for each in field.random_samplers]
        self._truncations = [each.order for each in field.random_samplers if each.order]
        self._field_setup = sum(each.setup_samples for each in field.random_samplers)
        for sampler in field.samplers:
            # This pads level 0, so that even a trial with no variance finds faults in the padding.
            sampler.burden(0)

    def _cells(self, level: int, power: float, field: float) -> float:
        """Return a level's cells plus the sampler's, weighted by a power of a cell's unknowns."""
        unknowns = math.comb(self._resolutions.degree(level) + self._dimension, self._dimension)
        cells = self._resolutions.expected_cells(level) + field
        return cells * (unknowns / (self._dimension + 1)) ** power

    def work(self, levels: Sequence[int]) -> float:
        """Return the work of one sample on these levels, in units of a coarse mesh's cell.

        A cell costs more as the factorisation fills in, up to what it costs with multigrid.
        """
        cells = sum(self._cells(level, 2.5, self._burden(level)[0]) for level in levels)
        fill = min(math.sqrt(cells / _CELLS_IN_CACHE[self._dimension]), _SLOWEST)
        if self._effort != (1, 0):
            first, steps = self._effort
            solves = (first - 1 + steps * 2.0 ** np.ravel(level)[0] for level in levels)
            cells += sum(n * self._cells(x, 2.5, 0) for n, x in zip(solves, levels, strict=True))
        if self._batched:
            return cells * (1 + fill)
        return (cells + _PLAIN_OVERHEAD * len(levels)) * (1 + fill / 8)  # assembly weighs more

    def setup_samples(self) -> float:
        """Return the batched samples that cost about as much as setting their level up."""
        solves = _LEVEL_SETUP + _GMSH_SETUP * (self._meshes.mesher is not None) + self._field_setup
        return solves / sum(self._effort)

    def memory(self, levels: Sequence[int]) -> float:
        cells = max(self._cells(level, 3, self._burden(level)[1]) for level in levels)
        held = 1 if self._effort == (1, 0) else _HELD_FACTORS
        return _BYTES_AT_REST + held * _BYTES_A_CELL[self._dimension] * cells

    def order(self) -> float | None:
        """Return the highest rate α at which the bias can fall, as 2^(−α level).

        A field of smoothness ν allows h^(ν + 1), elements of degree p allow h^2p, and straight
        cells on a curved boundary allow h², as time steps do. An expansion whose terms grow has an
        order of its own.
        """
        if self._resolutions.by_degree:
            return None
        order = 2.0 if self._meshes.curved or self._effort[1] else 2.0 * self._resolutions.degree(0)
        order = min(
            [order, *self._truncations, *(field.smoothness + 1 for field in self._covariances)]
        )
        if last := self._meshes.max_level:  # the user's meshes need not halve their size
            growth = self._meshes.expected_cells(last) / self._meshes.expected_cells(last - 1)
            order *= math.log2(growth) / self._dimension
        return order
