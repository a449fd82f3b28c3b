"""The box around a domain on which the field's SPDE is solved.

The box's sides reflect: they add to the covariance of two points that of one with the other's
mirror image. A padding of width p keeps that below the correlation at distance 2p.
"""

from collections.abc import Sequence

import numpy as np

from matern_mlmc.errors import InputError, flag, number
from matern_mlmc.fields.matern import Matern, correlation, decay_lengths, principal_axes
from matern_mlmc.geometry.embedding import embed
from matern_mlmc.geometry.generated import require_coarse
from matern_mlmc.geometry.levels import MeshLevels
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.geometry.refinement import refine
from matern_mlmc.support.arrays import Floats

REFLECTION = 1e-5  # the correlation that a side may add at the domain's boundary
_TOO_THIN = 1e-3
_LONGEST = 1e4  # the widest padding, in extents of the domain, that can be meshed and solved on


class PaddedMeshes:
    """A hierarchy's meshes, each embedded in one and the same box.

    Cells grow by the factor `growth` from the domain to the box, where noise matters least. Their
    sizes still halve with each level, so this error is part of the bias that estimators measure.
    """

    def __init__(
        self, meshes: MeshLevels, widths: Floats, growth: float, warnings: Sequence[str] = ()
    ) -> None:
        self._meshes, self._growth, self.warnings = meshes, growth, warnings
        self.lower, self.upper = meshes.bounds + np.array([-widths, widths])
        require_coarse(self.upper - self.lower, growth * meshes.size(0))
        self._padded: dict[float, Mesh] = {}

    @classmethod
    def for_field(
        cls, meshes: MeshLevels, field: Matern, width: float | None, *, graded: bool
    ) -> "PaddedMeshes":
        scales = np.linalg.norm(principal_axes(field, meshes.dimension), axis=1)  # along x, y and z
        extent, warnings = np.ptp(meshes.bounds, axis=0).max(), []
        if decay_lengths(field, meshes.dimension).min() < 1e-9 * extent:
            raise InputError(f"the length is too short for any mesh of a domain {extent:g} across")
        if width is None:
            # Finer levels may bulge beyond the coarsest one's outline, by less than half a cell.
            widths = np.maximum(_reach(field.smoothness) / 2 * scales, meshes.size(0) / 2)
        else:
            widths = np.full(meshes.dimension, number("padding", width, least=1e-4 * extent))
            reflected = correlation(field.smoothness, 2 * widths / scales).max()
            if reflected > _TOO_THIN:
                warnings.append(
                    f"A padding of {width:g} is thin: it raises the field's variance at the "
                    f"boundary by up to {reflected:.1%} a side, which the error estimate omits."
                )
        if widths.max() > _LONGEST * extent:
            raise InputError(
                f"the {'length' if width is None else 'padding'} is too long for a domain "
                f"{extent:g} across. At 1,000 times that, the field is all but constant already"
            )
        doubling = np.minimum(1.5 * scales, extent / 2)
        growth = 1 + flag("graded_padding", graded) * (widths / doubling).min()
        # Cells much wider than the padding would be flat, and would not shrink with the level.
        return cls(
            meshes, widths, min(growth, max(1.0, 2 * widths.min() / meshes.size(0))), warnings
        )

    def __getitem__(self, level: float) -> Mesh:
        if level not in self._padded:
            domain = self._meshes[level]
            if self._meshes.is_nested(level):
                fine = refine(self[level - 1])
                # Where two diagonals tie, rounding may have chosen another for the domain alone.
                cells = np.concatenate([domain.cells, fine.cells[len(domain.cells) :]])
                self._padded[level] = Mesh(fine.points, cells)
            else:
                outer_size = float(self._growth * self._meshes.size(level))
                self._padded[level] = embed(domain, self.lower, self.upper, outer_size)
        return self._padded[level]


def _reach(smoothness: float) -> float:
    """Return the least κr, in steps of 1/4, at which the correlation has fallen to REFLECTION."""
    distances = np.arange(1, 400) / 4
    return float(distances[np.argmax(correlation(smoothness, distances) <= REFLECTION)])
