"""Linear quantities that no measure of the mesh can express: a point's value, and a box's mean."""

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.batched.lanes import kernel
from matern_mlmc.errors import InputError
from matern_mlmc.fem.level import Level
from matern_mlmc.geometry.validation import where
from matern_mlmc.supermesh.clipping import clip, fraction, workspace


def point_weights(level: Level, point: Floats) -> Floats:
    """The weights of the value at `point`. Outside the mesh, it is extrapolated."""
    cell, coordinates = level.source.locate(point)
    weights = np.zeros(level.space.dofmap.index_map.size_local)
    weights[level.cell_dofs[cell]] = coordinates
    return weights


def box_weights(level: Level, lower: Floats, upper: Floats) -> Floats:
    """The weights of the mean over a box's part of the domain. Cells are cut exactly."""
    mesh = level.source
    extent = np.ptp(mesh.points, axis=0).max()
    depths = np.hstack([mesh.points - lower, upper - mesh.points]) / extent  # inside each side
    near = np.flatnonzero((depths > 0)[mesh.cells].any(axis=1).all(axis=1))
    corners, sides = mesh.dimension + 1, 2 * mesh.dimension
    integrals = np.zeros((len(near), corners))
    _integrate(
        depths[mesh.cells[near]], workspace(mesh.dimension, corners + sides, sides), integrals
    )
    weights = np.zeros(level.space.dofmap.index_map.size_local)
    np.add.at(weights, level.cell_dofs[near], integrals * mesh.volumes[near, None])
    if weights.sum() <= 0:
        raise InputError(f"the box from {where(lower)} to {where(upper)} is outside the domain")
    return weights / weights.sum()


@kernel
def _integrate(depths: Floats, pieces: Floats, integrals: Floats) -> None:
    """Integrate each cell's basis functions where all depths are positive, over its volume."""
    corners, sides = depths.shape[1], depths.shape[2]
    for cell in range(len(depths)):
        for corner in range(corners):
            for i in range(corners):
                pieces[0, corner, i] = 1.0 if i == corner else 0.0
            for side in range(sides):
                pieces[0, corner, corners + side] = depths[cell, corner, side]
        for piece in range(clip(pieces, corners, sides)):
            share = fraction(pieces, piece) / corners
            for corner in range(corners):
                for i in range(corners):
                    integrals[cell, i] += share * pieces[piece, corner, i]
