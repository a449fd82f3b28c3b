"""The numbers of points for quasi-Monte Carlo, which only ever double.

Algorithm 1 of Kuo, Scheichl, Schwab, Sloan and Ullmann, "Multilevel quasi-Monte Carlo methods for
lognormal diffusion problems": double the points of the term whose variance is largest for its cost.
Here it is run ahead on a forecast, so that all the terms that it will pick can be sampled at once.
"""

from collections.abc import Callable

import numpy as np

from matern_mlmc.support.arrays import Floats


def double(
    variances: Callable[[Floats], Floats], work: Floats, budgets: Floats, least: Floats
) -> Floats:
    """Samples for each term. `variances(samples)` forecasts those of the means, by quantity."""
    samples = np.array(least, dtype=float)
    for _ in range(64 * len(samples)):
        shares = variances(samples) / budgets
        over = shares.sum(axis=0) > 1
        if not over.any():
            break
        samples[np.argmax(shares[:, over].sum(axis=1) / (samples * work))] *= 2
    return samples
