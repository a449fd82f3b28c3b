"""The readings that a finite-element level offers of its solution."""

from collections.abc import Callable, Sequence
from typing import Any

import matern_mlmc.support.libraries  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from matern_mlmc.errors import InputError
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.equation import Discrete, with_quadrature
from matern_mlmc.fem.flux import flux_through
from matern_mlmc.fem.level import Level
from matern_mlmc.fem.paths.protocol import AtUnknowns, Functional
from matern_mlmc.geometry.frame import where
from matern_mlmc.physics.readings import Reading
from matern_mlmc.supermesh.clipping import clip_all
from matern_mlmc.support.arrays import Floats


class MeshProbes:
    """The `Probes` of one level. Each states a functional for the solver path to evaluate."""

    def __init__(
        self, level: Discretisation, problem: Discrete, read: Callable[[Functional], Reading]
    ) -> None:
        self._level, self._problem, self._u, self._read = level, problem, problem.solution, read

    def point(self, at: Sequence[float]) -> Reading:
        self._level.require_scalar(self._u, "a Point or Mean")
        return self._read(Functional(weights=self._level.point_weights(at)))

    def mean(self, region: Any) -> Reading:
        level, mesh = self._level, self._level.source
        level.require_scalar(self._u, "a Point or Mean")
        if isinstance(region, tuple):
            return self._read(Functional(weights=_box_weights(level, *region)))
        volumes = mesh.volumes if region is None else mesh.volumes[mesh.region(region)]
        share = fem.Constant(level.mesh, 1 / volumes.sum())
        return self.other(share * self._u * Level(level).dx(region))

    def squared_norm(self) -> Reading:
        return self.other(ufl.inner(self._u, self._u) * ufl.dx)

    def outflow(self, boundary: str | int) -> Reading:
        self._level.require_scalar(self._u, "a Flux")
        return self._read(flux_through(boundary, self._level, self._problem))

    def vertices(self) -> Reading:
        unknowns = self._level.vertices(self._u)
        return _no_vertices if unknowns is None else AtUnknowns(unknowns)

    def other(self, quantity: object) -> Reading:
        if not isinstance(quantity, ufl.Form) or quantity.arguments():
            raise InputError(
                "it must be a Flux, Point, Mean or SquaredL2, or a form without a test function, "
                f"not {quantity!r}"
            )
        return self._read(Functional(with_quadrature(quantity, self._level)))


def _no_vertices(solutions: object) -> Floats:
    raise InputError("maps need a solution in level.space, which is scalar")


def _box_weights(level: Discretisation, *corners: Sequence[float]) -> Floats:
    """Return the weights of the mean over a box's part of the domain. Cells are cut exactly."""
    mesh, basis = level.source, level.basis
    lower, upper = mesh.frame.box_from_user(*corners)
    depths = np.hstack([mesh.points - lower, upper - mesh.points])  # inside each side
    depths /= np.ptp(mesh.points, axis=0).max()
    near = np.flatnonzero((depths > 0)[mesh.cells].any(axis=1).all(axis=1))
    size = mesh.dimension + 1
    own = np.broadcast_to(np.eye(size), (len(near), size, size))
    values = np.concatenate([own, depths[mesh.cells[near]]], axis=2)
    origins, pieces, shares = clip_all(values, planes=2 * mesh.dimension)
    cells, (points, rule) = near[origins], basis.quadrature(basis.degree)
    integrals = rule @ basis.tabulate(points @ pieces[..., :size])
    weights = np.zeros(basis.size)
    volumes = shares * mesh.volumes[cells]
    np.add.at(weights, level.dofs[basis.cell_dofs[cells]], integrals * volumes[:, None])
    if volumes.sum() <= 0:
        raise InputError(
            f"the box from {where(corners[0])} to {where(corners[1])} is outside the domain"
        )
    return weights / volumes.sum()
