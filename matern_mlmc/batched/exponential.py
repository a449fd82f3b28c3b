"""The exponential of a batch. Without AVX-512, NumPy's is not vectorised and is far slower."""

import math

import numpy as np

from matern_mlmc.batched.lanes import LANES, as_exponent, empty, kernel, load, store, zero
from matern_mlmc.support.arrays import Floats

_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it rounds, and leaves a biased exponent in the low bits
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10  # split so that n × the first part is exact
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_LARGEST = 700


def exp(batch: Floats) -> Floats:
    """Return exp(batch), accurate to a unit or two in the last place."""
    if np.ndim(batch) != 3 or not -_LARGEST < batch.min() <= batch.max() < _LARGEST:
        return np.exp(batch)
    result = empty(*batch.shape)
    _exp(np.ascontiguousarray(batch).reshape(-1, LANES), result.reshape(-1, LANES))
    return result


@kernel
def _exp(values: Floats, result: Floats) -> None:
    """Compute exp(x) as 2ⁿ exp(x − n log 2), with n the integer nearest to x / log 2."""
    for row in range(len(values)):
        x = load(values, row)
        rounded = x * (1 / math.log(2)) + _ROUNDER
        whole = rounded - _ROUNDER
        x = x - whole * _LOG_2[0] - whole * _LOG_2[1]
        even = odd = zero(values)  # two sums, so that neither waits long for its last step
        for k in range(0, len(_TAYLOR), 2):
            odd, even = odd * (x * x) + _TAYLOR[k], even * (x * x) + _TAYLOR[k + 1]
        store(result, row, (even + x * odd) * as_exponent(rounded))
