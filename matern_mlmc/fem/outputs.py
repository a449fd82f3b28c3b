"""Quantities in the terms of the solver paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import matern_mlmc.libraries  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.level import Level
from matern_mlmc.geometry.frame import where
from matern_mlmc.quantities import Mean, Point, SquaredL2
from matern_mlmc.supermesh.clipping import clip_all


@dataclass(frozen=True, eq=False)
class Output:
    """A quantity of the solution u: the sum of the parts that are given."""

    form: ufl.Form | None = None
    weights: Floats | None = None  # w · u
    reaction: Floats | None = None  # w · (F(u) − load), which is not zero where u is fixed


def output_of(quantity: object, level: Discretisation, u: fem.Function) -> Output:
    if isinstance(quantity, Point | Mean) and u.ufl_element() != level.space.ufl_element():
        raise InputError("a Point or Mean needs a solution in level.space; write it as a form")
    match quantity:
        case Output():
            return quantity
        case ufl.Form() if not quantity.arguments():
            return Output(quantity)
        case Point(at):
            return Output(weights=point_weights(level, at))
        case Mean(None | str() | int() as region):
            mesh = level.source
            volumes = mesh.volumes if region is None else mesh.volumes[mesh.region(region)]
            return Output(fem.Constant(level.mesh, 1 / volumes.sum()) * u * Level(level).dx(region))
        case Mean((lower, upper)):
            return Output(weights=_box_weights(level, lower, upper))
        case SquaredL2():
            return Output(ufl.inner(u, u) * ufl.dx)
    raise InputError(
        "it must be a Point, Mean or SquaredL2, a Flux of a Diffusion, or a form without a test "
        f"function, not {quantity!r}"
    )


def point_weights(level: Discretisation, at: Sequence[float]) -> Floats:
    """The weights of the value at a point. Just outside a mesh, the value is extrapolated."""
    point, resolutions = level.source.frame.from_user(at), level.resolutions
    resolutions.meshes._require_inside(point, resolutions.mesh_level(level.number))
    cell, coordinates = level.source.locate(point)
    weights = np.zeros(level.basis.size)
    weights[level.dofs[level.basis.cell_dofs[cell]]] = level.basis.tabulate(coordinates)
    return weights


def _box_weights(level: Discretisation, *corners: Sequence[float]) -> Floats:
    """The weights of the mean over a box's part of the domain. Cells are cut exactly."""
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
