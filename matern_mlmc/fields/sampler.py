"""Samples of a Matérn field on the levels of a hierarchy, coupled through their white noise."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from matern_mlmc import cache
from matern_mlmc.arrays import Floats
from matern_mlmc.assembly.space import Space
from matern_mlmc.batched.lanes import LANES, to_batch
from matern_mlmc.batched.solvers import fixed_solvers
from matern_mlmc.errors import InputError
from matern_mlmc.fields import dense
from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.noise import Noise
from matern_mlmc.fields.padding import PaddedMeshes
from matern_mlmc.fields.resolution import Resolutions
from matern_mlmc.fields.spde import SolverFactory, Spde
from matern_mlmc.sampling.draws import Draws

_CHUNK_CELLS = 1 << 16  # cells × samples in hand at once: this bounds the memory, and fits a cache
_DENSE_SAMPLES = 64  # a dense product is slow for fewer


@dataclass(frozen=True)
class _Coupling:
    inputs: int
    chunk: int
    fields: Callable[[Floats], list[Floats]]  # from (samples, inputs) to a batch for each level


class SpdeSampler:
    """The field, with mean 0 and variance 1, at the unknowns of each level's space.

    With a `reference` solver, every sample goes through the SPDE and that solver, and the same
    draws give the same fields. Without `compress`, coarse levels use no dense factor.
    """

    def __init__(
        self,
        resolutions: Resolutions,
        field: Matern,
        *,
        padding: float | None = None,
        graded: bool = True,
        reference: SolverFactory | None = None,
        compress: bool = True,
    ) -> None:
        if not isinstance(field, Matern):
            raise InputError(f"the field must be a Matern, not {field!r}")
        self.resolutions, self.field = resolutions, field
        self.padded = PaddedMeshes.for_field(resolutions.meshes, field, padding, graded=graded)
        self._reference, self.compress = reference, compress
        self._spaces: dict[int, Space] = {}
        self._spdes: dict[tuple[int, SolverFactory], Spde] = {}
        self._couplings: dict[tuple[int, ...], _Coupling] = {}

    def space(self, level: int) -> Space:
        """A level's space on the padded mesh."""
        if level not in self._spaces:
            mesh = self.padded[self.resolutions.mesh_level(level)]
            self._spaces[level] = Space(mesh, self.resolutions.degree(level))
        return self._spaces[level]

    def prepare(self, levels: Sequence[int]) -> _Coupling:
        if tuple(levels) not in self._couplings:
            self._couplings[tuple(levels)] = self._couple(levels)
        return self._couplings[tuple(levels)]

    def sample(self, levels: Sequence[int], draws: Draws) -> Iterator[tuple[int, list[Floats]]]:
        """For levels from fine to coarse, yield some samples: their number, and a batch a level."""
        coupling = self.prepare(levels)
        for normals in draws.normal_chunks(coupling.inputs, coupling.chunk):
            yield len(normals), coupling.fields(normals)

    def _couple(self, levels: Sequence[int]) -> _Coupling:
        ends = np.cumsum([self.resolutions.space(level).size for level in levels])
        spaces = [self.space(level) for level in levels]
        noise = Noise(spaces, self.resolutions.nesting(levels))
        cells = sum(len(s.mesh.cells) * s.degree**s.mesh.dimension for s in spaces)
        chunk = max(_CHUNK_CELLS // cells // LANES, 1) * LANES
        if not (self.compress and dense.pays(ends[-1], noise.inputs)):
            solve = self._solving(levels, noise, self._reference or fixed_solvers)
            return _Coupling(noise.inputs, chunk, lambda normals: solve(to_batch(normals)))

        def responses() -> Floats:
            return dense.responses(self._solving(levels, noise, fixed_solvers), noise.inputs)

        if self._reference:
            basis = dense.orthonormal_factor(responses())[: noise.inputs]
            solve = self._solving(levels, noise, self._reference)
            return _Coupling(ends[-1], chunk, lambda normals: solve(to_batch(normals @ basis.T)))

        shape = self.field.smoothness, self.field.axes(spaces[0].mesh.dimension)
        key = cache.digest(*(space.digest for space in spaces), ends, *shape, noise.inputs)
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
                kept = self.resolutions.space(level).size
                self._spdes[level, solver] = Spde(self.space(level), kept, self.field, solver)
        spdes = [self._spdes[level, solver] for level in levels]
        return lambda normals: [spde(b) for spde, b in zip(spdes, noise(normals), strict=True)]
