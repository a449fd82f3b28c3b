"""Samples of a Matérn field on the levels of a hierarchy, coupled through their white noise."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from matern_mlmc.assembly.space import Space
from matern_mlmc.batched.lanes import LANES, from_batch, to_batch
from matern_mlmc.batched.solvers import fixed_solvers
from matern_mlmc.errors import InputError
from matern_mlmc.fields import importance
from matern_mlmc.fields.base import MeshSampler
from matern_mlmc.fields.coupling import DENSE_SAMPLES, Coupling, chunk_for
from matern_mlmc.fields.matern import Matern, principal_axes
from matern_mlmc.fields.resolution import Resolutions
from matern_mlmc.fields.spde import dense
from matern_mlmc.fields.spde.equation import SolverFactory, Spde, exponent
from matern_mlmc.fields.spde.noise import Noise
from matern_mlmc.fields.spde.padding import PaddedMeshes, ScaledLevels
from matern_mlmc.fields.waves import Waves
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats


class SpdeSampler(MeshSampler):
    """Samples the field on any domain by solving its SPDE.

    With a `reference` solver, every sample goes through the SPDE and that solver, and the same
    draws give the same fields. Without `compress`, coarse levels use no dense factor.
    """

    setup_samples = 200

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
        super().__init__(resolutions, field)
        if field.separable and resolutions.meshes.dimension > 1:
            raise InputError(
                'a separable field has no such SPDE; use sampler = "kl" or "circulant"'
            )
        meshes, self._axes = resolutions.meshes, principal_axes(field, resolutions.meshes.dimension)
        if meshes.is_flat and np.ndim(field.length):
            # Flat cells are regular where the field is isotropic, so the padding is meshed there.
            field = replace(field, length=float(np.max(field.length)), angle=0.0)
            scaling = principal_axes(field, meshes.dimension) @ np.linalg.inv(self._axes)
            meshes = ScaledLevels(meshes, scaling)
        self._solved_field = field
        self.padded = PaddedMeshes.for_field(meshes, field, padding, graded=graded)
        self._reference, self.compress = reference, compress
        self._shape = field.smoothness, principal_axes(field, resolutions.meshes.dimension)
        self._spaces: dict[int, Space] = {}
        self._spdes: dict[tuple[int, SolverFactory], Spde] = {}
        self.warnings = self.padded.warnings

    def space(self, level: int) -> Space:
        """Return a level's finite element space on the padded mesh."""
        if level not in self._spaces:
            self.resolutions.mesh(level)  # whose own faults are not the padding's
            try:
                mesh = self.padded[self.resolutions.mesh_level(level)]
            except InputError as error:
                if not self.resolutions.meshes.is_flat:
                    raise
                raise InputError(
                    f'{error}. On flat cells, sampler = "spectral" needs none'
                ) from None
            self._spaces[level] = Space(mesh, self.resolutions.degree(level))
        return self._spaces[level]

    def burden(self, level: int) -> tuple[float, float]:
        padding = len(self.space(0).mesh.cells) / len(self.resolutions.mesh(0).cells)
        cells = self.resolutions.expected_cells(level)
        fractional = exponent(self.field, self.resolutions.meshes.dimension)[1] > 0
        return (padding - 1) * cells, (padding * (1.4 if fractional else 1) - 1) * cells

    def fingerprint(self, level: int) -> str:
        return self.space(level).mesh.digest

    def carried(self, level: int, waves: Waves) -> Floats:
        """The nodes have one wave for each phase, with the SPDE's own discrete spectrum."""
        power, mass = self.field.smoothness + len(self._axes) / 2, waves.mean_square
        discrete = (np.abs(waves.gradients @ self._axes) ** 2).sum(axis=2).mean(axis=1) / mass
        exact = ((waves.vectors @ self._axes) ** 2).sum(axis=1)
        is_first = (np.abs(waves.angles) <= np.pi).all(axis=1)
        return np.exp(power * np.log((1 + exact) / (1 + discrete)) * is_first) * is_first / mass

    def couple(self, levels: Sequence[int]) -> Coupling:
        spaces = [*map(self.resolutions.space, levels)]
        return importance.with_stand_in(self._from_noise(levels), spaces)

    def _from_noise(self, levels: Sequence[int]) -> Coupling:
        ends = np.cumsum([self.resolutions.space(level).size for level in levels])
        spaces = [self.space(level) for level in levels]
        noise = Noise(spaces, self.resolutions.nesting(levels))
        cells = sum(len(s.mesh.cells) * s.degree**s.mesh.dimension for s in spaces)
        chunk = chunk_for(cells)
        if not (self.compress and dense.pays(ends[-1], noise.inputs)):
            solver = self._reference or fixed_solvers
            solve = self._solving(levels, noise, solver)
            back = partial(self._transposed, levels, noise, solver)
            return Coupling(noise.inputs, chunk, lambda normals: solve(to_batch(normals)), back)

        def responses() -> Floats:
            return dense.responses(self._solving(levels, noise, fixed_solvers), noise.inputs)

        if self._reference:
            basis = dense.orthonormal_factor(responses())[: noise.inputs]
            solve = self._solving(levels, noise, self._reference)
            back = partial(self._transposed, levels, noise, self._reference)
            return Coupling(
                ends[-1], chunk, lambda y: solve(to_batch(y @ basis.T)), lambda w: back(w) @ basis
            )

        key = cache.digest(*(space.digest for space in spaces), ends, *self._shape, noise.inputs)
        entry = cache.cached_arrays(
            "field", key, lambda: {"factor": dense.triangular_factor(responses())}
        )

        def multiply(normals: Floats) -> list[Floats]:
            values = dense.multiply(normals, entry["factor"])
            return [to_batch(part) for part in np.split(values, ends[:-1], axis=1)]

        def transposed(weights: list[Floats]) -> Floats:
            return from_batch(np.concatenate(weights, axis=1), LANES) @ entry["factor"].T

        return Coupling(ends[-1], max(chunk, DENSE_SAMPLES), multiply, transposed)

    def _transposed(
        self, levels: Sequence[int], noise: Noise, solver: SolverFactory, weights: list[Floats]
    ) -> Floats:
        pairs = zip(levels, weights, strict=True)
        loads = [self._spdes[level, solver].transposed(each) for level, each in pairs]
        return from_batch(noise.transposed(loads), LANES)

    def _solving(
        self, levels: Sequence[int], noise: Noise, solver: SolverFactory
    ) -> Callable[[Floats], list[Floats]]:
        for level in levels:
            if (level, solver) not in self._spdes:
                space, inner = self.space(level), self.resolutions.space(level).size
                key = cache.digest(space.digest, inner, *self._shape)
                self._spdes[level, solver] = cache.cached_object(
                    "spde",
                    key if solver is fixed_solvers else None,
                    partial(Spde, space, inner, self._solved_field, solver),
                )
        spdes = [self._spdes[level, solver] for level in levels]
        return lambda normals: [spde(b) for spde, b in zip(spdes, noise(normals), strict=True)]
