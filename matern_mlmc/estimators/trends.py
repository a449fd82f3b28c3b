"""How the differences between levels decay, and what that says of finer levels and the bias.

The mean of the difference on level l falls as 2^(−αl), and its variance as 2^(−βl).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.runtime.moments import Moments

_WINDOW = 3  # the finest differences, to which the rates are fitted
_SCATTER = 0.1  # of log2 of a mean or variance about its trend, however many samples there are
_PRIOR_SPREAD = 0.5  # of α about β/2
_TREND_SAMPLES = 16  # the trend counts for this many samples in a level's variance
_CLEAR = 2.5  # standard errors, from which a mean is told from zero
_PREDICTION_ERROR = 0.5  # relative, of a mean predicted from the level before
_SLOW = 0.5  # a slower rate is believed only on clear evidence
_SLOWEST = 0.1


def fit_decay(
    values: Floats, relative_errors: Floats, prior: tuple[float, float] = (1.0, 1e3)
) -> tuple[float, float]:
    """The rate r in values[l] ∝ 2^(−rl), and its standard error, from a prior (rate, error).

    Zeros say nothing about a rate, and are left out.
    """
    levels = np.flatnonzero(values > 0)
    precision, weighted = prior[1] ** -2, prior[0] * prior[1] ** -2
    if len(levels) > 1:
        weights = 1 / ((relative_errors[levels] / math.log(2)) ** 2 + _SCATTER**2)
        offsets = levels - np.average(levels, weights=weights)
        precision += float(weights @ offsets**2)
        weighted -= float(weights @ (offsets * np.log2(values[levels])))
    return weighted / precision, precision**-0.5


@dataclass(frozen=True)
class Trend:
    """The differences of one quantity on consecutive levels, the finest last."""

    alpha: float
    fastest_alpha: float  # the most that the data allow for
    beta: float
    variances: Floats  # with few samples, partly borrowed from the level before
    bias: float  # of the finest level

    @classmethod
    def fit(
        cls,
        differences: Sequence[Moments],
        quantity: int,
        order: float | None = None,
        gains: Floats | float = 1.0,
    ) -> "Trend":
        """`order` is the most that α can be in theory. `gains` scale the variances of the means."""
        cap = order or math.inf
        counts = np.array([each.count for each in differences])
        signed = np.array([each.mean[quantity] for each in differences])
        means = np.abs(signed)
        sampled = np.array([each.variance[quantity] for each in differences])
        # Few samples understate a kurtosis, and levels differ little in theirs.
        kurtosis = np.nanmax([3.0, *(each.kurtosis[quantity] for each in differences)])

        last = slice(-_WINDOW, None)
        wide = slice(-_WINDOW - 1, None)
        beta, _ = fit_decay(sampled[wide], np.sqrt((kurtosis - 1) / counts[wide]), (2.0, 2.0))
        beta = min(max(beta, 0.0), 2 * cap)
        variances = sampled.copy()
        for level in range(1, len(counts)):
            share = _TREND_SAMPLES / (_TREND_SAMPLES + counts[level] - 1)
            # Few samples of a heavy tail mostly understate its variance: never borrow downwards.
            shortfall = max(variances[level - 1] / 2**beta - sampled[level], 0.0)
            variances[level] += share * shortfall

        errors = np.sqrt(variances * gains / counts)
        # A mean within its noise says little of the rate. Coarser ones take its place in the fit.
        clear = np.where(means > _CLEAR * errors, means, 0.0)
        clear[np.flatnonzero(clear)[:-_WINDOW]] = 0.0
        relative = errors / np.where(clear > 0, clear, 1.0)
        alpha, spread = fit_decay(clear, relative, (beta / 2, _PRIOR_SPREAD))
        # Coarse levels often converge more slowly than the fine ones will.
        fastest = min(alpha + 2 * spread + (1.0 if len(counts) <= _WINDOW else 0.0), cap)
        floor = min(_SLOW if alpha + 2 * spread >= _SLOW else _SLOWEST, cap)
        alpha = min(alpha - spread / 2, order or max(2.0, beta / 2))
        if _cancelling(signed[last], errors[last]):
            alpha = min(alpha, 1.0)
        alpha = max(alpha, floor)

        # The finest mean may be small by chance, or as it changes sign: look at two.
        sizes = _sizes(means, errors, alpha)
        finest = max(sizes[-1], sizes[-2] / 2**alpha if len(sizes) > 1 else 0.0)
        return cls(alpha, max(fastest, alpha), beta, variances, finest / (2**alpha - 1))

    @property
    def converging(self) -> bool:
        return self.alpha >= _SLOW


def _cancelling(means: Floats, errors: Floats) -> bool:
    """Whether the means change sign or fall off ever faster, as when two errors cancel.

    The slower of the two then takes over, at a rate that no level has shown yet.
    """
    clear = np.abs(means) > _CLEAR * errors
    if len(set(np.sign(means[clear]))) > 1:
        return True
    if len(means) < 3 or not clear[:2].all():
        return False
    return abs(means[2]) + errors[2] < _PREDICTION_ERROR * abs(means[1] * (means[1] / means[0]))


def _sizes(means: Floats, errors: Floats, alpha: float) -> list[float]:
    """The likely size of each true mean, given its samples and what the level before predicts.

    The prediction weighs in only where the samples are too noisy to contradict it.
    """
    sizes = [math.hypot(means[0], errors[0])]
    for mean, error in zip(means[1:], errors[1:], strict=True):
        predicted = sizes[-1] / 2**alpha
        doubt = _PREDICTION_ERROR * predicted
        trust = (doubt / math.hypot(doubt, error)) ** 2 if error > 0 else 1.0  # in the samples
        size = math.hypot(predicted + trust * (mean - predicted), math.sqrt(trust) * error)
        sizes.append(max(size, mean - error))
    return sizes
