"""An equation as its author states it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import matern_mlmc.support.libraries  # noqa: F401

import scipy.sparse as sp
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from matern_mlmc.fem.laws import NodalFlow
from matern_mlmc.fem.water_table import WaterTable
from matern_mlmc.physics.schedules import Factor
from matern_mlmc.physics.sources import Well
from matern_mlmc.physics.spatial import ByPosition, Datum
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.support.arrays import Floats

type Random = Callable[[Draws], Mapping[Any, ArrayLike]]


@dataclass(frozen=True, eq=False)
class Equation:
    """A variational problem on one level, and what to measure of its solution. See `FormModel`.

    Args:
        form: a residual F(u; v), linear in u or not, or a linear problem `a == L`.
        solution: the function u. For a nonlinear problem, its values are the first guess.
        bcs: a list of Dirichlet conditions, as from `Level.dirichlet`.
        quantities: a dict by name of scalar UFL forms of u and the fields, or of a `Flux`, `Point`,
            `Mean`, `Gradient` or `SquaredL2`.
        petsc_options: a dict of options for the plain path's SNES and KSP.
        random: a function for randomness that is no field. It takes `Draws`, and returns a dict
            from Functions and Constants of the form or of `bcs` to their values, with a row for
            each sample. Its n-th call for draws gets the same numbers on every level.
        wells: a list of each `Well`. With wells or a `Flux`, the solution must be in `level.space`,
            and the form's conduction term must be positive, as in the example.
        storage: a form m(u; v) that makes the problem transient, ∂m/∂t + F = 0 from t = 0, such as
            `1e-4 * u * v * dx`. Data may then hold t, or be schedules.
        initial: the state at t = 0, as data or as a Function. By default it is the steady one.
        time: a time, or a list of times, for each quantity that has none of its own.

    Example:
        >>> import ufl
        >>> from dolfinx import fem
        >>> def equation(level):
        ...     u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        ...     residual = level.conductivity * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        ...     heads, wells = [level.dirichlet(0)], [mm.Well([0.5], 2)]
        ...     return mm.Equation(residual, u, heads, {"q": mm.Flux("xmax")}, wells=wells)
        >>> line = mm.MeshHierarchy.from_box([0], [1])
        >>> model = mm.FormModel(line, mm.Matern(length=1, variance=0), equation)
        >>> round(mm.mlmc(model, rmse=0.01)["q"].mean, 2)
        1.0
    """

    form: ufl.Form | ufl.equation.Equation
    solution: fem.Function
    bcs: Sequence[fem.DirichletBC]
    quantities: Mapping[str, object]
    petsc_options: Mapping[str, object] | None = None
    random: Random | None = None
    wells: Sequence[Well] = ()
    _: KW_ONLY
    storage: ufl.Form | None = None
    initial: ByPosition | fem.Function | None = None
    time: float | Sequence[float] | None = None


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """A flow's equation as the batched path takes it: its linear forms, and the laws beside them.

    With a water table, the forms are those of a confined aquifer, whose u stands for Φ.
    """

    residual: ufl.Form
    storage: ufl.Form | None
    flows: Sequence[NodalFlow]
    table: WaterTable | None


@dataclass(frozen=True, eq=False, kw_only=True)
class FlowEquation(Equation):
    """The equation of a `Diffusion`, with the terms that are no part of its form.

    Attributes:
        loads: the rate and the weights of each well that the form lacks.
        links: the matrix of the barriers' leaks, and its part for each factor.
        probes: makes the readings.
    """

    loads: Sequence[tuple[Datum, Floats]]
    links: Mapping[Factor | None, sp.csr_array]
    nonlinear: Nonlinear | None
    probes: Callable[..., Any]
