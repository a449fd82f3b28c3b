"""The flow out through a boundary, read from the residual of any scalar equation.

Write the residual as F(u; v) = ∫ ... dx + ∫ b v ds, where b is the outflow that a Neumann or
Robin condition prescribes. Where u is free, the outflow is b. Where u is fixed, the residual does
not vanish, and what is left of it flows in. So the outflow through a boundary is ∫ b ds, less the
residual at its fixed unknowns. Unlike −∫ exp(Z) ∂u/∂n, that balances the sources exactly.
"""

import matern_mlmc.support.libraries  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from matern_mlmc.assembly.forms import compile_form
from matern_mlmc.errors import InputError
from matern_mlmc.fem.discrete import Discrete, tags_of
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.paths.protocol import Functional
from matern_mlmc.geometry.mesh import among
from matern_mlmc.physics.flow import no_flow
from matern_mlmc.support.arrays import Floats, Ints


def flux_through(boundary: str | int, level: Discretisation, problem: Discrete) -> Functional:
    mesh = level.source
    facets, fixed = mesh.boundary(boundary), _fixed_facets(level, problem)
    forms, open_facets = _prescribed(boundary, level, problem)
    if not np.isin(level.facet_numbers(facets[~among(facets, fixed)]), open_facets).all():
        raise InputError(
            f"{boundary!r} lies inside the domain, and no water leaves there by a condition. In a "
            "form of your own, a Flux sees terms in level.ds, and not those in dS"
        )
    shares = fixed_shares(level, facets, fixed)
    if not (forms or shares.any()):
        level.warn(no_flow(boundary))
    return Functional(sum(forms[1:], forms[0]) if forms else None, reaction=-shares)


def fixed_shares(level: Discretisation, facets: Ints, fixed: Ints) -> Floats:
    """Return the share of each unknown's residual that belongs to some facets.

    Where two Dirichlet boundaries meet, it is split between them by area.
    """
    areas, dofs = level.source.facet_areas(fixed), level.facet_dofs(fixed)
    part, whole = np.zeros((2, level.basis.size))
    np.add.at(part, dofs, (areas * among(fixed, facets))[:, None])
    np.add.at(whole, dofs, areas[:, None])
    return np.divide(part, whole, out=part, where=whole > 0)


def require_outward_sign(problem: Discrete) -> None:
    """Refuse a form whose conduction term is negative, as wells and fluxes would change sign."""
    u = problem.solution
    wiggle = fem.Function(u.function_space)
    wiggle.x.array[:] = np.sin(1e3 * np.arange(len(problem.start)) ** 2)
    u.x.array[:] = problem.start
    energy = ufl.action(ufl.derivative(problem.residual, u, wiggle), wiggle)
    if fem.assemble_scalar(compile_form(energy)) < 0:
        raise InputError(
            "with a Flux or wells, the form must have the sign of conductivity * dot(grad(u), "
            "grad(v)) * dx - source * v * dx. This one has the opposite: multiply it by -1"
        )


def _fixed_facets(level: Discretisation, problem: Discrete) -> Ints:
    """Return the facets that have a Dirichlet condition.

    A condition made directly in DOLFINx fixes each facet on which it sets all the unknowns.
    """
    mesh = level.source
    found = [np.empty((0, mesh.dimension), int)]
    for condition in problem.bcs:
        if (facets := level.fixed_facets.get(condition)) is None:
            facets = np.concatenate([mesh.outline, *(group.members for group in mesh.boundaries)])
            facets = facets[
                np.isin(level.facet_dofs(facets), condition.dof_indices()[0]).all(axis=1)
            ]
        found.append(facets)
    return np.unique(np.sort(np.concatenate(found), axis=1), axis=0)


def _prescribed(
    boundary: str | int, level: Discretisation, problem: Discrete
) -> tuple[list[ufl.Form], Ints]:
    """Return the residual's boundary integrals over this boundary alone, with v = 1.

    The second result is DOLFINx's numbers of all facets on the outline or under such an integral.
    """
    mesh, numbers = level.source, level.cell_facets
    wanted = level.facet_numbers(mesh.boundary(boundary))
    outline = np.column_stack(level.in_dolfinx(*mesh.facet_cells(mesh.outline)))
    one = {problem.residual.arguments()[0]: fem.Constant(level.mesh, 1.0)}
    forms, seen = [], [numbers[*outline.T]]
    for integral in problem.residual.integrals_by_type("exterior_facet"):
        label, data, pairs = integral.subdomain_id(), tags_of(integral, problem.residual), outline
        if isinstance(data, list) and isinstance(label, int):
            pairs = dict(data)[label].reshape(-1, 2)  # rows of (cell, local facet)
        elif data is not None and isinstance(label, int):
            pairs = outline[np.isin(numbers[*outline.T], data.find(label))]
        seen.append(numbers[*pairs.T])
        if len(shared := pairs[np.isin(seen[-1], wanted)]):
            measure = level.measure("ds", shared.ravel())(metadata=integral.metadata())
            forms.append(ufl.replace(integral.integrand(), one) * measure)
    return forms, np.concatenate(seen)
