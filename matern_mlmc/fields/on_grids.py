"""The field, with mean 0 and variance 1, at the vertices of a box's regular grids.

Its law at a point is the same on every grid, so a coarser grid takes its values from a finer one.
"""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.errors import InputError
from matern_mlmc.fields import eigenpairs
from matern_mlmc.fields.embedding import MAX_POINTS, ROUNDING, Embedding
from matern_mlmc.fields.karhunen_loeve import Expansion, KarhunenLoeve
from matern_mlmc.fields.matern import Matern
from matern_mlmc.geometry.transfer import regular_mesh
from matern_mlmc.sampling.draws import Draws

type Cells = tuple[int, ...]
type Map = Callable[..., Floats]  # from (samples, inputs) to (samples, vertices)

_DENSE_VERTICES = 750  # up to which a factor of the covariance is faster than an embedding
_DENSE_ENTRIES = 500_000  # likewise the matrix of a separable expansion, than one axis at a time
_PROBE = {1: 64, 2: 32, 3: 8}  # the cells across a grid whose padding is like any finer one's
_WHOLE_RUN = 16  # the eigenvectors that are kept are a multiple of this
_IN_HAND = 1 << 19  # normals that are transformed at once


def vertices(cells: Cells, extents: Floats) -> Floats:
    """From the lower corner: (vertices, dimension)."""
    axes = [np.linspace(0, length, n + 1) for n, length in zip(cells, extents, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1).reshape(-1, len(cells))


def vertex_count(cells: Cells) -> int:
    return math.prod(n + 1 for n in cells)


class GridField(ABC):
    decay: Floats | None = None  # the largest effect of each input, where that is known

    def __init__(self, field: Matern, extents: Floats) -> None:
        self.field, self._extents = field, extents
        self.shortest = field  # of those that samples may have
        self.details: Mapping[str, float] = {}
        self.prepare = functools.cache(self._map)

    @abstractmethod
    def _map(self, cells: Cells) -> tuple[int, Map]:
        """With its number of inputs."""

    @abstractmethod
    def burden(self, cells: Cells) -> tuple[float, float]:
        """A forecast of a sample's work, in about nanoseconds, and of the bytes that are held."""

    def sample(self, cells: Cells, draws: Draws, chunk: int) -> Iterator[Floats]:
        """Arrays (samples, vertices) of `chunk` samples, and then the rest."""
        inputs, values = self.prepare(cells)
        group = max(_IN_HAND // inputs // chunk, 1) * chunk if inputs * chunk <= 8 * _IN_HAND else 1
        parts = map(values, draws.normal_chunks(inputs, group))
        for batch in itertools.batched(parts, max(chunk // group, 1)):
            whole = np.concatenate(batch) if len(batch) > 1 else batch[0]
            yield from np.split(whole, range(chunk, len(whole), chunk))


class ExactField(GridField):
    """By circulant embedding, or on the smallest grids from the covariance's eigenvectors."""

    def __init__(self, field: Matern, extents: Floats) -> None:
        super().__init__(field, extents)
        probe = (_PROBE[len(extents)],) * len(extents)
        self._excess = self._embedding(probe).inputs / vertex_count(probe)

    def _embedding(self, cells: Cells) -> Embedding:
        return Embedding(self.field, np.array(cells), self._extents / cells)

    def _map(self, cells: Cells) -> tuple[int, Map]:
        if vertex_count(cells) > _DENSE_VERTICES:
            embedding = self._embedding(cells)
            return embedding.inputs, lambda z: embedding(z).reshape(len(z), -1)
        offsets, places = lags(cells, self._extents)
        values, vectors = np.linalg.eigh(self.field.correlation(offsets)[places])
        values, vectors = values[::-1].clip(0), vectors[:, ::-1]
        factor = eigenpairs.settled(values, vectors * np.sqrt(values))
        # The count sets which normals each sample gets, so rounding must hardly ever change it.
        needed = np.count_nonzero(values[::-1].cumsum() > ROUNDING * len(values))
        factor = np.ascontiguousarray(factor[:, : _WHOLE_RUN * math.ceil(needed / _WHOLE_RUN)].T)
        return len(factor), lambda z: z @ factor

    def burden(self, cells: Cells) -> tuple[float, float]:
        if (count := vertex_count(cells)) <= _DENSE_VERTICES:
            return count * (10 + count / 25), 0.0
        points = self._excess * count
        return 30 * points, 100 * points if points < MAX_POINTS else math.inf


def lags(cells: Cells, extents: Floats) -> tuple[Floats, Ints]:
    """The distinct offsets between vertices, and which of them lies between each two."""
    doubled = tuple(2 * n for n in cells)
    numbers = np.arange(vertex_count(doubled)).reshape([n + 1 for n in doubled])
    own = numbers[tuple(slice(n + 1) for n in cells)].ravel()
    return vertices(doubled, 2 * extents) - extents, own[:, None] - own + numbers[cells]


class ExpandedField(GridField):
    """From a Karhunen-Loève expansion."""

    def __init__(self, field: Matern, extents: Floats, options: KarhunenLoeve) -> None:
        super().__init__(field, extents)
        ones = (1,) * len(extents)
        mesh = regular_mesh(vertices(ones, extents), ones)
        expansion = Expansion(field, options, mesh, mesh.bounds)
        if expansion.by_level:
            raise InputError("on grids, terms must be one number")
        self._modes, self._terms = expansion.modes, expansion.terms(0)
        self.decay, self.details = expansion.decay, expansion.details(0)

    def _is_dense(self, cells: Cells) -> bool:
        return not self._modes.factors or self._terms * vertex_count(cells) <= _DENSE_ENTRIES

    def _map(self, cells: Cells) -> tuple[int, Map]:
        if not self._is_dense(cells):
            return self._terms, _by_axis(self._modes, self._terms, cells, self._extents)
        matrix = self._modes.at(vertices(cells, self._extents), self._terms).T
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
