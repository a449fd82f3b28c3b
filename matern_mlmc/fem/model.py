"""An equation with a Matérn coefficient on a hierarchy of meshes, as a `Model`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Unpack

import numpy as np
import scipy.sparse as sp

from matern_mlmc import cache
from matern_mlmc.arrays import Floats
from matern_mlmc.assembly.petsc_solvers import for_definite
from matern_mlmc.batched.lanes import from_batch
from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.batched.threads import alone
from matern_mlmc.errors import InputError, about, choice, known_options
from matern_mlmc.fem.batched_path import BatchedPath
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.equation import Discrete
from matern_mlmc.fem.forecast import Forecast
from matern_mlmc.fem.level_solver import LevelSolver, Path
from matern_mlmc.fem.linear_system import NotBatchable
from matern_mlmc.fem.plain_path import PlainPath
from matern_mlmc.fields.choice import FieldOptions, chosen, make_sampler
from matern_mlmc.fields.importance import Gradients
from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.reference import PetscSolver
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.geometry.mesh import DomainMesh
from matern_mlmc.sampling.description import A_FUNCTION, describe
from matern_mlmc.sampling.draws import Draws, shared
from matern_mlmc.sampling.model import Hints, Index


class ModelOptions(FieldOptions, total=False):
    solver: str | None


def _rebuild(kind: type["FieldModel"], state: dict[str, Any], *recipe: Any) -> "FieldModel":
    meshes, field, options = recipe
    model = object.__new__(kind)
    vars(model).update(state)
    FieldModel.__init__(model, meshes, field, **options)
    return model


class FieldModel(ABC):
    """Each level is set up when it is first needed; level 0 at once, so that errors come early.

    Attributes:
        why_not_batched: what keeps the equation off the batched path, if anything does.
    """

    directions = 1
    _always_definite = False  # whether the equation is known to be linear and positive definite

    def __init__(
        self, meshes: MeshHierarchy, field: Matern | None, **options: Unpack[ModelOptions]
    ) -> None:
        known_options(options, ModelOptions)
        self._recipe = dict(vars(self)), meshes, field, options
        solver = options.get("solver")
        self._solver = None if solver is None else choice("solver", solver, ["batched", "petsc"])
        reference = self._petsc_solvers if self._solver == "petsc" else None
        with alone():
            self._sampler = make_sampler(meshes, field, options, reference)
        resolutions, field = self._sampler.resolutions, self._sampler.field
        self._warnings = [*meshes.warnings, *self._sampler.warnings]
        self._warn(*(doubt for datum in field.data() for doubt in datum.doubts()))
        if resolutions.by_degree and meshes.curved:
            self._warn(
                "Raising the degree leaves curved boundaries straight, an error not reported."
            )
        self.why_not_batched: str | None = None
        self._levels: dict[int, LevelSolver] = {}
        self._names: list[str] = []
        with alone():
            self._set_up(0)
        self._deviation = float(self._levels[0].scale.matrix.sum(axis=1).max())  # Z's largest
        self._forecast = Forecast(self._sampler, batched=self._solver == "batched")
        description = describe("", {"field": field, "sampler": chosen(options), **self._data()})
        description |= {"degree": resolutions.degree(0), "by_degree": resolutions.by_degree}
        decay = self._sampler.decay if self._deviation else None
        self.hints = Hints(
            description=description,
            fully_described=A_FUNCTION not in description.values(),
            fingerprint=self._fingerprint,
            quantity_names=self._names,
            max_level=resolutions.max_level,
            trusted_level=self._forecast.trusted_level(),
            order=self._forecast.order(),
            attainable=float if self._sampler.any_size else math.ceil,
            coarsest_size=None if resolutions.by_degree else meshes.size(0),
            deterministic=field.data()[1].constant == 0 and not self._random,
            prepare=self._prepare,
            order_inputs=self._order_inputs,
            decay=None if decay is None else (self._deviation * decay).tolist(),
            details=lambda index: self._sampler.details(*index),
            truncation=self._truncation,
            setup_samples=500 if self._solver == "batched" else 60,
            block_work=1 << (23 if self._solver == "batched" else 19),
            memory=lambda indices: self._forecast.memory([level for (level,) in indices]),
            cells=lambda index: len(resolutions.mesh(index[0]).cells),
            solver=self._solver,
            warnings=self._warnings,
        )

    @abstractmethod
    def _discrete(self, level: Discretisation) -> Discrete: ...

    @abstractmethod
    def _data(self) -> dict[str, object]:
        """All that states the equation and its quantities."""

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets what the model was made from, and sets up its own levels."""
        return _rebuild, (type(self), *self._recipe)

    def work(self, indices: Sequence[Index]) -> float:
        return self._forecast.work([level for (level,) in indices])

    def evaluate(self, indices: Sequence[Index], draws: Draws) -> Floats:
        return np.stack(self._sample(indices, draws, nodal=False), axis=1)

    def _solutions(self, indices: Sequence[Index], draws: Draws) -> list[Floats]:
        return self._sample(indices, draws, nodal=True)

    def _sample(self, indices: Sequence[Index], draws: Draws, *, nodal: bool) -> list[Floats]:
        levels = self._prepare(indices)
        solvers = [self._levels[level] for level in levels]
        own = [x.draw(same) for x, same in zip(solvers, shared(draws, len(levels)), strict=True)]
        chunks: list[list[Floats]] = [[] for _ in levels]
        done = 0
        with alone(), np.errstate(all="ignore"):  # an overflow shows in the values
            for samples, fields in self._sampler.sample(levels, draws, self._gradients(levels)):
                rows = range(done, done := done + samples)
                for solver, z, random, results in zip(solvers, fields, own, chunks, strict=True):
                    results.append(solver(z, random, rows, nodal=nodal))
        return [np.concatenate(chunks[levels.index(level)]) for (level,) in indices]

    def _mesh(self, index: Index) -> DomainMesh:
        return self._sampler.resolutions.mesh(*index)

    @property
    def _field_jumps(self) -> bool:
        return self._sampler.field._is_by_region()

    def _fields(self, indices: Sequence[Index], draws: Draws) -> Iterator[list[Floats]]:
        levels = sorted({level for (level,) in indices}, reverse=True)
        for samples, batches in self._sampler.sample(levels, draws):
            units = (from_batch(batches[levels.index(level)], samples) for (level,) in indices)
            yield [*map(self._on_mesh, indices, units)]

    def _on_mesh(self, index: Index, unit_fields: Floats) -> Floats:
        space = self._sampler.resolutions.space(*index)
        corners = np.eye(space.mesh.dimension + 1)
        mean, deviation = self._sampler.field.moments(self._mesh(index), corners)
        at_corners = mean + deviation * unit_fields[:, space.cell_dofs[:, : len(corners)]]
        if self._field_jumps:
            return at_corners.mean(axis=2)
        values = np.empty((len(unit_fields), len(space.mesh.points)))
        values[:, space.mesh.cells] = at_corners
        return values

    def _gradients(self, levels: Sequence[int]) -> Gradients | None:
        steps = [self._levels[level] for level in levels]
        paths = [x.path for x in steps if isinstance(x.path, BatchedPath) and x.path.has_gradients]

        def gradients(fields: list[Floats], quantity: int) -> list[Floats]:
            return [
                (step.scale.matrix.T @ path.gradient(step.scale(z), quantity))[None]
                for step, path, z in zip(steps, paths, fields, strict=True)
            ]

        return gradients if paths else None

    def _order_inputs(self, indices: Sequence[Index]) -> None:
        levels = self._prepare(indices)
        with alone(), np.errstate(all="ignore"):
            self._sampler.order(levels, self._gradients(levels))

    def _truncation(self, index: Index) -> float:
        """Variance that is left out of Z would change the mean of exp(±Z) by half as much."""
        missing = 1 - self._sampler.details(*index).get("captured_variance", 1.0)
        return missing * self._deviation**2 / 2

    def _fingerprint(self, index: Index) -> str:
        mesh = self._sampler.resolutions.mesh(*index)
        return cache.digest(self._sampler.fingerprint(*index), *mesh.to_entry().values())

    def _prepare(self, indices: Sequence[Index]) -> list[int]:
        """Set up the levels and their coupling, and return them from fine to coarse."""
        levels = sorted({level for (level,) in indices}, reverse=True)
        with alone():
            for level in levels:
                if level not in self._levels:
                    with about(f"level {level}"):
                        self._set_up(level)
            self._sampler.prepare(levels)
        return levels

    def _set_up(self, number: int) -> None:
        level = Discretisation(number, self._sampler.resolutions, self._warn)
        problem = self._discrete(level)
        self._names = self._names or list(problem.outputs)
        self._random = problem.random is not None
        if list(problem.outputs) != self._names:
            raise InputError("the quantities must be the same on every level")
        matrix, mean = level.field_map(self._sampler.field)
        scale, path = LinearMap(matrix, mean), self._path(problem, mean)
        self._levels[number] = LevelSolver(level, problem, self._discrete, scale, mean, path)

    def _path(self, problem: Discrete, typical: Floats) -> Path:
        """Level 0 decides for all."""
        if self._solver != "petsc":
            known = self._always_definite or bool(self._levels)
            try:
                path = BatchedPath(problem, typical, definite=known)
            except NotBatchable as reason:
                if self._solver == "batched":
                    raise InputError(f"the equation cannot be batched: {reason}") from None
                self.why_not_batched, self._solver = str(reason), "petsc"
            else:
                self._solver = "batched"
                return path
        return PlainPath(problem, definite=self._always_definite)

    def _petsc_solvers(self, matrices: Sequence[sp.csr_array]) -> list[PetscSolver]:
        dimension = self._sampler.resolutions.meshes.dimension
        options = for_definite(dimension, matrices[0].shape[0], fixed=True)
        return [PetscSolver(matrix, options) for matrix in matrices]

    def _warn(self, *messages: str) -> None:
        self._warnings += [each for each in messages if each not in self._warnings]
