"""exp for a batch. Without AVX-512, NumPy's takes one number at a time and is far slower."""

import math

import numpy as np

from matern_mlmc.batched.lanes import LANES, as_exponent, empty, kernel, load, store, zero
from matern_mlmc.support.arrays import Floats

_ROUNDER = 1.5 * 2.0**52 + 1023  # a sum with it is whole, and ends in a biased exponent's bits
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10  # the first's multiples are exact
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_LARGEST = 700


def exp(batch: Floats) -> Floats:
    """To a unit or two in the last place."""
    if np.ndim(batch) != 3 or not -_LARGEST < batch.min() <= batch.max() < _LARGEST:
        return np.exp(batch)
    result = empty(*batch.shape)
    _exp(np.ascontiguousarray(batch).reshape(-1, LANES), result.reshape(-1, LANES))
    return result


@kernel
def _exp(values: Floats, result: Floats) -> None:
    """exp(x) = 2ⁿ exp(x − n log 2), with n the nearest whole number."""
    for row in range(len(values)):
        x = load(values, row)
        rounded = x * (1 / math.log(2)) + _ROUNDER
        whole = rounded - _ROUNDER
        x = x - whole * _LOG_2[0] - whole * _LOG_2[1]
        even = odd = zero(values)  # two sums, so that neither waits long for its last step
        for k in range(0, len(_TAYLOR), 2):
            odd, even = odd * (x * x) + _TAYLOR[k], even * (x * x) + _TAYLOR[k + 1]
        store(result, row, (even + x * odd) * as_exponent(rounded))
