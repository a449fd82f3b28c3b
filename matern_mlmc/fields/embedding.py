"""The field on a regular grid by circulant embedding, which is exact at the grid's points."""

import numpy as np
import scipy.fft

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.errors import InputError
from matern_mlmc.fields.matern import Matern

MAX_POINTS = 1 << 25  # of an embedding
ROUNDING = 1e-11  # negative eigenvalues may add up to this share of the variance, and no more
_GROWTH = 1.25


class Embedding:
    """A grid with `cells` along each axis, within a periodic one that has a valid covariance.

    Attributes:
        shape: of the periodic grid, which has an input for each point, the most important first.
        rounding: the variance of the eigenvalues that are negative by rounding, and taken as zero.
    """

    def __init__(self, field: Matern, cells: Ints, steps: Floats, least: Ints | int = 0) -> None:
        """The periodic grid has `least` points along each axis, or more."""
        self.cells, self._steps = cells, steps
        ranges, margin = np.linalg.norm(field.axes(len(cells)), axis=1), 0.0
        while True:
            halves = np.maximum(np.maximum(cells, least // 2), np.ceil(margin * ranges / steps))
            if np.prod(2.0 * halves) > MAX_POINTS:
                raise InputError(
                    f"a grid of {' × '.join(map(str, cells))} cells has no non-negative circulant "
                    f"embedding of up to {MAX_POINTS:,} points. For a field this smooth or "
                    'long-ranged, use sampler = "kl", or "spde" on finite elements'
                )
            # One more than twice, since the lags n and −n differ when the field is turned.
            self.shape = tuple(scipy.fft.next_fast_len(2 * int(n) + 1) for n in halves)
            spectrum = self.spectrum(field.correlation(self.offsets()))
            self.rounding = float(-spectrum[spectrum < 0].sum())
            if self.rounding <= ROUNDING:
                break
            margin = _GROWTH * (halves * steps / ranges).min()
        order = np.argsort(-spectrum.astype(np.float32), kind="stable")  # rounding must not reorder
        self._input_at = np.argsort(order)
        self._roots = np.sqrt(np.maximum(spectrum, 0))
        self.inputs = len(spectrum)

    def offsets(self) -> Floats:
        """Of each point from the first, the shorter way round: (*shape, dimension)."""
        pairs = zip(self.shape, self._steps, strict=True)
        lags = [scipy.fft.fftfreq(m, 1 / m) * h for m, h in pairs]
        return np.stack(np.meshgrid(*lags, indexing="ij", copy=False), axis=-1)

    def spectrum(self, correlations: Floats) -> Floats:
        """The eigenvalues, which add up to 1, for the correlations at those offsets."""
        return scipy.fft.fftn(correlations.reshape(self.shape), norm="forward").real.ravel()

    def __call__(self, normals: Floats, roots: Floats | None = None) -> Floats:
        """From (samples, inputs) to (samples, *(cells + 1)), by a Hartley transform.

        `roots` are those of another field's spectrum.
        """
        values = normals.take(self._input_at, axis=1)
        values *= self._roots if roots is None else roots
        values = values.reshape(-1, *self.shape)
        for axis in range(len(self.shape), 0, -1):  # each axis is cut as soon as it is done
            transform = scipy.fft.rfft if axis == len(self.shape) else scipy.fft.fft
            kept = (*[slice(None)] * axis, slice(self.cells[axis - 1] + 1))
            values = transform(values, axis=axis)[kept]
        return values.real + values.imag
