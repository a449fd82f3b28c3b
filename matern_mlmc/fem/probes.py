"""The readings that a finite-element level offers of its solution."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import matern_mlmc.support.libraries  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from matern_mlmc.errors import InputError
from matern_mlmc.fem.discrete import Discrete, with_quadrature
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.flux import flux_through
from matern_mlmc.fem.integration import Rule
from matern_mlmc.fem.level import Level
from matern_mlmc.fem.paths.protocol import Functional
from matern_mlmc.fem.paths.solutions import AtUnknowns
from matern_mlmc.geometry.frame import where
from matern_mlmc.geometry.mesh import Mesh, among
from matern_mlmc.physics.quantities import Formula, Gradient, Mean, WellHead, keys_of
from matern_mlmc.physics.readings import Reading, Summed
from matern_mlmc.physics.travel import follows_water
from matern_mlmc.supermesh.clipping import clip_all
from matern_mlmc.support.arrays import Floats, Ints
from matern_mlmc.support.columns import Account


class MeshProbes:
    """The `Probes` of one level. Each states a functional for the solver path to `read`."""

    def __init__(
        self, level: Discretisation, problem: Discrete, read: Callable[[Functional], Reading]
    ) -> None:
        self.level, self._problem, self._u, self.read = level, problem, problem.solution, read
        self._points: dict[tuple[float, ...], Reading] = {}  # which serve at every time

    def point(self, at: Sequence[float]) -> Reading:
        self.level.require_scalar(self._u, "a Point or Mean")
        if (key := tuple(at)) not in self._points:
            self._points[key] = self.read(Functional(weights=self.level.point_weights(at)))
        return self._points[key]

    def mean(self, region: Any) -> Reading:
        level, mesh = self.level, self.level.source
        level.require_scalar(self._u, "a Point or Mean")
        if isinstance(region, tuple):
            return self.read(Functional(weights=_box_weights(level, *region)))
        volumes = mesh.volumes if region is None else mesh.volumes[mesh.region(region)]
        share = fem.Constant(level.mesh, 1 / volumes.sum())
        return self.other(share * self._u * Level(level).dx(region))

    def squared_norm(self) -> Reading:
        return self.other(ufl.inner(self._u, self._u) * ufl.dx)

    def outflow(self, boundaries: Sequence[str | int]) -> Reading:
        self.level.require_scalar(self._u, "a Flux")
        first, *others = (flux_through(key, self.level, self._problem) for key in boundaries)
        return self.read(sum(others, first))

    def vertices(self, shown: Mesh | None = None) -> Reading:
        unknowns = self.level.vertices(self._u, shown or self.level.source)
        return _no_vertices if unknowns is None else AtUnknowns(unknowns)

    def other(self, quantity: object) -> Reading:
        if isinstance(quantity, Mean):
            return self._along(keys_of(quantity.boundary or 0))
        if isinstance(quantity, Gradient):
            return self._gradient(quantity.region)
        if isinstance(quantity, WellHead | Formula | str):
            raise InputError("only a Diffusion has well heads and expressions of quantities")
        if follows_water(quantity):
            raise InputError("only a Diffusion or a GridDiffusion has velocities to follow")
        if not isinstance(quantity, ufl.Form) or quantity.arguments():
            raise InputError(
                "it must be a Flux, Point, Mean or SquaredL2, a Gradient, or a form without a test "
                f"function, not {quantity!r}"
            )
        return self.read(Functional(with_quadrature(quantity, self.level)))

    def accounts(self) -> Iterator[tuple[Account, Reading]]:
        """Yield no budget, since only its author knows what the terms of a form mean."""
        yield from ()

    def _along(self, boundaries: Sequence[str | int]) -> Reading:
        level, mesh = self.level, self.level.source
        level.require_scalar(self._u, "a Point or Mean")
        facets = np.unique(np.sort(np.vstack([*map(mesh.boundary, boundaries)])), axis=0)
        if (among(facets, mesh.outline) & ~among(facets, level.outline)).any():
            raise InputError("a barrier has a head on each side. Ask for the mean beside it")
        weights = Rule.on_facets(level, facets).against()
        return self.read(Functional(weights=weights / weights.sum()))

    def _gradient(self, region: Any) -> Reading:
        level, mesh = self.level, self.level.source
        level.require_scalar(self._u, "a Gradient")
        if isinstance(region, tuple):
            cells, _, volumes = _cut_to_box(level, *region)
        else:
            cells = np.arange(len(mesh.cells)) if region is None else mesh.region(region)
            volumes = mesh.volumes[cells]
        share = fem.Function(level.broken(0))
        places = level.domain.cell_dofs(share.function_space)[cells, 0]
        np.add.at(share.x.array, places, volumes / mesh.volumes[cells] / volumes.sum())
        parts = [self.other(share * self._u.dx(axis) * ufl.dx) for axis in range(mesh.dimension)]
        return Summed(parts, as_vector=True)


def _no_vertices(solutions: object) -> Floats:
    raise InputError("maps need a solution in level.space, which is scalar")


def _box_weights(level: Discretisation, *corners: Sequence[float]) -> Floats:
    """Return the weights of the mean over a box's part of the domain."""
    basis, (cells, pieces, volumes) = level.basis, _cut_to_box(level, *corners)
    points, rule = basis.quadrature(basis.degree)
    integrals, weights = rule @ basis.tabulate(points @ pieces), np.zeros(basis.size)
    np.add.at(weights, level.dofs[basis.cell_dofs[cells]], integrals * volumes[:, None])
    return weights / volumes.sum()


def _cut_to_box(level: Discretisation, *corners: Sequence[float]) -> tuple[Ints, Floats, Floats]:
    """Return simplices that fill a box's part of the domain: their cells, corners and volumes."""
    mesh = level.source
    lower, upper = mesh.frame.box_from_user(*corners)
    depths = np.hstack([mesh.points - lower, upper - mesh.points])  # inside each side
    depths /= np.ptp(mesh.points, axis=0).max()
    near = np.flatnonzero((depths > 0)[mesh.cells].any(axis=1).all(axis=1))
    size = mesh.dimension + 1
    own = np.broadcast_to(np.eye(size), (len(near), size, size))
    values = np.concatenate([own, depths[mesh.cells[near]]], axis=2)
    origins, pieces, shares = clip_all(values, planes=2 * mesh.dimension)
    volumes = shares * mesh.volumes[near[origins]]
    if volumes.sum() <= 0:
        raise InputError(
            f"the box from {where(corners[0])} to {where(corners[1])} is outside the domain"
        )
    return near[origins], pieces[..., :size], volumes
