"""An equation as the solver paths take it, checked and with its first guess."""

import functools
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import matern_mlmc.support.libraries  # noqa: F401

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import CompoundDerivative, FacetNormal

from matern_mlmc.errors import InputError, about
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.equation import Equation, FlowEquation, Nonlinear, Random
from matern_mlmc.fem.laws import river
from matern_mlmc.fem.transient import Transient
from matern_mlmc.fem.water_table import WaterTable
from matern_mlmc.physics.affine import Affine
from matern_mlmc.physics.flow import STEADY, checked_wells, needs_storage, rate_of
from matern_mlmc.physics.schedules import Factor, is_timed, may_jump_unseen
from matern_mlmc.physics.spatial import Datum
from matern_mlmc.sampling.draws import Draws, RandomDraws
from matern_mlmc.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Discrete:
    """The discrete problem is F(u) = load on the free unknowns, with `start`'s boundary values.

    Attributes:
        constants: those of the forms that hold each factor's change. They are 0 for `start` and
            `load`, which are for the parameters' means.
        lifts, loads: a row for each factor, which its change multiplies to add to those two.
        changes: the changes of the sample in hand.
        links: matrices that add to F's, each after its factor's place, or None for no factor.
        storage, transient: m(u; v) and the time steps, if ∂m/∂t adds to F.
    """

    residual: ufl.Form
    solution: fem.Function
    fields: Sequence[fem.Function]
    bcs: Sequence[fem.DirichletBC]
    start: Floats
    free: Ints
    load: Floats
    petsc_options: Mapping[str, object]
    random: Random | None
    constants: Mapping[Factor, fem.Constant]
    lifts: Floats
    loads: Floats
    changes: Floats
    links: Sequence[tuple[int | None, sp.csr_array]] = ()
    nonlinear: Nonlinear | None = None
    storage: ufl.Form | None = None
    transient: Transient | None = None

    @property
    def table(self) -> WaterTable | None:
        return self.nonlinear.table if self.nonlinear else None

    def set_changes(self, changes: Floats) -> None:
        self.changes[:] = changes
        for constant, change in zip(self.constants.values(), changes, strict=True):
            constant.value[...] = change

    def has_field(self, form: Any) -> bool:
        return not {*self.fields}.isdisjoint(extract_coefficients(form))

    def set_field(self, values: Floats) -> None:
        """Fill the fields from one sample's `values`, which hold one field after another."""
        for array, part in zip(
            self._field_arrays, values.reshape(len(self.fields), -1), strict=True
        ):
            array[:] = part

    def set_own(self, own: Sequence[Floats]) -> None:
        """Fill the equation's own random coefficients with one sample's row of each.

        If the equation holds parameters, the last row has their changes.
        """
        if self.constants:
            *own, changes = own
            self.set_changes(changes)
        for array, values in zip(self._own_arrays, own, strict=True):
            array[...] = values

    @functools.cached_property
    def _field_arrays(self) -> list[Floats]:
        return [each.x.array for each in self.fields]

    @functools.cached_property
    def _own_arrays(self) -> list[Floats]:
        return [array for array, _ in self.draw(RandomDraws(2))]

    def draw(self, draws: Draws) -> list[tuple[Floats, Floats]]:
        """Return each random coefficient's storage array, paired with its value in each sample."""
        if self.random is None:
            return []
        if not isinstance(given := self.random(draws), Mapping):
            raise InputError(f"random must return a dict by Function or Constant, not {given!r}")
        pairs = []
        for coefficient, values in given.items():
            if not isinstance(coefficient, fem.Function | fem.Constant):
                raise InputError(f"random can fill Functions and Constants, not {coefficient!r}")
            own = (
                coefficient.x.array if isinstance(coefficient, fem.Function) else coefficient.value
            )
            rows = np.asarray(values, float)
            if rows.shape[:1] != (draws.samples,) or rows.size != draws.samples * own.size:
                raise InputError(
                    f"random must give {own.size} values for each of draws.samples = "
                    f"{draws.samples} samples, not the shape {rows.shape}"
                )
            pairs.append((own, rows.reshape(draws.samples, *own.shape)))
        return pairs

    @classmethod
    def of(cls, equation: Equation, level: Discretisation, times: Collection[float]) -> "Discrete":
        """Return the problem of an equation, whose solution is to be read at some times."""
        u = equation.solution
        if not isinstance(u, fem.Function) or u.function_space.mesh is not level.mesh:
            raise InputError("the solution must be a Function on level.mesh")
        with about("the equation"):
            residual = with_quadrature(_residual(equation.form, u), level)
        flow = equation if isinstance(equation, FlowEquation) else None
        if not isinstance(equation.bcs, Iterable):
            raise InputError("bcs must be a list of Dirichlet conditions")
        start, free = _starting_point(u, equation.bcs)
        if flow and flow.nonlinear:
            start[free] = _wet_guess(start, free, flow.nonlinear)
        load, varying = np.zeros_like(start), level.varying
        by_factor: dict[Factor, Floats] = {}
        for rate, weights in flow.loads if flow else _point_wells(equation, level):
            load += rate.value * weights
            for factor, part in rate.changes.items():
                by_factor[factor] = by_factor.get(factor, 0.0) + part.value * weights
        initial = None if equation.initial is None else _initial(equation, level)
        moved = [varying.conditions.get(bc, {}) for bc in equation.bcs]
        for factor in itertools.chain(by_factor, *moved):
            varying.constant(factor)
        constants = dict(varying.constants)
        lifts, loads = np.zeros((2, len(constants), len(start)))
        for factor, lift, row in zip(constants, lifts, loads, strict=True):
            row += by_factor.get(factor, 0.0)
            for bc, parts in zip(equation.bcs, moved, strict=True):  # a later one overrides
                lift[bc.dof_indices()[0]] = 0.0
                if factor in parts:
                    parts[factor].set(lift)
        options = dict(equation.petsc_options or {})
        if not (equation.random is None or callable(equation.random)):
            raise InputError(f"random must be a function of draws, not {equation.random!r}")
        bcs, fields = [*equation.bcs], [level.field, *level.other_fields.values()]
        changing = constants, lifts, loads, np.zeros(len(constants))
        problem = cls(
            residual, u, fields, bcs, start, free, load, options, equation.random, *changing
        )
        if flow:
            links = [(x and varying.place(x), link) for x, link in flow.links.items()]
            problem = replace(problem, links=links, nonlinear=flow.nonlinear)  # type: ignore[arg-type]
        if equation.storage is not None:
            with about("storage"):
                storage = with_quadrature(_residual(equation.storage, u), level)
            number = float(np.ravel(level.number)[0])  # of layers, the plan's level
            transient = Transient.of(times, number, varying.parameters, [*constants], initial)
            problem = replace(problem, storage=storage, transient=transient)
            if any(map(may_jump_unseen, constants)):
                level.warn(
                    "An expression jumps at times that the steps do not know, so a short pulse can "
                    "be missed, unseen by the error estimate. Write a schedule, or compare "
                    "t itself with numbers."
                )
        elif not flow and initial is not None:
            raise needs_storage("the equation has an initial state")
        elif any(map(is_timed, constants)):
            raise needs_storage("the data hold t or a schedule")
        problem.draw(RandomDraws(2))  # so that a mistake in `random` shows now
        return problem


