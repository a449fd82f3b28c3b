"""An equation with a Matérn coefficient on a hierarchy of meshes, as a `Model`.

DOLFINx is imported only when a level has to be set up, and not if the cache has them all.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import scipy.sparse as sp

from matern_mlmc import cache
from matern_mlmc.arrays import Floats
from matern_mlmc.batched.lanes import LANES, from_batch
from matern_mlmc.batched.solvers import Solve
from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.batched.threads import alone
from matern_mlmc.errors import InputError, about, choice, known_options
from matern_mlmc.fem.batched_path import BatchedPath
from matern_mlmc.fem.forecast import Forecast
from matern_mlmc.fem.level_solver import LevelSolver
from matern_mlmc.fields.choice import FieldOptions, chosen, make_sampler
from matern_mlmc.fields.expanded import KarhunenLoeveSampler
from matern_mlmc.fields.importance import Gradients
from matern_mlmc.fields.matern import Matern
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.geometry.mesh import DomainMesh
from matern_mlmc.sampling.built_model import BuiltModel
from matern_mlmc.sampling.description import describe
from matern_mlmc.sampling.draws import Draws, shared_draws
from matern_mlmc.sampling.model import SHORT_LENGTH, SOLVED_AGAIN, FullHints, Index, Warnings

if TYPE_CHECKING:
    from matern_mlmc.fem.discretisation import Discretisation
    from matern_mlmc.fem.equation import Discrete
    from matern_mlmc.fem.plain_path import PlainPath

_THIN = "Give a thin domain a coarsest_size near its thickness, or a coarser mesh."


class ModelOptions(FieldOptions, total=False):
    solver: str | None


class FieldModel(BuiltModel):
    """Each level is set up when it is first needed; level 0 at once, so that errors come early.

    Attributes:
        why_not_batched: what keeps the equation off the batched path, if anything does.
    """

    directions = 1
    _always_definite = False  # whether the equation is known to be linear and positive definite

    def __init__(
        self,
        meshes: MeshHierarchy,
        field: Matern | None,
        statement: object,
        **options: Unpack[ModelOptions],
    ) -> None:
        """`statement` is what a subclass states its equation from."""
        known_options(options, ModelOptions)
        self._build_from(meshes, field, statement, options)

    def _build(self, *recipe: Any) -> None:
        meshes, field, self._statement, options = recipe
        solver = options.get("solver")
        self._solver = None if solver is None else choice("solver", solver, ["batched", "petsc"])
        reference = self._petsc_solvers if self._solver == "petsc" else None
        with alone():
            self._sampler = make_sampler(meshes, field, options, reference)
        resolutions, field = self._sampler.resolutions, self._sampler.field
        self._warn = Warnings([*meshes.warnings, *self._sampler.warnings])
        self._warn(*(doubt for datum in field._data() for doubt in datum.doubts()))
        if resolutions.by_degree and meshes._curved:
            self._warn(
                "Raising the degree leaves curved boundaries straight, an error not reported."
            )
        self.why_not_batched: str | None = None
        self._found_definite = False  # on the first level that has unknowns
        self._levels: dict[int, LevelSolver] = {}
        self._solved: dict[tuple[int, bool], Floats] = {}  # if nothing is random
        self._robust_paths: dict[int, PlainPath] = {}
        description = describe("", {"field": field, "sampler": chosen(options), **self._data()})
        description |= {"degree": resolutions.degree(0), "by_degree": resolutions.by_degree}
        with alone():
            self._set_up(0)
        self._is_random = field._is_random() or self._levels[0].has_own_randomness
        # Z's largest. The first call of a kernel also loads Numba, which is so counted as set-up.
        first = self._levels[0]
        above = first.scale(np.ones((1, first.scale.shape[1], LANES)))[0, :, 0]
        self._deviation = float((above - first.typical).max())
        self._forecast = Forecast(self._sampler, batched=self._solver == "batched")
        decay = self._sampler.decay if self._deviation else None
        needs = [(self._forecast.trusted_level(), SHORT_LENGTH)]
        if not resolutions.by_degree:
            needs += [(meshes._resolving_level(self._warn), _THIN), *self._levels_needed(meshes)]
        trusted_level, advice = max(needs, key=lambda need: need[0])
        self.hints = FullHints(
            description=description,
            unrefined=None if resolutions.by_degree else meshes._unrefined,
            fingerprint=self._fingerprint,
            quantity_names=self._levels[0].quantity_names,
            max_level=resolutions.max_level,
            trusted_level=trusted_level,
            advice=advice,
            order=self._forecast.order(),
            attainable=float if self._sampler.any_size else math.ceil,
            coarsest_size=None if resolutions.by_degree else meshes.size(0),
            deterministic=not self._is_random,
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
            warnings=self._warn,
        )

    @abstractmethod
    def _discrete(self, level: "Discretisation") -> "Discrete": ...

    @abstractmethod
    def _data(self) -> dict[str, object]:
        """All that states the equation and its quantities."""

    def _levels_needed(self, meshes: MeshHierarchy) -> Iterator[tuple[int, str]]:
        """The levels below which the equation's own small scales are not seen, each with advice."""
        return iter(())

    def _is_revised(self) -> bool:
        return isinstance(self._sampler, KarhunenLoeveSampler) or not self._is_random

    def work(self, indices: Sequence[Index]) -> float:
        return self._forecast.work([level for (level,) in indices])

    def evaluate(self, indices: Sequence[Index], draws: Draws) -> Floats:
        return self._values(indices, draws)

    def _values(self, indices: Sequence[Index], draws: Draws) -> Floats:
        return np.stack(self._sample(indices, draws, nodal=False), axis=1)

    def _solutions(self, indices: Sequence[Index], draws: Draws) -> list[Floats]:
        return self._sample(indices, draws, nodal=True)

    def _sample(self, indices: Sequence[Index], draws: Draws, *, nodal: bool) -> list[Floats]:
        levels = self._prepare(indices)
        if not self._is_random:
            return [np.tile(self._solve_once(x, nodal), (draws.samples, 1)) for (x,) in indices]
        solvers, copies = [self._levels[x] for x in levels], shared_draws(draws, len(levels))
        own = [solver.path.draw(same) for solver, same in zip(solvers, copies, strict=True)]
        chunks: list[list[Floats]] = [[] for _ in levels]
        done = 0
        with alone(), np.errstate(all="ignore"):  # an overflow shows in the values
            for samples, fields in self._sampler.sample(levels, draws, self._gradients(levels)):
                rows = range(done, done := done + samples)
                for solver, z, random, results in zip(solvers, fields, own, chunks, strict=True):
                    results.append(solver(z, random, rows, self._last_resort, nodal=nodal))
        return [np.concatenate(chunks[levels.index(level)]) for (level,) in indices]

    def _solve_once(self, level: int, nodal: bool) -> Floats:
        if (level, nodal) not in self._solved:
            solver = self._levels[level]
            with alone(), np.errstate(all="ignore"):
                zero = np.zeros((1, solver.scale.shape[1], LANES))
                values = solver(zero, [], range(1), self._last_resort, nodal=nodal)
            self._solved[level, nodal] = values
        return self._solved[level, nodal]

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
        mean, deviation = self._sampler.field._moments(self._mesh(index), corners)
        at_corners = mean + deviation * unit_fields[:, space.cell_dofs[:, : len(corners)]]
        if self._field_jumps:
            return at_corners.mean(axis=2)
        values = np.empty((len(unit_fields), len(space.mesh.points)))
        values[:, space.mesh.cells] = at_corners
        return values

    def _gradients(self, levels: Sequence[int]) -> Gradients | None:
        steps = [self._levels[level] for level in levels]
        paths = [x.path for x in steps if isinstance(x.path, BatchedPath) and not x.path.rest]

        def gradients(fields: list[Floats], quantity: int) -> list[Floats]:
            return [
                step.scale.transposed(path.gradient(step.scale(z), quantity))[None]
                for step, path, z in zip(steps, paths, fields, strict=True)
            ]

        return gradients if paths else None

    def _order_inputs(self, indices: Sequence[Index]) -> None:
        levels = self._prepare(indices)
        if not self._is_random:
            return
        with alone(), np.errstate(all="ignore"):
            keys = [*map(self._key, levels)]
            key = cache.digest(*keys) if all(keys) else None
            self._sampler.order(levels, self._gradients(levels), key)

    def _truncation(self, index: Index) -> float:
        """Variance that is left out of Z would change the mean of exp(±Z) by half as much."""
        missing = 1 - self._sampler.details(*index).get("captured_variance", 1.0)
        return missing * self._deviation**2 / 2

    def _fingerprint(self, index: Index) -> str:
        mesh = self._sampler.resolutions.mesh(*index)
        axes = () if mesh.frame.is_standard else mesh.frame.axes
        return cache.digest(self._sampler.fingerprint(*index), *mesh.arrays().values(), *axes)

    def _prepare(self, indices: Sequence[Index]) -> list[int]:
        """Set up the levels and their coupling, and return them from fine to coarse."""
        levels = sorted({level for (level,) in indices}, reverse=True)
        with alone():
            for level in levels:
                if level not in self._levels:
                    self._require_unchanged()
                    with about(f"level {level}"):
                        self._set_up(level)
            if self._is_random:
                self._sampler.prepare(levels)
        return levels

    def _key(self, level: int) -> str | None:
        """A hash of all that a level's batched path depends on, where that can be told."""
        if not self._is_plain or self._solver == "petsc":
            return None
        resolutions = self._sampler.resolutions
        mesh = resolutions.mesh(level).to_entry().values()
        return cache.digest(
            self._sampler.field, self._data(), level, resolutions.degree(level), *mesh
        )

    def _set_up(self, number: int) -> None:
        level = cache.kept("level", self._key(number), functools.partial(self._build_level, number))
        if level.quantity_names != self._levels.get(0, level).quantity_names:
            raise InputError("the quantities must be the same on every level")
        self._solver = "batched" if isinstance(level.path, BatchedPath) else "petsc"
        self._warn(*level.warnings)
        self._levels[number] = level

    def _build_level(self, number: int) -> LevelSolver:
        from matern_mlmc.fem.discretisation import Discretisation

        level = Discretisation(number, self._sampler.resolutions, warnings := Warnings())
        problem, (matrix, mean) = self._discrete(level), level.field_map(self._sampler.field)
        return LevelSolver(
            number,
            [*problem.outputs],
            problem.random is not None,
            [*warnings],
            LinearMap(matrix, mean),
            mean,
            self._path(problem, mean),
            level.vertices(problem.solution),
        )

    def _path(self, problem: "Discrete", typical: Floats) -> "BatchedPath | PlainPath":
        """Level 0 decides for all."""
        from matern_mlmc.fem.batching import batched_path
        from matern_mlmc.fem.linear_system import NotBatchable
        from matern_mlmc.fem.plain_path import PlainPath

        if self._solver != "petsc":
            known = self._always_definite or self._found_definite
            try:
                path = batched_path(problem, typical, definite=known)
                self._found_definite |= bool(len(problem.free))
                return path
            except NotBatchable as reason:
                if self._solver == "batched":
                    raise InputError(f"the equation cannot be batched: {reason}") from None
                self.why_not_batched = str(reason)
        return PlainPath(problem, definite=self._always_definite)

    def _last_resort(self, number: int) -> "PlainPath":
        """For a sample that the level's own path has failed on."""
        from matern_mlmc.assembly.petsc_solvers import for_last_resort
        from matern_mlmc.fem.discretisation import Discretisation
        from matern_mlmc.fem.plain_path import PlainPath

        first = self._levels[number].path.failure
        self._warn(SOLVED_AGAIN + f" The first: {first}" * bool(first))
        if number not in self._robust_paths:
            problem = self._discrete(Discretisation(number, self._sampler.resolutions, self._warn))
            path = PlainPath(problem, definite=False, options=for_last_resort())
            self._robust_paths[number] = path
        return self._robust_paths[number]

    def _petsc_solvers(self, matrices: Sequence[sp.csr_array]) -> Sequence[Solve]:
        from matern_mlmc.assembly.petsc_solvers import for_definite
        from matern_mlmc.fields.reference import PetscSolver

        dimension = self._sampler.resolutions.meshes.dimension
        options = for_definite(dimension, matrices[0].shape[0], fixed=True)
        return [PetscSolver(matrix, options) for matrix in matrices]
