"""The plain path, which serves any form and is the reference: DOLFINx and PETSc, once a sample."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from matern_mlmc.support.libraries import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from matern_mlmc.assembly import petsc_solvers
from matern_mlmc.assembly.forms import assemble_vector, compile_form
from matern_mlmc.assembly.petsc_solvers import PetscOptions, PetscSolver, destroy_with
from matern_mlmc.batched.lanes import from_batch, to_batch
from matern_mlmc.errors import SampleError
from matern_mlmc.fem.discrete import Discrete
from matern_mlmc.fem.paths.assembled import assembled, each_sample
from matern_mlmc.fem.paths.corrections import Corrections
from matern_mlmc.fem.paths.protocol import Functional, Prepared
from matern_mlmc.fem.paths.solutions import changes_of
from matern_mlmc.geometry.frame import where
from matern_mlmc.physics.readings import Reading, added
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.support.arrays import Floats, Ints

_STEPS = 16  # continuation steps from the typical field to a sample whose solve failed
# A flow's laws bring their own rules for Newton's steps, which are more at home with kinks.
_FOR_LAWS = {"snes_linesearch_type": "basic", "snes_max_it": 150, "snes_divergence_tolerance": 1e30}


@dataclass(eq=False)
class PlainSolutions:
    """The plain path's `Solutions`. Residuals are assembled when a reading first needs them."""

    samples: int
    fields: Floats
    own: Sequence[Floats]
    values: Floats
    stored: Floats | None = None
    residuals: Floats | None = None

    @property
    def heads(self) -> Floats:
        return to_batch(self.values)

    def at(self, unknowns: Ints) -> Floats:
        return self.values[:, unknowns]


def plain_path(
    problem: Discrete, typical: Floats, *, definite: bool, options: PetscOptions | None = None
) -> Prepared:
    path = PlainPath(problem, definite=definite and not problem.nonlinear, options=options)
    return path, path.reading


