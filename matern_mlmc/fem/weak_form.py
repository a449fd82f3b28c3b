"""The equation of steady flow through an uncertain medium.

    −∇·(exp(Z)∇u) = f + wells,   with u, the inflow g, or an outflow c (u − h) given on boundaries.

In weak form, ∫ exp(Z) ∇u·∇v − f v dx − ∫ g v ds + ∫ c (u − h) v ds = Σ rate v(well), for all v
that vanish where u is given.
"""

import matern_mlmc.support.libraries  # noqa: F401

import ufl
from dolfinx import fem

from matern_mlmc.fem.boundary import Boundary
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.equation import Equation
from matern_mlmc.fem.level import Level
from matern_mlmc.physics.flow import Flow


def flow_equation(flow: Flow, level: Discretisation) -> Equation:
    u, v = fem.Function(level.space), ufl.TestFunction(level.space)
    boundary = Boundary(level, flow.conditions(), u)
    residual = ufl.exp(level.field) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    residual = sum(
        boundary.terms(v),
        residual - Level(level).data(flow.source, "source") * v * ufl.dx,
    )
    return Equation(residual, u, boundary.bcs, flow.quantities, wells=flow.wells)
