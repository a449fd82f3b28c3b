"""The box around a domain on which the field's SPDE is solved.

The box's sides reflect: they add to the covariance of two points that of one with the other's
mirror image. A padding of width p keeps that below the correlation at distance 2p.
"""

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError, number
from matern_mlmc.fields.matern import Matern, correlation
from matern_mlmc.geometry.embedding import embed
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.geometry.mesh import Mesh

REFLECTION = 1e-5  # the correlation that a side may add at the domain's boundary
_TOO_THIN = 1e-3


class PaddedMeshes:
    """A hierarchy's meshes, each embedded in one and the same box.

    With `graded`, cells grow away from the domain, where noise matters less and less. Their sizes
    still halve with each level, so this error is part of the bias that the estimator measures.
    """

    def __init__(
        self, meshes: MeshHierarchy, field: Matern, width: float | None, *, graded: bool
    ) -> None:
        if not isinstance(graded, bool):
            raise InputError(f"graded_padding must be true or false, not {graded!r}")
        self._meshes = meshes
        self._padded: dict[int, Mesh] = {}
        points = meshes[0].points
        scales = np.linalg.norm(field.axes(meshes.dimension), axis=1)  # along x, y and z
        self.warnings: tuple[str, ...] = ()
        if width is None:
            # Finer levels may bulge beyond the coarsest one's outline, by less than half a cell.
            widths = np.maximum(_reach(field.smoothness) / 2 * scales, meshes.size(0) / 2)
        else:
            widths = np.full(meshes.dimension, number("padding", width, above=0))
            reflected = correlation(field.smoothness, 2 * widths / scales).max()
            if reflected > _TOO_THIN:
                self.warnings = (
                    f"A padding of {width:g} is thin: it raises the field's variance at the "
                    f"boundary by up to {reflected:.1%} a side, which the error estimate omits.",
                )
        self.lower: Floats = points.min(axis=0) - widths
        self.upper: Floats = points.max(axis=0) + widths
        doubling = np.minimum(1.5 * scales, np.ptp(points, axis=0).max() / 2)
        self._growth = 1 + graded * (widths / doubling).min()
        # Cells much wider than the padding would be flat, and would not shrink with the level.
        self._growth = min(self._growth, max(1.0, 2 * widths.min() / meshes.size(0)))

    def __getitem__(self, level: int) -> Mesh:
        if level not in self._padded:
            outer_size = float(self._growth * self._meshes.size(level))
            self._padded[level] = embed(self._meshes[level], self.lower, self.upper, outer_size)
        return self._padded[level]


def _reach(smoothness: float) -> float:
    """The κr, in quarters, at which the correlation has fallen to REFLECTION."""
    distances = np.arange(1, 400) / 4
    return float(distances[np.argmax(correlation(smoothness, distances) <= REFLECTION)])
