"""Where a well draws its water: at a point, from a disc, or from discs along a screen."""

import math

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.geometry.layers import LayeredLevels
from matern_mlmc.geometry.locating import locate_all
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.physics.refined import DISC
from matern_mlmc.physics.sources import Well
from matern_mlmc.support.arrays import Floats, Ints

# The rings of points on the disc, on level 0 and at most. Each has four times that many points.
_RINGS = 6, 48


def well_weights(level: Discretisation, well: Well) -> Floats:
    """Return each unknown's share of a well's rate. The same weights give the head in its bore."""
    if well.radius is None:
        return level.point_weights(well.at)
    mesh, weights = level.source, np.zeros(level.basis.size)
    if mesh.dimension == 3:
        shares = _along_screen(level, well)
        weights[level.dofs[: len(shares)]] = shares
        return weights
    if well.screen:
        raise InputError("only in 3D has it a screen")
    cells, coordinates, shares = _disc(mesh, mesh.frame.from_user(well.at), well.radius, level)
    weights[level.dofs] = shares @ level.basis.evaluation(cells, coordinates)
    return weights


def _disc(
    plan: Mesh, centre: Floats, radius: float, level: Discretisation
) -> tuple[Ints, Floats, Floats]:
    """Return a quadrature on the disc's part of the plan: cells, coordinates and shares."""
    count = min(_RINGS[0] << math.ceil(np.max(level.number)), _RINGS[1])
    squares, shares = np.polynomial.legendre.leggauss(count)
    turns = (np.arange(4 * count) + 0.618 * np.arange(count)[:, None]) / (4 * count)
    offsets = DISC * radius * np.sqrt((1 + squares[:, None]) / 2) * np.exp(2j * np.pi * turns)
    points = centre + np.column_stack([offsets.real.ravel(), offsets.imag.ravel()])
    distances = np.linalg.norm(plan.points - centre, axis=1)
    is_near = distances <= distances.min() + 6 * DISC * radius
    near = np.flatnonzero(is_near[plan.cells].any(axis=1))
    cells, coordinates = locate_all(Mesh(plan.points, plan.cells[near]), points)
    depths = coordinates.min(axis=1)
    kept = depths >= min(depths.max(), -1e-9)  # a coarse outline may pass inside a well
    shares = shares.repeat(4 * count)[kept]
    return (
        near[cells[kept]],
        coordinates[kept].clip(0) / coordinates[kept].clip(0).sum(axis=1)[:, None],
        shares / shares.sum(),
    )


def _along_screen(level: Discretisation, well: Well) -> Floats:
    """Return each node's share. The nodes stand in columns, and a screen's ends are among them."""
    layers, number = level.resolutions.meshes, level.resolutions.mesh_level(level.number)
    assert isinstance(layers, LayeredLevels) and well.radius  # noqa: PT018
    if level.degree > 1:
        raise InputError("in 3D, a well with a radius needs elements of degree 1")
    plan, points, at = layers.plan_of(number), layers[number].points, np.array(well.at)
    cells, coordinates, shares = _disc(plan, at, well.radius, level)
    columns = np.bincount(plan.cells[cells].ravel(), (shares[:, None] * coordinates).ravel())
    ends = [layers.place(np.append(at, z), number)[2] for z in well.screen or layers.heights_at(at)]
    reach = np.abs(plan.points[np.flatnonzero(columns)] - at).max()
    near, found = (
        np.flatnonzero((np.abs(points[:, :2] - at) <= reach).all(axis=1)),
        np.zeros(len(points)),
    )
    near = near[np.argsort(points[near, 2], kind="stable")]
    for column in np.flatnonzero(columns):
        if len(nodes := near[(points[near, :2] == plan.points[column]).all(axis=1)]):
            low, high = (np.abs(points[nodes, 2] - z).argmin() for z in ends)
            gaps = np.diff(points[nodes[low : high + 1], 2])
            found[nodes[low : high + 1]] = columns[column] * (
                np.append(gaps, 0) + np.append(0, gaps)
            )
    if not found.any():
        raise InputError("the layers have no thickness there")
    return found / found.sum()


def bore_cells(level: Discretisation, weights: Floats) -> Ints:
    """Return the cells whose upright edge lies in a screen, from the well's weights."""
    mesh = level.source
    is_open = (weights[level.dofs] > 0)[mesh.cells]
    near = np.flatnonzero(is_open.sum(axis=1) > 1)
    places = mesh.points[mesh.cells[near], :2]
    is_upright = (places[:, :, None] == places[:, None]).all(axis=3) & ~np.eye(4, dtype=bool)
    return near[(is_upright & is_open[near, :, None] & is_open[near, None]).any(axis=(1, 2))]
