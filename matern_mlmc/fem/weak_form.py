"""The equation of steady flow through an uncertain medium.

    −∇·(exp(Z)∇u) = f + wells,   with u, the inflow g, or an outflow c (u − h) given on boundaries.

In weak form, ∫ exp(Z) ∇u·∇v − f v dx − ∫ g v ds + ∫ c (u − h) v ds = Σ rate v(well), for all v
that vanish where u is given.
"""

import matern_mlmc.libraries  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from matern_mlmc.errors import about
from matern_mlmc.fem.boundary import Boundary
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.equation import Discrete, Equation
from matern_mlmc.fem.level import Level
from matern_mlmc.fem.outputs import point_weights
from matern_mlmc.flow import Flow
from matern_mlmc.quantities import Flux


def flow_equation(flow: Flow, level: Discretisation) -> Discrete:
    u, v = fem.Function(level.space), ufl.TestFunction(level.space)
    boundary = Boundary(level, flow.conditions(), u)
    residual = ufl.exp(level.field) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    residual = sum(
        boundary.terms(v),
        residual - Level(level).data(flow.source, "source") * v * ufl.dx,
    )

    load = np.zeros(len(u.x.array))
    with about("a well"):
        for well in flow.wells:
            load += well.rate * point_weights(level, well.at)
    quantities = {}
    for name, each in flow.quantities.items():
        with about(f"the quantity {name!r}"):
            quantities[name] = boundary.flux(each.boundary) if isinstance(each, Flux) else each
    return Discrete.of(Equation(residual, u, boundary.bcs, quantities), level, load)
