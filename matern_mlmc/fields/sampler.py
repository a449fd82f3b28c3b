"""Samples of a Matérn field on the levels of a hierarchy, coupled through their white noise."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from matern_mlmc import cache
from matern_mlmc.arrays import Floats
from matern_mlmc.batched.lanes import LANES, to_batch
from matern_mlmc.batched.solvers import FixedSolver
from matern_mlmc.fields import dense
from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.noise import Noise
from matern_mlmc.fields.padding import PaddedMeshes
from matern_mlmc.fields.spde import SolverFactory, Spde, exponent
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.sampling.draws import Draws

_CHUNK_CELLS = 1 << 16  # cells × samples in hand at once: this bounds the memory, and fits a cache
_DENSE_SAMPLES = 64  # a dense product is slow for fewer


@dataclass(frozen=True)
class _Coupling:
    inputs: int
    chunk: int
    fields: Callable[[Floats], list[Floats]]  # from (samples, inputs) to a batch for each level


class SpdeSampler:
    """The field, with mean 0 and variance 1, at the nodes of each level's mesh of the domain.

    With a `reference` solver, every sample goes through the SPDE and that solver, and the same
    draws give the same fields. Without `compress`, coarse levels use no dense factor.
    """

    def __init__(
        self,
        meshes: MeshHierarchy,
        field: Matern,
        *,
        padding: float | None = None,
        graded: bool = True,
        reference: SolverFactory | None = None,
        compress: bool = True,
    ) -> None:
        exponent(field, meshes.dimension)
        self.meshes, self.field = meshes, field
        self.padded = PaddedMeshes(meshes, field, padding, graded=graded)
        self._reference, self.compress = reference, compress
        self._spdes: dict[tuple[int, SolverFactory], Spde] = {}
        self._couplings: dict[tuple[int, ...], _Coupling] = {}

    def prepare(self, levels: Sequence[int]) -> _Coupling:
        if tuple(levels) not in self._couplings:
            self._couplings[tuple(levels)] = self._couple(levels)
        return self._couplings[tuple(levels)]

    def sample(self, levels: Sequence[int], draws: Draws) -> Iterator[tuple[int, list[Floats]]]:
        """Yield a few samples at a time: their number, and a batch for each level."""
        coupling = self.prepare(levels)
        for normals in draws.normal_chunks(coupling.inputs, coupling.chunk):
            yield len(normals), coupling.fields(normals)

    def _couple(self, levels: Sequence[int]) -> _Coupling:
        noise = Noise([self.padded[level] for level in levels])
        cells = sum(len(self.padded[level].cells) for level in levels)
        chunk = max(_CHUNK_CELLS // cells // LANES, 1) * LANES
        ends = np.cumsum([len(self.meshes[level].points) for level in levels])
        if not (self.compress and dense.pays(ends[-1], noise.inputs)):
            solve = self._solving(levels, noise, self._reference or FixedSolver)
            return _Coupling(noise.inputs, chunk, lambda normals: solve(to_batch(normals)))

        def responses() -> Floats:
            return dense.responses(self._solving(levels, noise, FixedSolver), noise.inputs)

        if self._reference:
            basis = dense.orthonormal_factor(responses())
            solve = self._solving(levels, noise, self._reference)
            return _Coupling(ends[-1], chunk, lambda normals: solve(to_batch(normals @ basis.T)))

        shape = self.field.smoothness, self.field.axes(self.meshes.dimension)
        key = cache.digest(noise.key, ends, *shape)
        entry = cache.cached("field", key, lambda: {"factor": dense.triangular_factor(responses())})

        def multiply(normals: Floats) -> list[Floats]:
            values = dense.multiply(normals, entry["factor"])
            return [to_batch(part) for part in np.split(values, ends[:-1], axis=1)]

        return _Coupling(ends[-1], max(chunk, _DENSE_SAMPLES), multiply)

    def _solving(
        self, levels: Sequence[int], noise: Noise, solver: SolverFactory
    ) -> Callable[[Floats], list[Floats]]:
        for level in levels:
            if (level, solver) not in self._spdes:
                kept = len(self.meshes[level].points)
                self._spdes[level, solver] = Spde(self.padded[level], kept, self.field, solver)
        spdes = [self._spdes[level, solver] for level in levels]
        return lambda normals: [spde(b) for spde, b in zip(spdes, noise(normals), strict=True)]
