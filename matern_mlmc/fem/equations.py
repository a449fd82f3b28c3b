"""An equation on every level of a hierarchy of meshes.

DOLFINx is imported only when a level has to be set up, and not if the disk cache has them all.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from matern_mlmc.batched.lanes import from_batch
from matern_mlmc.batched.threads import alone
from matern_mlmc.errors import InputError, about
from matern_mlmc.fem.adjoint import Adjoint
from matern_mlmc.fem.extrapolation import Extrapolation
from matern_mlmc.fem.level_solver import LevelSolver
from matern_mlmc.fem.paths import choice
from matern_mlmc.fem.paths.protocol import PathMaker
from matern_mlmc.fem.paths.stepped import SteppedPath
from matern_mlmc.fem.statement import Statement
from matern_mlmc.fields.cell_points import CellPoints
from matern_mlmc.fields.field import Field, trusted_level
from matern_mlmc.fields.importance import Gradients
from matern_mlmc.fields.marginals import Sites
from matern_mlmc.fields.resolution import Resolutions
from matern_mlmc.geometry.cutting import cut_at
from matern_mlmc.geometry.mesh import DomainMesh
from matern_mlmc.models.field_model import ChunkSolver, Output, Wanted
from matern_mlmc.models.linearised import Linearised, Recent
from matern_mlmc.physics.flow import level_near_well
from matern_mlmc.sampling.draws import Draws, RandomDraws, shared_draws
from matern_mlmc.sampling.model import SHORT_LENGTH, SOLVED_AGAIN, Index, Warnings
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats
from matern_mlmc.tracking.journeys import journey_bounds


class MeshEquations:
    """The `Equations` of finite elements. Each level is set up when it is first needed.

    Args:
        solver: the name of the path. Without one, level 0 chooses for all levels.
        maker: prepares a path of the caller's own, in place of the one that is named.
    """

    def __init__(
        self,
        statement: Statement,
        resolutions: Resolutions,
        field: Field,
        solver: str | None,
        warn: Warnings,
        description: Mapping[str, object],
        maker: PathMaker | None = None,
    ) -> None:
        self._statement, self._resolutions, self.field = statement, resolutions, field
        self._solver, self._warn, self._description, self._maker = solver, warn, description, maker
        self.directions = resolutions.directions
        self.levels: dict[int, LevelSolver] = {}
        self._robust: dict[int, LevelSolver] = {}
        self._sites: dict[int, Sites] = {}
        self._adjoints = functools.cache(Adjoint)
        self._keys: dict[int, str | None] = {}
        self._picture_sites = functools.cache(self._at_corners)  # the field keeps a map for each
        with alone():
            self._set_up(0)
        self.has_own_randomness = self.levels[0].has_own_randomness
        self.factors = self.levels[0].factors
        first, is_batched = self.levels[0], self._solver == "batched"
        steps = len(first.clock.times) - 1 if first.clock else 0
        effort = first.effort[0], first.effort[1] * steps
        self._costs = Extrapolation(resolutions, field, batched=is_batched, effort=effort)
        self.mapped_mesh = functools.cache(lambda x: cut_at(self.mesh(x), statement.shown_barriers))

    def resolution(self, index: Index) -> Any:
        """Return an index as a level, which is one number if it is the same in all directions."""
        if len(index) not in (1, self.directions):
            raise InputError(f"an index has {self.directions} level(s), not {index}")
        return index[0] if len({*index}) == 1 else tuple(index)

    def prepare(self, indices: Sequence[Index]) -> list[Sites]:
        for level in (levels := self._descending(indices)):
            if level not in self.levels:
                with about(f"level {level}"):
                    self._set_up(level)
        return [self._sites[level] for level in levels]

    def solver(
        self, indices: Sequence[Index], draws: Draws, output: Wanted, values: Floats
    ) -> ChunkSolver:
        solvers = [self.levels[level] for level in self._descending(indices)]
        copies = shared_draws(draws, len(solvers))
        own = [
            each.path.draw(same) + self._of_parameters(each, values)
            for each, same in zip(solvers, copies, strict=True)
        ]

        def solve(rows: range, fields: list[Floats]) -> list[Floats]:
            found = {
                each.number: each(z, random, rows, output, self._last_resort)
                for each, z, random in zip(solvers, fields, own, strict=True)
            }
            return [found[level] for level in map(self.resolution, indices)]

        return solve

    def _of_parameters(self, level: LevelSolver, values: Floats) -> list[Floats]:
        """Check the parameters' values, and return what a level's path takes of them."""
        changes = self._statement.parameters.changes
        found = [values] if level.clock else [changes(level.factors, values)] * bool(level.factors)
        for bound in level.bounds:
            bound.check(values)
        return found

    def linearised(
        self, index: Index, fields: Floats, values: Floats, recent: Recent
    ) -> Linearised:
        """Solve for a batch of Z and rows of the parameters, and keep what the adjoint needs."""
        level = self.levels[self.resolution(index)]
        if isinstance(level.path, SteppedPath):
            return self._adjoints(level)(
                fields, len(values), self._of_parameters(level, values), recent
            )
        solve = self.solver([index], RandomDraws(len(values)), Output.QUANTITIES, values)
        (found,) = solve(range(len(values)), [fields])
        return Linearised(found, np.zeros(found.shape[1], bool), lambda _: np.zeros_like(fields))

    def gradients(self, indices: Sequence[Index]) -> tuple[Gradients | None, str | None]:
        solvers = [self.levels[level] for level in self._descending(indices)]
        maps: list[list[Any]] = [[*map(x.path.gradient, x.quantities.values())] for x in solvers]

        def gradients(fields: list[Floats], turn: int) -> list[Floats]:
            return [each[turn % len(each)](z)[None] for each, z in zip(maps, fields, strict=True)]

        keys = [self._keys[each.number] for each in solvers]
        key = cache.digest(*keys) if all(keys) else None
        return gradients if all(map(all, maps)) else None, key

    def mesh(self, index: Index) -> DomainMesh:
        return self._resolutions.mesh(self.resolution(index))

    def pictures(self, indices: Sequence[Index], draws: Draws) -> Iterator[list[Floats]]:
        levels, corners = self._descending(indices), self._resolutions.meshes.dimension + 1
        sites, jumps = [*map(self._picture_sites, levels)], self.field.jumps
        for samples, batches in self.field.realisations(sites, draws):
            first = (
                from_batch(z, samples)[:, : x.count] for z, x in zip(batches, sites, strict=True)
            )
            values = [z.reshape(samples, -1, corners).mean(axis=2) if jumps else z for z in first]
            yield [values[levels.index(level)] for level in map(self.resolution, indices)]

    def work(self, indices: Sequence[Index]) -> float:
        return self._costs.work([*map(self.resolution, indices)])

    def levels_needed(self) -> Iterator[tuple[int, str]]:
        yield trusted_level(self._resolutions, self.field), SHORT_LENGTH
        if self._resolutions.by_degree:
            return
        meshes = self._resolutions.meshes
        yield meshes.resolving_level(self._warn), meshes.advice
        mesh = meshes[meshes.given_level]
        for name, at, distance in self.levels[0].near_wells:
            corners = mesh.points[mesh.cells[mesh.locate(at)[0]]]
            beyond, advice = level_near_well(name, float(np.ptp(corners, axis=0).max()), distance)
            yield meshes.given_level + beyond if beyond else 0, advice

    def hints(self) -> dict[str, Any]:
        resolutions, is_batched = self._resolutions, self._solver == "batched"
        return {
            "description": self._description,
            "unrefined": None if resolutions.by_degree else resolutions.meshes.unrefined,
            "required_level": resolutions.meshes.required_level,
            "fingerprint": self._fingerprint,
            "quantity_names": [*self.levels[0].quantities],
            "accounts": [*self.levels[0].accounts],
            "moments": self.levels[0].moments,
            "bounds": journey_bounds(self.levels[0].quantities),
            "max_level": resolutions.max_level,
            "order": self._costs.order(),
            "attainable": float if all(x.any_size for x in self.field.samplers) else math.ceil,
            "coarsest_size": None if resolutions.by_degree else resolutions.meshes.size(0),
            "setup_samples": self._costs.setup_samples() if is_batched else 60,
            "block_work": 1 << (23 if is_batched else 19),
            "memory": lambda indices: self._costs.memory([*map(self.resolution, indices)]),
            "cells": lambda index: len(self.mesh(index).cells),
            "solver": self._solver,
        }

    def _at_corners(self, level: int) -> Sites:
        """Return the mesh's points as sites or, if Z jumps, the corners of every cell."""
        mesh, space = self._resolutions.mesh(level), self._resolutions.space(level)
        cells = mesh.cells
        picks = (
            np.arange(cells.size) if self.field.jumps else np.unique(cells, return_index=True)[1]
        )
        return CellPoints.of(space, np.eye(mesh.dimension + 1), picks).sites(level, mesh)

    def _fingerprint(self, index: Index) -> str:
        mesh = self.mesh(index)
        axes = () if mesh.frame.is_standard else mesh.frame.axes
        field = self.field.fingerprint(self.resolution(index)) + "closure" * self._statement.closure
        return cache.digest(field, *mesh.arrays().values(), *axes)

    def _key(self, level: int) -> str | None:
        """Return a hash of the inputs of a level's batched path, or None if it cannot be cached."""
        if not self._statement.is_plain or self._solver == "petsc":
            return None
        mesh, degree = self._resolutions.mesh(level).to_entry(), self._resolutions.degree(level)
        fields = [each.field for each in self.field.samplers]
        closure = self._statement.closure and [
            type(x).__name__ + x.fingerprint(level) for x in self.field.samplers
        ]
        given = self._statement
        facts = given.data, given.shown_barriers, given.end, given.has_scenarios, given.is_observed
        return cache.digest(fields, closure, *facts, level, degree, *mesh.values())

    def _set_up(self, number: int) -> None:
        def make() -> LevelSolver:
            tested = any(each.unknowns for each in self.levels.values())
            given = self._statement
            makers = choice.makers(
                self._solver,
                definite=given.is_definite,
                tested=tested,
                for_adjoints=given.is_observed,
            )
            return self._make_level(number, [self._maker] if self._maker else makers)

        self._keys[number] = self._key(number)
        level = cache.cached_object("level", self._keys[number], make)
        if [*level.quantities] != [*self.levels.get(0, level).quantities]:
            raise InputError("the quantities must be the same on every level")
        self._warn(*level.warnings)
        self._solver, self.levels[number] = level.path.name, level
        self._sites[number] = level.points.sites(number, self._resolutions.mesh(number))

    def _last_resort(self, number: int) -> LevelSolver:
        first = self.levels[number].path.failure
        self._warn(SOLVED_AGAIN + f" The first: {first}" * bool(first))
        if number not in self._robust:
            self._robust[number] = self._make_level(number, [choice.robust_maker()])
        return self._robust[number]

    def _make_level(self, number: int, makers: Sequence[PathMaker]) -> LevelSolver:
        from matern_mlmc.fem.set_up import set_up_level

        return set_up_level(number, self._statement, self._resolutions, self.field, makers)

    def _descending(self, indices: Sequence[Index]) -> list[Any]:
        ordered = sorted(map(tuple, indices), reverse=True)
        return [*dict.fromkeys(map(self.resolution, ordered))]
