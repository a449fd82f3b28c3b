"""The estimate of one number, or of a distribution function, with its errors."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from matern_mlmc.support.arrays import Floats

CONFIDENCE = 0.95


def quantile(confidence: float, freedom: float = math.inf) -> float:
    """Return the number of standard errors within which an estimate lies with this confidence."""
    if freedom == math.inf:
        return NormalDist().inv_cdf((1 + confidence) / 2)
    from scipy.special import stdtrit  # slow to import

    return float(stdtrit(freedom, (1 + confidence) / 2))


@dataclass(frozen=True)
class Estimate:
    """The estimate of one quantity's mean, or of one statistic, with its errors.

    The errors are estimates too, and are NaN where they are unknown.

    Attributes:
        mean: the estimate itself.
        rmse: its root mean square error, √(standard_error² + bias²).
        standard_error: the error that comes from sampling.
        bias: the size of the error that comes from stopping at the finest level.
        tolerance: the tolerance that was asked for, as an absolute one. It is infinite if none was.
        degrees_of_freedom: those of the standard error, if it rests on a few shifts or pairs.
        confidence: the probability with which the `interval` should hold the true value.
        bounds: the least that the value can be, and then the most, as far as there are such limits.

    Example:
        >>> def model(level, draws):  # its mean tends to 1 as the level grows
        ...     return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(1))
        >>> estimate = mm.mlmc(model, rmse=0.01)["q"]
        >>> low, high = estimate.interval
        >>> estimate.rmse <= 0.01, low < estimate.mean < high
        (True, True)
    """

    mean: float
    rmse: float
    standard_error: float
    bias: float
    tolerance: float
    degrees_of_freedom: float = math.inf
    confidence: float = CONFIDENCE
    bounds: tuple[float, ...] = ()

    @property
    def interval(self) -> tuple[float, float]:
        """The confidence interval, widened on both sides by the bias."""
        reach = quantile(self.confidence, self.degrees_of_freedom) * self.standard_error + self.bias
        return max([self.mean - reach, *self.bounds[:1]]), min(
            [self.mean + reach, *self.bounds[1:]]
        )


@dataclass(frozen=True)
class Curve:
    """The non-decreasing distribution function of the quantity `of`, at ascending `values`."""

    of: str
    values: tuple[float, ...]
    probabilities: tuple[float, ...]
    rmse: tuple[float, ...]
    tolerance: float

    def __call__(self, value: ArrayLike) -> Floats:
        """Return the probability that the quantity is at most this value."""
        return np.interp(np.asarray(value, float), self.values, self.probabilities, left=0, right=1)