def _point_wells(equation: Equation, level: Discretisation) -> Iterator[tuple[Datum, Floats]]:
    for well in checked_wells(equation.wells):
        with about("a well"):
            level.require_scalar(equation.solution, "it")
            if well.radius:
                raise InputError("only in a Diffusion may it have a radius")
            yield rate_of(well, level.varying.parameters), level.point_weights(well.at)


def _initial(equation: Equation, level: Discretisation) -> Affine | None:
    given, u = equation.initial, equation.solution
    if isinstance(given, fem.Function):
        if given.ufl_element() != u.ufl_element():
            raise InputError("the initial Function must be in the solution's space")
        return Affine.fixed(given.x.array.copy())
    if isinstance(given, str) and given.strip().lower() == STEADY:
        return None
    datum = Datum("initial", given, parameters=level.varying.parameters)
    if datum.constant is not None and not datum.changes:
        return Affine.fixed(np.full(len(u.x.array), datum.constant))
    if u.ufl_element() != level.space.ufl_element() or any(map(is_timed, datum.changes)):
        raise InputError("initial must be a number, a Function, or for level.space data without t")
    dofs, parts = level.dofs[level.basis.cell_dofs], {}
    for factor in [None, *datum.changes]:
        parts[factor] = function = fem.Function(level.space)
        cells = np.arange(len(dofs))
        function.x.array[dofs] = datum.part(factor).in_region(
            level.source, cells, level.points[dofs]
        )
    return level.varying.affine(parts)


