"""The field on a grid's vertices, from a Karhunen-Loève expansion."""

import itertools
from collections.abc import Mapping

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.fields.kl import eigenpairs
from matern_mlmc.fields.kl.expansion import Expansion, KarhunenLoeve
from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.on_grids import Cells, GridSampler, Map, vertex_count, vertices
from matern_mlmc.geometry.transfer import regular_mesh
from matern_mlmc.support.arrays import Floats

_DENSE_ENTRIES = 500_000  # up to which one matrix is faster than going one axis at a time


class ExpandedSampler(GridSampler):
    """Samples the field at a grid's vertices from a truncated Karhunen-Loève expansion."""

    def __init__(self, field: Matern, extents: Floats, options: KarhunenLoeve) -> None:
        super().__init__(field, extents)
        ones = (1,) * len(extents)
        mesh = regular_mesh(vertices(ones, extents), ones)
        expansion = Expansion(field, options, mesh, mesh.bounds)
        if expansion.by_level:
            raise InputError("on grids, terms must be one number")
        self._modes, self._terms = expansion.modes, expansion.terms(0)
        self.decay, self._details = expansion.decay, expansion.details(0)

    def details(self, cells: Cells) -> Mapping[str, float]:
        return self._details

    def _is_dense(self, cells: Cells) -> bool:
        return not self._modes.factors or self._terms * vertex_count(cells) <= _DENSE_ENTRIES

    def make_map(self, cells: Cells) -> tuple[int, Map]:
        if not self._is_dense(cells):
            return self._terms, _by_axis(self._modes, self._terms, cells, self.extents)
        matrix = self._modes.at(vertices(cells, self.extents), self._terms).T
        return self._terms, lambda z: z @ matrix

    def burden(self, cells: Cells) -> tuple[float, float]:
        if self._is_dense(cells):
            entries = self._terms * vertex_count(cells)
            return 10 * self._terms + entries / 20, 16 * entries
        return 40 * self._terms + 10 * vertex_count(cells), 200 * vertex_count(cells)


def _by_axis(modes: eigenpairs.Modes, terms: int, cells: Cells, extents: Floats) -> Map:
    """Sum the terms that differ only in their last axis's mode, then likewise for each axis."""
    picks = np.column_stack([pick[:terms] for _, pick in modes.factors])
    order = np.lexsort(picks.T[::-1])
    picks, stages = picks[order], []
    for axis in reversed(range(len(cells))):
        places = np.linspace([0], [extents[axis]], cells[axis] + 1)
        values = modes.factors[axis][0].at(places, int(picks[:, axis].max()) + 1)[:, picks[:, axis]]
        starts = np.flatnonzero(np.append(True, np.diff(picks[:, :axis], axis=0).any(axis=1)))
        spans = [*itertools.pairwise([*starts.tolist(), len(picks)])]
        stages.append([(slice(a, b), values[:, a:b].copy()) for a, b in spans])
        picks = picks[starts]

    def field(normals: Floats) -> Floats:
        partial = normals.T[order]
        for stage in stages:
            summed = np.empty((len(stage), len(stage[0][1]), partial.shape[1]))
            for (rows, matrix), out in zip(stage, summed, strict=True):
                np.dot(matrix, partial[rows], out=out)
            partial = summed.reshape(len(stage), -1)
        return partial.reshape(-1, len(normals)).T

    return field
