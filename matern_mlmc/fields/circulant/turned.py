"""A field on grids whose anisotropy and angle are drawn for each sample."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from matern_mlmc.errors import InputError, vector
from matern_mlmc.fields.circulant.embedding import Embedding
from matern_mlmc.fields.circulant.on_grids import ExactSampler, lags
from matern_mlmc.fields.kl.eigenpairs import tabulated
from matern_mlmc.fields.matern import Matern, principal_axes
from matern_mlmc.fields.on_grids import Cells, Map, vertex_count
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.support.arrays import Floats

_DENSE_VERTICES = 170  # up to which each sample's covariance is factorised
_ANGLES = 5  # the number of angles at which the embedding is checked
_NOTICEABLE = 1e-6  # negative eigenvalues beyond this share of the variance give a warning


class TurnedSampler(ExactSampler):
    """Samples a field whose anisotropy η and angle θ are uniform random variables.

    The first length is multiplied by √η, and θ is added to the angle about z.

    `warn` is told if a sample's embedding has negative eigenvalues that matter.
    """

    def __init__(
        self,
        field: Matern,
        extents: Floats,
        ranges: tuple[object, object],
        warn: Callable[[str], None],
    ) -> None:
        if len(extents) == 1 or field.separable:
            raise InputError("a random anisotropy or angle needs 2D or 3D, and no separable field")
        anisotropy, angle = ranges
        self._ranges = np.array(
            [
                _range("random_anisotropy", (1, 1) if anisotropy is None else anisotropy, 0),
                _range("random_angle", (0, 0) if angle is None else angle, -np.inf),
            ]
        )
        self._warn = warn
        super().__init__(field, extents)
        self.shortest = self.drawn(self._ranges[0, 0], 0.0)

    def drawn(self, anisotropy: float, angle: float) -> Matern:
        lengths = np.broadcast_to(self.field.length, len(self.extents)).copy()
        lengths[0] *= anisotropy**0.5
        angles = np.array(self.field.angle, ndmin=1)
        angles[0] += angle
        return replace(self.field, length=lengths.tolist(), angle=angles.tolist())

    def embedding(self, cells: Cells) -> Embedding:
        """Return an embedding that is valid at the ends of the ranges and some angles between."""
        shape = np.zeros(len(cells), int)
        angles = np.linspace(self._ranges[1, 0], self._ranges[1, 1], _ANGLES)
        for each in itertools.product(np.unique(self._ranges[0])[::-1], np.unique(angles)):
            embedding = Embedding(self.drawn(*each), np.array(cells), self.extents / cells, shape)
            shape = np.array(embedding.shape)
        return embedding

    def make_map(self, cells: Cells) -> tuple[int, Map]:
        """Return the number of normals, and a map of each sample's inverse axes and normals."""
        smoothness, count = self.field.smoothness, vertex_count(cells)
        if count <= _DENSE_VERTICES:
            offsets, places = lags(cells, self.extents)
            jitter = 1e-11 * np.eye(count)  # a smooth field's covariance is singular to rounding

            def factorised(inverses: Floats, normals: Floats) -> Floats:
                scaled = (offsets @ inverses).reshape(-1, len(cells))
                covariances = tabulated(smoothness, scaled).reshape(len(normals), -1)[:, places]
                return (np.linalg.cholesky(covariances + jitter) @ normals[..., None])[..., 0]

            return count, factorised
        embedding = self.embedding(cells)
        offsets = embedding.offsets().reshape(-1, len(cells))

        def embedded(inverses: Floats, normals: Floats) -> Floats:
            spectra = [embedding.spectrum(tabulated(smoothness, offsets @ x)) for x in inverses]
            if np.minimum(spectra, 0).sum(axis=1).min() < -_NOTICEABLE:
                self._warn(
                    "For some of the random angles the circulant embedding was too small, and "
                    "negative eigenvalues were dropped. That is not in the error."
                )
            return embedding(normals, np.sqrt(np.maximum(spectra, 0))).reshape(len(normals), -1)

        return embedding.inputs, embedded

    def rows(self, cells: Cells, draws: Draws, chunk: int) -> Iterator[Floats]:
        inputs, values = self.linear_map(cells)
        inverses = self._inverses(self._ranges[:, 0] + draws.uniform(2) * np.ptp(self._ranges, 1))
        group = 8 if inputs <= _DENSE_VERTICES else 1
        groups = np.split(inverses, range(group, draws.samples, group))
        parts = map(values, groups, draws.normal_chunks(inputs, group))
        return map(np.concatenate, itertools.batched(parts, chunk // group))

    def _inverses(self, drawn: Floats) -> Floats:
        """Return, for each row (η, θ), the matrix that scales offsets to that field's units."""
        dimension, angles = len(self.extents), np.radians(drawn[:, 1])
        turns = np.tile(np.eye(dimension), (len(drawn), 1, 1))
        turns[:, 0, 0] = turns[:, 1, 1] = np.cos(angles)
        turns[:, 1, 0], turns[:, 0, 1] = np.sin(angles), -np.sin(angles)
        axes = turns @ principal_axes(self.field, dimension)
        axes[:, :, 0] *= np.sqrt(drawn[:, :1])
        return np.linalg.inv(axes).swapaxes(1, 2)

    def burden(self, cells: Cells) -> tuple[float, float]:
        if (count := vertex_count(cells)) <= _DENSE_VERTICES:
            return 8 * count**2, 0.0
        memory = super().burden(cells)[1]
        return 60 * self.excess * count, 2 * memory


def _range(name: str, given: object, above: float) -> tuple[float, ...]:
    ends = vector(name, given, above=above)
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"{name} must be a range, [least, most], not {given!r}")
    return ends