class PlainPath:
    """Solves one sample at a time with PETSc, reusing the forms, the matrix and the solver.

    A `definite` problem, linear and positive definite, takes one solve of J δ = −F(u₀). Any other
    takes Newton's method, which also shows whether the equation has been solved.
    """

    name = "petsc"

    def __init__(
        self, problem: Discrete, *, definite: bool, options: PetscOptions | None = None
    ) -> None:
        self._problem, self._definite = problem, definite
        self._u = problem.solution.x.array
        self.failure = ""  # why a solve first failed
        self._fixed = np.setdiff1d(np.arange(len(self._u)), problem.free)
        # The equation's own conditions may be on another space like the solution's, which assembly
        # would ignore.
        space, fixed = problem.solution.function_space, self._fixed.astype(np.int32)
        self._bcs = [fem.dirichletbc(fem.Function(space), [fixed, fixed], space)]
        # A time step adds leading × m(u) + history to the residual.
        residual, self._history = problem.residual, np.zeros(len(self._u))
        if problem.storage is not None:
            self._leading, self._storage = (
                fem.Constant(space.mesh, 0.0),
                compile_form(problem.storage),
            )
            residual += self._leading * problem.storage
        self._residual = compile_form(residual)
        self._jacobian = compile_form(ufl.derivative(residual, problem.solution))
        self._matrix = petsc.create_matrix(self._jacobian)
        if problem.links:
            self._matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            self._matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        self._x, self._f = self._matrix.createVecs()
        self._work, self._corrections = np.zeros(len(self._u)), Corrections(None)
        destroy_with(self, self._matrix, self._x, self._f)
        if definite:
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
            dimension = problem.solution.function_space.mesh.topology.dim
            options = options or petsc_solvers.for_definite(dimension, len(self._u), fixed=False)
            self._solver = PetscSolver.linear(self._matrix, {**options, **problem.petsc_options})
        else:
            options = options or petsc_solvers.for_any(problem.petsc_options)
            options = {**options, **(_FOR_LAWS if problem.nonlinear else {})}
            correct = self._correct if problem.nonlinear else None
            self._solver = PetscSolver.newton(self._matrix, self._f, self._update, options, correct)

    def draw(self, draws: Draws) -> list[Floats]:
        return [values for _, values in self._problem.draw(draws)]

    def solve(self, fields: Floats, samples: int, own: Sequence[Floats] = ()) -> PlainSolutions:
        values = np.full((samples, len(self._u)), np.nan)
        for row, field, *others in zip(values, from_batch(fields, samples), *own, strict=True):
            self._begin(others)
            try:
                self._solve(field)
                row[:] = self._u
            except SampleError as error:
                self._note(error)
        return PlainSolutions(samples, fields, own, values)

    def march(
        self, fields: Floats, samples: int, own: Sequence[Floats]
    ) -> Iterator[tuple[slice, int, PlainSolutions]]:
        for row, (field, *others) in enumerate(zip(from_batch(fields, samples), *own, strict=True)):
            rows = slice(row, row + 1)
            try:
                yield from ((rows, *each) for each in self.steps(field, None, others))
            except SampleError as error:
                self._note(error)  # the sample's last step is missing, which shows that it failed

    def steps(
        self, field: Floats, typical: Floats | None, own: Sequence[Floats]
    ) -> Iterator[tuple[int, PlainSolutions]]:
        """Yield each time step of one sample, or raise `SampleError`.

        With `typical`, the steady state at the start is sought as by `persist`.
        """
        problem, pack, (*random, values) = self._problem, to_batch(field[None]), own
        transient = problem.transient
        assert transient
        for step, (changes,) in enumerate(transient.changes(values[None])):
            now, (leading, recent, oldest) = (
                [*random, *[changes] * bool(problem.constants)],
                transient.clock.formulas[step],
            )
            is_new, self._leading.value = leading != self._leading.value, leading
            if step == 0:
                self._history[:] = 0.0
                self._first_state(field, typical, now)
                last = older = assemble_vector(self._storage)
            else:
                self._history[:], heads = recent * last + oldest * older, self._u[problem.free]
                self._begin(now)
                self._u[problem.free] = heads
                try:
                    self._solve(field, is_new=is_new)
                except SampleError as error:
                    raise SampleError(
                        f"at t = {transient.clock.times[step]:.6g}, {error}"
                    ) from None
                last, older = assemble_vector(self._storage), last
            flow = np.array([(leading * last + self._history).sum()])
            yield step, PlainSolutions(1, pack, [x[None] for x in now], self._u[None].copy(), flow)

    def _first_state(self, field: Floats, typical: Floats | None, own: Sequence[Floats]) -> None:
        problem = self._problem
        self._begin(own)
        if problem.transient and problem.transient.initial:
            problem.set_field(field)
            self._u[:] = problem.transient.initial(problem.changes[:, None])[:, 0]
        elif typical is None:
            self._solve(field)
        else:
            self.persist(field, typical, own)

    def persist(self, field: Floats, typical: Floats, own: Sequence[Floats]) -> PlainSolutions:
        """Solve one sample, or raise `SampleError`.

        If the solver fails from the first guess, Z is stepped from `typical` to `field`.
        """
        self._begin(own)
        try:
            self._solve(field)
        except SampleError:
            self._begin(own)
            for share in np.linspace(0, 1, _STEPS + 1):
                self._solve(typical + share * (field - typical))
        rows = [each[None] for each in own]
        return PlainSolutions(1, to_batch(field[None]), rows, self._u[None].copy())

    def gradient(self, reading: Reading) -> None:
        return None

    def reading(self, functional: Functional) -> Reading:
        parts: list[Reading] = [lambda solutions: np.full(solutions.samples, functional.constant)]
        if functional.form is not None:
            parts.append(assembled(functional.form, self._problem))
        if functional.weights is not None:
            parts.append(lambda solutions: solutions.values @ functional.weights)
        if functional.reaction is not None:
            parts.append(lambda solutions: self._residuals(solutions) @ functional.reaction)
        parts += [functools.partial(_varying, *each) for each in functional.varying]
        return added(parts)

    def _residuals(self, solutions: PlainSolutions) -> Any:
        if solutions.residuals is None:
            solutions.residuals = np.empty_like(solutions.values)
            for row, _ in zip(
                solutions.residuals, each_sample(self._problem, solutions), strict=True
            ):
                self._assemble_residual()
                row[:] = self._work
        return solutions.residuals

    def _note(self, error: SampleError) -> None:
        self.failure = self.failure or str(error).splitlines()[-1].removeprefix("[0] ")

    def _begin(self, own: Sequence[Floats]) -> None:
        self._u[:] = self._problem.start
        self._problem.set_own(own)
        for bc in self._problem.bcs if own else ():  # the boundary values may be random too
            bc.set(self._u)
        if self._problem.constants:
            self._u += self._problem.changes @ self._problem.lifts

    def _solve(self, field: Floats, *, is_new: bool = True) -> None:
        """Unless the matrix `is_new`, a linear problem keeps that of the last step."""
        problem = self._problem
        problem.set_field(field)
        if self._definite:
            if is_new:
                self._assemble_matrix()
            self._assemble_residual(self._f)
            self._solver.solve(self._f, self._x)
            self._u -= self._x.array_r
            return
        self._corrections = Corrections(problem.table)
        self._x.setArray(self._u)
        try:
            self._solver.solve(None, self._x)
        except SampleError as error:
            raise SampleError(f"{error}{self._trouble()}") from None
        self._u[:] = self._x.array_r

    def _trouble(self) -> str:
        """Return where a flow's equation is furthest from being solved, and a likely cause."""
        if not (laws := self._problem.nonlinear):
            return ""
        space, worst = (
            self._problem.solution.function_space,
            np.nan_to_num(np.abs(self._work)).argmax(),
        )
        place = space.tabulate_dof_coordinates()[worst, : space.mesh.topology.dim]
        text = f". The water balances worst at {where(place)}"
        if laws.flows and not len(self._fixed):
            text += (
                ". There may be no steady state, if more water is taken than the rivers can lose"
            )
        return text

    def _correct(self, x: PETSc.Vec, correction: PETSc.Vec) -> None:
        heads, table = x.array_r[:, None], self._problem.table
        change = Corrections.units(table, heads) * correction.array_r[:, None]
        correction.setArray((heads - self._corrections.applied(heads, change))[:, 0])

    def _update(self, x: PETSc.Vec, residual: PETSc.Vec | None) -> None:
        """Assemble Newton's residual at x if a vector is given for it, and else the Jacobian."""
        self._u[:] = x.array_r
        if residual is None:
            self._assemble_matrix()
        else:
            self._assemble_residual(residual)

    def _links(self) -> Iterator[tuple[float, sp.csr_array]]:
        changes = self._problem.changes
        return ((1.0 if place is None else changes[place], x) for place, x in self._problem.links)

    def _assemble_matrix(self) -> None:
        self._matrix.zeroEntries()
        for factor, link in self._links():
            is_free = sp.diags_array(np.bincount(self._problem.free, minlength=len(self._u)) * 1.0)
            inner = sp.csr_array(is_free @ link @ is_free)
            layout = (x.astype(PETSc.IntType) for x in (inner.indptr, inner.indices))
            self._matrix.setValuesCSR(*layout, factor * inner.data, addv=True)
        petsc.assemble_matrix(self._matrix, self._jacobian, bcs=self._bcs)
        self._matrix.assemble()

    def _assemble_residual(self, free_part: PETSc.Vec | None = None) -> None:
        np.subtract(self._history, self._problem.load, out=self._work)
        if self._problem.constants:
            self._work -= self._problem.changes @ self._problem.loads
        for factor, link in self._links():
            self._work += factor * (link @ self._u)
        fem.assemble_vector(self._work, self._residual)
        if free_part is not None:
            self._work[self._fixed] = 0.0
            free_part.setArray(self._work)


def _varying(
    place: int, constant: float, weights: Floats | None, solutions: PlainSolutions
) -> Floats:
    part = constant if weights is None else constant + solutions.values @ weights
    return changes_of(solutions)[place] * part