def _wet_guess(start: Floats, free: Ints, laws: Nonlinear) -> Floats:
    """Return a first guess from which each river and the whole aquifer hold water."""
    heads = [*(x.data[1].usual for x in laws.flows if x.law is river), np.delete(start, free)]
    guess = np.full_like(start, np.concatenate(heads).mean() if sum(map(len, heads)) else -np.inf)
    if laws.table:
        guess = np.maximum(guess, laws.table.lowest + laws.table.thickness)
    for flow in (x for x in laws.flows if x.law is river):
        above = flow.data[1].usual + 1e-3 * (np.ptp(flow.data[1].usual) or 1.0)
        guess[flow.nodes] = np.maximum(guess[flow.nodes], above)
    return guess[free]


def _residual(form: object, u: fem.Function) -> ufl.Form:
    if isinstance(form, ufl.equation.Equation):
        left, right = form.lhs, form.rhs
        if isinstance(left, ufl.Form) and len(left.arguments()) == 2:
            left = ufl.action(left, u)
        form = left - right if isinstance(right, ufl.Form) else left
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
        raise InputError("it must be a form with one test function, or a == L")
    if u not in form.coefficients():
        raise InputError("it does not depend on the solution")
    return form


def tags_of(integral: ufl.Integral, form: ufl.Form) -> Any:
    """Return an integral's subdomain data, or else the MeshTags of another of the same type."""
    alike = (each.subdomain_data() for each in form.integrals_by_type(integral.integral_type()))
    shared = next((each for each in alike if hasattr(each, "find")), None)
    return shared if integral.subdomain_data() is None else integral.subdomain_data()


def with_quadrature(form: ufl.Form, level: Discretisation) -> ufl.Form:
    """Return the form with a fixed quadrature where it has the field, so both paths agree."""
    for integral in form.integrals():
        label, kind = integral.subdomain_id(), "dx" if integral.integral_type() == "cell" else "ds"
        if isinstance(label, int) and tags_of(integral, form) is None:
            raise InputError(
                f"a measure has the number {label} but no tags, so it covers nothing. Write "
                f"level.{kind}({label}) for that part of the domain, or give it subdomain_data"
            )
        name = level.branching.get((integral.integral_type(), integral.subdomain_id()))
        if name is not None and extract_type(integral, FacetNormal):
            raise InputError(
                f"the boundary {name!r} branches or changes sides, so its normal has no one "
                "direction. Name the region that it points out of, as in level.ds(boundary, side)"
            )
    fields = {level.field, *level.other_fields.values()}
    for derivative in extract_type(form, CompoundDerivative):
        if fields & {*extract_coefficients(derivative)}:
            raise InputError("it differentiates the field, which is discontinuous between cells")
    if level.degree == 1:
        return form
    rule = {"quadrature_degree": 2 * level.degree}
    return ufl.Form(
        [
            each.reconstruct(metadata=rule | each.metadata())
            if fields & {*extract_coefficients(each)}
            else each
            for each in form.integrals()
        ]
    )


def _starting_point(u: fem.Function, bcs: Sequence[fem.DirichletBC]) -> tuple[Floats, Ints]:
    """Return a first guess that has the Dirichlet values, and the unknowns that are free.

    Unless u holds a guess, a scalar u starts at the mean boundary value. An iterative solver's
    tolerance is then relative to what varies, not to a large constant such as the heads' datum.
    """
    values = np.full(len(u.x.array), np.nan)
    for bc in bcs:
        _require_space(bc, u.function_space)
        bc.set(values)
    free = np.flatnonzero(np.isnan(values)).astype(np.int32)
    guessed = u.x.array.any() or u.ufl_shape or len(free) == len(values)
    values[free] = u.x.array[free] if guessed else np.nanmean(values)
    return values, free


def _require_space(bc: fem.DirichletBC, space: fem.FunctionSpace) -> None:
    """Refuse a Dirichlet condition that is on another space than the solution.

    A condition sets unknowns by their numbers, which mean something else in another space.
    """
    if not isinstance(bc, fem.DirichletBC):
        raise InputError(f"each of bcs must be a Dirichlet condition, not {bc!r}")
    theirs = getattr(bc.function_space, "_cpp_object", bc.function_space)
    for candidate in _with_subspaces(space):
        ours = candidate._cpp_object
        alike = (ours.element.signature, ours.dofmap.bs) == (
            theirs.element.signature,
            theirs.dofmap.bs,
        )
        if alike and np.array_equal(ours.dofmap.map(), theirs.dofmap.map()):
            return
    raise InputError(
        "a Dirichlet condition is on another space than the solution. Give level.dirichlet the "
        "solution's space, or a subspace of it that is not collapsed, as in space=W.sub(0)"
    )


def _with_subspaces(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    yield space
    for place in range(space.num_sub_spaces):
        yield from _with_subspaces(space.sub(place))
