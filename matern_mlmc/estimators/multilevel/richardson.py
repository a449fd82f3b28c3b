"""Richardson extrapolation, where the corrections fall at the rate that theory gives.

If their means m_l fall by the factor r = 2^order, all those beyond the finest level L add up to
m_L / (r − 1). So the finest correction is weighted by r / (r − 1). The sums so extrapolated have
corrections of their own, (r m_l − m_(l−1)) / (r − 1), from which the remaining bias is estimated.
"""

from collections.abc import Sequence

import numpy as np

from matern_mlmc.support.arrays import Floats

_CLEAR = 4.0  # standard errors, from which a mean can show a rate
_SLACKS = np.array([0.4, 0.25])  # the shares by which the last two ratios of means may miss r


def remaining_bias(
    means: Sequence[float], errors: Sequence[float], order: float, alpha: float
) -> float:
    """Return the bias of the extrapolated sum, or infinity unless the rate is sure.

    Args:
        means, errors: those of consecutive corrections, the finest last.
        alpha: their fitted rate. What extrapolation leaves is taken to fall no faster.
    """
    if len(means) < 3 or order % 2:  # only the even orders of smooth problems are sure
        return np.inf
    last, noise, ratio = np.array(means[-3:]), np.array(errors[-3:]), 2.0**order
    gaps: Floats = np.abs(ratio * last[1:] - last[:-1])
    doubts = np.hypot(ratio * noise[1:], noise[:-1])
    is_clear = (np.abs(last[:-1]) > _CLEAR * noise[:-1]).all()
    if not is_clear or (gaps > _SLACKS * np.abs(last[:-1]) + doubts).any():
        return np.inf
    before, finest = np.hypot(gaps, doubts) / (ratio - 1)
    return max(finest, before / (2 * ratio)) / (2**alpha - 1)
