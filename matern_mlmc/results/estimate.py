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
    """The expected value of one quantity. Its errors are estimates too, and NaN where unknown."""

    mean: float
    rmse: float  # √(standard_error² + bias²)
    standard_error: float  # from sampling
    bias: float  # in size, from stopping at the finest level
    tolerance: float  # what was asked for, as an absolute one; infinite if none was
    degrees_of_freedom: float = math.inf  # of the standard error, where few shifts or pairs give it
    confidence: float = CONFIDENCE
    bounds: tuple[
        float, ...
    ] = ()  # the least that it can be, and the most, as far as there are such

    @property
    def interval(self) -> tuple[float, float]:
        """The confidence interval, widened on both sides by the bias."""
        reach = quantile(self.confidence, self.degrees_of_freedom) * self.standard_error + self.bias
        return max([self.mean - reach, *self.bounds[:1]]), min(
            [self.mean + reach, *self.bounds[1:]]
        )


@dataclass(frozen=True)
class Curve:
    """The distribution function of the quantity `of`, which never falls, at ascending values."""

    of: str
    values: tuple[float, ...]
    probabilities: tuple[float, ...]
    rmse: tuple[float, ...]
    tolerance: float

    def __call__(self, value: ArrayLike) -> Floats:
        """The probability of at most this value."""
        return np.interp(np.asarray(value, float), self.values, self.probabilities, left=0, right=1)
