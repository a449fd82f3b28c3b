"""An equation with a Matérn coefficient on a hierarchy of meshes, as a `Model`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np
import scipy.sparse as sp

from matern_mlmc import cache
from matern_mlmc.arrays import Floats
from matern_mlmc.assembly.petsc_solvers import for_definite, for_last_resort
from matern_mlmc.batched.lanes import LANES
from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.batched.threads import alone
from matern_mlmc.errors import InputError, SampleError, about, choice, known_options
from matern_mlmc.fem.batched_path import BatchedPath
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.equation import Discrete, Equation
from matern_mlmc.fem.forecast import Forecast
from matern_mlmc.fem.level import Level
from matern_mlmc.fem.linear_system import NotBatchable
from matern_mlmc.fem.plain_path import PlainPath
from matern_mlmc.fields.choice import FieldOptions, chosen, make_sampler
from matern_mlmc.fields.importance import Gradients
from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.reference import PetscSolver
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.sampling.description import A_FUNCTION, describe
from matern_mlmc.sampling.draws import Draws, shared
from matern_mlmc.sampling.model import Hints, Index

type Path = BatchedPath | PlainPath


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
        self._levels: dict[int, tuple[LinearMap, Path]] = {}
        self._last_resorts: dict[int, tuple[PlainPath, Floats]] = {}
        self._names: list[str] = []
        with alone():
            self._set_up(0)
        self._deviation = float(self._levels[0][0].matrix.sum(axis=1).max())  # Z's largest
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
        levels = self._prepare(indices)
        paths = [self._levels[level][1] for level in levels]
        own = [
            path.draw(same) if isinstance(path, PlainPath) else []
            for path, same in zip(paths, shared(draws, len(levels)), strict=True)
        ]
        chunks, done = [], 0
        with alone(), np.errstate(all="ignore"):  # an overflow shows in the values
            for samples, fields in self._sampler.sample(levels, draws, self._gradients(levels)):
                rows = range(done, done := done + samples)
                chunks.append(
                    [self._solve(*x, rows) for x in zip(levels, fields, own, strict=True)]
                )
        values = np.concatenate(chunks, axis=1).swapaxes(0, 1)
        return values[:, [levels.index(level) for (level,) in indices]]

    def _solve(self, level: int, unit_fields: Floats, own: list[Floats], rows: range) -> Floats:
        (scale, path), own = self._levels[level], [each[rows.start : rows.stop] for each in own]
        fields, count = scale(unit_fields), len(rows)
        values = path(fields, count, own) if isinstance(path, PlainPath) else path(fields, count)
        for sample in np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist():
            robust, typical = self._last_resort(level)
            field = fields[sample // LANES, :, sample % LANES]
            try:
                values[sample] = robust.persist(field, typical, [each[sample] for each in own])
            except SampleError as error:
                cause = f"the solver failed on level {level}, and so did the robust one: {error}"
                raise SampleError(cause, rows[sample]) from None
            why = (
                f" The first: {path.failure}"
                if isinstance(path, PlainPath) and path.failure
                else ""
            )
            self._warn(
                f"Some solves failed, and were done again with a slower, robust solver.{why}"
            )
        return values

    def _last_resort(self, number: int) -> tuple[PlainPath, Floats]:
        if number not in self._last_resorts:
            level = Discretisation(number, self._sampler.resolutions, self._warn)
            path = PlainPath(self._discrete(level), definite=False, options=for_last_resort())
            self._last_resorts[number] = path, level.field_map(self._sampler.field)[1]
        return self._last_resorts[number]

    def _gradients(self, levels: Sequence[int]) -> Gradients | None:
        steps = [self._levels[level] for level in levels]
        paths = [p for _, p in steps if isinstance(p, BatchedPath) and p.has_gradients]

        def gradients(fields: list[Floats], quantity: int) -> list[Floats]:
            return [
                (scale.matrix.T @ path.gradient(scale(z), quantity))[None]
                for (scale, _), path, z in zip(steps, paths, fields, strict=True)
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
        self._levels[number] = LinearMap(matrix, mean), self._path(problem, mean)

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


class FormModel(FieldModel):
    """The model of your own equation. `equation(level)` states it on a `Level`, as an `Equation`.

    It takes the batched path if it is linear in the solution, symmetric and positive definite, and
    linear in functions of the field alone. The options are those of `Diffusion`. If the equation
    brings all its randomness itself, the field is None.
    """

    def __init__(
        self,
        meshes: MeshHierarchy,
        field: Matern | None,
        equation: Callable[[Level], Equation],
        **options: Unpack[ModelOptions],
    ) -> None:
        if not callable(equation):
            raise InputError(f"the equation must be a function of a level, not {equation!r}")
        self._equation = equation
        super().__init__(meshes, field, **options)

    def _discrete(self, level: Discretisation) -> Discrete:
        return Discrete.of(self._equation(Level(level)), level)

    def _data(self) -> dict[str, object]:
        return {"equation": self._equation}
