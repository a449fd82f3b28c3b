"""An equation with a Matérn coefficient on a hierarchy of meshes, as a `Model`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypedDict, Unpack

import numpy as np
import scipy.sparse as sp
from threadpoolctl import ThreadpoolController

from matern_mlmc.arrays import Floats
from matern_mlmc.assembly.linear_solver import default_options
from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.errors import InputError, choice, known_options
from matern_mlmc.fem.batched_path import BatchedPath
from matern_mlmc.fem.forecast import Forecast, trusted_level
from matern_mlmc.fem.level import Equation, Level
from matern_mlmc.fem.plain_path import PlainPath
from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.reference import PetscSolver
from matern_mlmc.fields.sampler import SpdeSampler
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.sampling.model import Hints, Index

type Path = Callable[[Floats, int], Floats]


class ModelOptions(TypedDict, total=False):
    solver: str
    padding: float | None
    graded_padding: bool


@functools.cache
def _threads() -> ThreadpoolController:
    return ThreadpoolController()


class FormModel:
    """Each level is set up when it is first needed; level 0 at once, so that errors come early."""

    directions = 1

    def __init__(
        self,
        meshes: MeshHierarchy,
        field: Matern,
        equation: Callable[[Level], Equation],
        **options: Unpack[ModelOptions],
    ) -> None:
        known_options(options, ModelOptions)
        if not isinstance(field, Matern):
            raise InputError(f"the field must be a Matern, not {field!r}")
        self.meshes, self.field, self._state_equation = meshes, field, equation
        self._solver = choice("solver", options.get("solver", "batched"), ["batched", "petsc"])
        self._sampler = SpdeSampler(
            meshes,
            field,
            padding=options.get("padding"),
            graded=options.get("graded_padding", True),
            reference=self._petsc_solver if self._solver == "petsc" else None,
        )
        self._warnings = [*meshes.warnings, *self._sampler.padded.warnings]
        self._levels: dict[int, tuple[LinearMap, Path]] = {}
        self._set_up(0)
        self._forecast = Forecast.of(self._sampler)
        self.hints = Hints(
            quantity_names=self._names,
            trusted_level=trusted_level(meshes, field),
            order=2,
            prepare=self._prepare,
            setup_samples=500,
            block_work=1 << 23,
            memory=lambda indices: self._forecast.memory([level for (level,) in indices]),
            cells=lambda index: len(meshes[index[0]].cells),
            solver=self._solver,
            warnings=self._warnings,
        )

    def work(self, indices: Sequence[Index]) -> float:
        return self._forecast.work([level for (level,) in indices])

    def evaluate(self, indices: Sequence[Index], draws: Draws) -> Floats:
        levels = self._prepare(indices)
        chunks = []
        # The matrices are too small for threads to pay. An overflow shows in the values.
        with _threads().limit(limits=1), np.errstate(over="ignore", invalid="ignore"):
            for samples, fields in self._sampler.sample(levels, draws):
                chunks.append(
                    [self._solve(*pair, samples) for pair in zip(levels, fields, strict=True)]
                )
        values = np.concatenate(chunks, axis=1).swapaxes(0, 1)
        return values[:, [levels.index(level) for (level,) in indices]]

    def _solve(self, level: int, field: Floats, samples: int) -> Floats:
        at_points, path = self._levels[level]
        values = at_points(field)
        return path(np.exp(values, out=values), samples)

    def _prepare(self, indices: Sequence[Index]) -> list[int]:
        """Set up the levels and their coupling, and return them from fine to coarse."""
        levels = sorted({level for (level,) in indices}, reverse=True)
        with _threads().limit(limits=1):
            for level in levels:
                if level not in self._levels:
                    self._set_up(level)
            self._sampler.prepare(levels)
        return levels

    def _set_up(self, number: int) -> None:
        level = Level(number, self.meshes[number], self._warn)
        equation = self._state_equation(level)
        self._names = list(equation.quantities)
        at_points = math.sqrt(self.field.variance) * level.field_at_points()
        mean = np.full(at_points.shape[0], self.field.mean)
        self._levels[number] = LinearMap(at_points, mean), self._path(level, equation, np.exp(mean))

    def _path(self, level: Level, equation: Equation, typical: Floats) -> Path:
        if self._solver == "petsc":
            return PlainPath(level, equation)
        return BatchedPath(level, equation, typical)

    def _petsc_solver(self, matrix: sp.csr_array) -> PetscSolver:
        options = default_options(self.meshes.dimension, matrix.shape[0], fixed=True)
        return PetscSolver(matrix, options)

    def _warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.append(message)
