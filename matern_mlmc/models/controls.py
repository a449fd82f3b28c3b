"""A control variate for each quantity: its part that is linear in Z, whose mean is 0."""

from collections.abc import Callable

import numpy as np

from matern_mlmc.batched.lanes import LANES, to_batch
from matern_mlmc.fields.importance import Gradients
from matern_mlmc.sampling.draws import Draws, RandomDraws
from matern_mlmc.support.arrays import Floats

_TRIAL_SAMPLES = 32  # the samples to which each control's factor is fitted
_STREAM = (0, 1 << 20)  # the key of their draws, which is no term's


class LinearTerms:
    """The map from a batch of Z to g · (Z − mean), with each quantity's adjoint gradient g."""

    def __init__(self, gradients: Gradients, mean: Floats, quantities: int) -> None:
        typical = [to_batch(mean[None])]
        rows = [gradients(typical, quantity)[0][0, :, 0] for quantity in range(quantities)]
        self._rows, self._mean = np.nan_to_num(rows, posinf=0, neginf=0), mean

    def __call__(self, batch: Floats, samples: int) -> Floats:
        """Return the controls as an array (samples, quantities)."""
        products = (self._rows @ (batch - self._mean[:, None])).transpose(0, 2, 1)
        return products.reshape(len(batch) * LANES, -1)[:samples]

    def fit(self, sample: Callable[[Draws], list[Floats]]) -> None:
        """Scale each control by the slope of its quantity against it, in samples of their own.

        The gradient at the mean field has the right direction, but at a high variance not the right
        size. No run uses these samples, so the controls keep their mean of 0.
        """
        values, controls = sample(RandomDraws(_TRIAL_SAMPLES, key=_STREAM))
        controls, values = controls - controls.mean(axis=0), values - values.mean(axis=0)
        squares, products = (controls**2).sum(axis=0), (controls * values).sum(axis=0)
        slopes = np.divide(products, squares, out=np.zeros_like(squares), where=squares > 0)
        self._rows *= slopes[:, None]
