"""Steady flow through an uncertain medium.

    −∇·(exp(Z)∇u) = f + wells,   with u, the inflow g, or an outflow c (u − h) given on boundaries.

In weak form, ∫ exp(Z) ∇u·∇v − f v dx − ∫ g v ds + ∫ c (u − h) v ds = Σ rate v(well), for all v
that vanish where u is given.
"""

from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np
import ufl
from dolfinx import fem

from matern_mlmc.errors import InputError, about, sequence
from matern_mlmc.fem.boundary import Boundary, Conditions
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.equation import Discrete, Equation
from matern_mlmc.fem.level import Level
from matern_mlmc.fem.model import FieldModel, ModelOptions
from matern_mlmc.fem.outputs import point_weights
from matern_mlmc.fields.matern import Matern
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.quantities import Flux, Point, Quantity, Robin, Well
from matern_mlmc.spatial import ByPosition, ByRegion


class Diffusion(FieldModel):
    """The model of −∇·(exp(Z)∇u) = source. There is no flow where nothing is said.

    Data is a number, an expression such as "1 - x", or a function of an array (dimension, points).

    Args:
        meshes: the domain.
        field: Z, the logarithm of the conductivity.
        quantities: what to estimate, by name.
        dirichlet: u by boundary, or one value for all of the outline that has no other condition.
        neumann: the flow in through a unit of area, by boundary.
        robin: a `Robin` by boundary.
        source: f, or a dict of it by region.
        wells: point sources.
        degree: of the Lagrange elements, for both u and Z. The default is 1.
        refinement: "h" (the default) refines the mesh with each level, and "p" raises the degree.
        solver: "batched", or "petsc" for the plain loop that is its reference. By default, the
            batched path if the equation allows.
        sampler: of the field: "spde" (the default), "circulant", "kl" or a `KarhunenLoeve`.
        padding: the width of the box around the domain in which the field is made. By default it
            follows the correlation length.
        graded_padding: whether cells grow away from the domain, as they do by default.
    """

    _always_definite = True

    def __init__(
        self,
        meshes: MeshHierarchy,
        field: Matern,
        *,
        quantities: Mapping[str, Quantity],
        dirichlet: ByPosition | Mapping[str | int, ByPosition] | None = None,
        neumann: Mapping[str | int, ByPosition] | None = None,
        robin: Mapping[str | int, Robin] | None = None,
        source: ByRegion = 0.0,
        wells: Sequence[Well] = (),
        **options: Unpack[ModelOptions],
    ) -> None:
        if not isinstance(field, Matern):
            raise InputError(f"the field must be a Matern, not {field!r}")
        if not isinstance(quantities, Mapping):
            raise InputError(f"quantities must be a dict by name, not {quantities!r}")
        self._quantities, self._source, self._wells = dict(quantities), source, list(wells)
        self._conditions = Conditions.of(dirichlet, neumann, robin)
        if not all(isinstance(well, Well) for well in sequence("wells", wells)):
            raise InputError(f"wells must be a list of Well, not {wells!r}")
        for name, quantity in quantities.items():
            at_well = isinstance(quantity, Point) and quantity.at in [w.at for w in self._wells]
            if at_well and meshes.dimension > 1:
                raise InputError(
                    f"the quantity {name!r}: the head at a point well is infinite. Draw the well "
                    "as a hole of its radius"
                )
        self._given = {"dirichlet": dirichlet, "neumann": neumann, "robin": robin}
        super().__init__(meshes, field, **options)

    def _data(self) -> dict[str, object]:
        rest = {"source": self._source, "wells": self._wells, "quantity": self._quantities}
        return {**self._given, **rest}

    def _discrete(self, level: Discretisation) -> Discrete:
        u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        boundary = Boundary(level, self._conditions, u)
        residual = ufl.exp(level.field) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        residual = sum(
            boundary.terms(v), residual - Level(level).data(self._source, "source") * v * ufl.dx
        )

        load = np.zeros(len(u.x.array))
        with about("a well"):
            for well in self._wells:
                load += well.rate * point_weights(level, well.at)
        quantities = {}
        for name, each in self._quantities.items():
            with about(f"the quantity {name!r}"):
                quantities[name] = boundary.flux(each.boundary) if isinstance(each, Flux) else each
        return Discrete.of(Equation(residual, u, boundary.bcs, quantities), level, load)
