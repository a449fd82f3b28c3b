"""The model of steady flow through an uncertain medium, on finite elements."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.fem.model import FieldModel, ModelOptions
from matern_mlmc.fields.matern import Matern
from matern_mlmc.flow import Flow, level_near_well
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.quantities import Quantity, Robin, Well
from matern_mlmc.spatial import ByPosition, ByRegion

if TYPE_CHECKING:
    from matern_mlmc.fem.discretisation import Discretisation
    from matern_mlmc.fem.equation import Discrete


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
        if not isinstance(meshes, MeshHierarchy):
            raise InputError(f"meshes must be a MeshHierarchy, not {meshes!r}")
        flow = Flow(meshes.dimension, quantities, dirichlet, neumann, robin, source, wells)
        super().__init__(meshes, field, flow, **options)

    def _data(self) -> dict[str, object]:
        return self._statement.data()

    def _levels_needed(self, meshes: MeshHierarchy) -> Iterator[tuple[int, str]]:
        mesh = meshes[meshes.given_level]
        for name, at, distance in self._statement.near_wells(mesh.frame):
            corners = mesh.points[mesh.cells[mesh.locate(at)[0]]]
            cell = float(np.ptp(corners, axis=0).max())
            beyond, advice = level_near_well(name, cell, distance)
            yield meshes.given_level + beyond if beyond else 0, advice

    def _discrete(self, level: "Discretisation") -> "Discrete":
        from matern_mlmc.fem.weak_form import flow_equation

        return flow_equation(self._statement, level)
