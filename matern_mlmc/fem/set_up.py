"""Sets one level up in DOLFINx: states its equation, chooses its path, and prepares readings."""

from collections.abc import Mapping, Sequence
from typing import Any

from matern_mlmc.errors import InputError
from matern_mlmc.fem.discrete import Discrete
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.equation import Equation, FlowEquation
from matern_mlmc.fem.flux import require_outward_sign
from matern_mlmc.fem.level_solver import LevelSolver
from matern_mlmc.fem.paths.protocol import PathMaker, Prepared, Unsuitable
from matern_mlmc.fem.probes import MeshProbes
from matern_mlmc.fem.statement import Statement
from matern_mlmc.fields.base import MeshSampler
from matern_mlmc.fields.field import Field
from matern_mlmc.fields.resolution import Resolutions
from matern_mlmc.geometry.cutting import cut_at
from matern_mlmc.physics.flow import near_wells, needs_storage
from matern_mlmc.physics.quantities import Flux, Timed, checked_times
from matern_mlmc.physics.readings import readings
from matern_mlmc.physics.reported import one_time_each
from matern_mlmc.physics.travel import follows_water, step_time
from matern_mlmc.sampling.model import Warnings
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.columns import Moment
from matern_mlmc.tracking.journeys import journey_accounts, tracking_effort

# The costs of a nonlinear solve and of a linear time step, over that of a steady, linear solve.
_NONLINEAR, _STEP = 3.0, 0.15
_STILL = (
    "Nothing changes in time, since the flow starts from its steady state and no datum holds t or "
    "a schedule. To start a well at t = 0, give it a rate such as [[0, -50]]."
)


def set_up_level(
    number: int,
    statement: Statement,
    resolutions: Resolutions,
    field: Field,
    makers: Sequence[PathMaker],
) -> LevelSolver:
    """Set a level up on the first of the paths that suits its equation."""
    warnings, closure = Warnings(), field.samplers[0] if statement.closure else None
    assert isinstance(closure, MeshSampler | None)
    parts = statement.field_names, closure, statement.parameters, statement.barriers
    level = Discretisation(number, resolutions, warnings, *parts)
    quantities, times, moments = _quantities(equation := statement.equation(level))
    problem = Discrete.of(equation, level, times.values() or [statement.end])
    if not statement.is_definite and (
        equation.wells or any(isinstance(each, Flux) for each in quantities.values())
    ):
        require_outward_sign(problem)
    if (
        (transient := problem.transient)
        and transient.is_still
        and times
        and not statement.has_scenarios
    ):
        warnings(_STILL)
    points = level.field_points()
    typical = field.typical(points.sites(number, level.source))
    (path, read), why_not = _first_suitable(makers, problem, typical)
    probes = (equation.probes if isinstance(equation, FlowEquation) else MeshProbes)(
        level, problem, read
    )
    clock, solves = transient.clock if transient else None, _NONLINEAR if problem.nonlinear else 1.0
    end = float(clock.times[-1]) if clock else None
    found = readings(quantities, probes)
    accounts = {account._replace(time=end): each for account, each in probes.accounts()}
    return LevelSolver(
        number,
        path,
        found,
        accounts | journey_accounts(found),
        probes.vertices(cut_at(resolutions.mesh(number), statement.shown_barriers)),
        len(problem.free),
        points,
        typical,
        problem.random is not None,
        [*near_wells(quantities, equation.wells, level.source.frame)],
        [*warnings],
        why_not,
        [*problem.constants],
        level.varying.bounds,
        clock,
        times,
        moments,
        (
            solves + tracking_effort(found),
            0.0 if not transient or transient.is_still else _STEP * solves**2,
        ),
    )


def _quantities(equation: Equation) -> tuple[dict[str, Any], dict[str, float], dict[str, Moment]]:
    """Return a quantity for each time, those times, and what the quantities from lists are."""
    if not isinstance(equation, Equation):
        raise InputError(f"the equation's function must return an Equation, not {equation!r}")
    given, usual = equation.quantities, checked_times(equation.time)
    if not isinstance(given, Mapping) or not (given or isinstance(equation, FlowEquation)):
        raise InputError("quantities must name at least one quantity to estimate")
    own = {name: step_time(x) for name, x in given.items()}
    columns, moments = one_time_each(
        {k: Timed(time=usual if x is None else x) for k, x in own.items()}
    )
    quantities = {x: given[moments[x].quantity if x in moments else x] for x in columns}
    for name, quantity in quantities.items():
        if getattr(quantity, "scenario", None):
            raise InputError(
                f"the quantity {name!r} has a scenario, which only a Diffusion can have"
            )
        if follows_water(quantity) or (columns[name].time is None) == (equation.storage is None):
            continue
        label = f"the quantity {name.rpartition('@')[0] or name!r}"
        if equation.storage is None:
            raise needs_storage(f"{label} has a time")
        raise InputError(f"{label} needs a time, since storage makes the flow transient")
    return quantities, {k: x.time for k, x in columns.items() if x.time is not None}, moments


def _first_suitable(
    makers: Sequence[PathMaker], problem: Discrete, typical: Floats
) -> tuple[Prepared, str | None]:
    """Return the first path that suits the equation, and why the one before it did not."""
    reason = None
    for make in makers:
        try:
            return make(problem, typical), reason
        except Unsuitable as error:
            reason = str(error)
    raise InputError(f"the equation cannot be batched: {reason}")
