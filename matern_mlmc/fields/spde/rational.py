"""A fractional power of the SPDE's operator as a short sum of inverses.

    λ^(−f) ≈ Σ cⱼ / (λ + sⱼ)   for 0 < f < 1 and 1 ≤ λ ≤ Λ, the mesh's largest eigenvalue.

Each term costs a solve. Elements of degree p are themselves wrong by about (λ/Λ)^p in the mode λ,
and the sum is held to a fiftieth of that, which takes far fewer terms than a uniform error would.
So its error falls with the level, as part of the bias that the estimators measure.
"""

import math

import numpy as np
from scipy.optimize import least_squares

from matern_mlmc.errors import InputError
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats

_SHARE = 0.02  # the sum's error is held to this share of the discretisation's
_FINEST = 1e-7  # no relative error below this is sought
_MAX_TERMS = 30


def tolerance(eigenvalues: Floats, largest: float, smoothness: float, degree: int) -> Floats:
    """Return the relative error that is allowed at each eigenvalue.

    No mode need be more accurate than the variance, of which the mesh misses a share Λ^(−ν).
    """
    error = np.maximum((eigenvalues / largest) ** degree, largest ** -min(smoothness, degree))
    return np.maximum(_SHARE * error, _FINEST)


def partial_fractions(
    power: float, largest: float, smoothness: float, degree: int
) -> tuple[Floats, Floats]:
    """Return the weights c and shifts s > 0 of the shortest sum found that meets the tolerance."""
    largest = 2.0 ** math.ceil(math.log2(max(largest, 4)))
    parameters = power, largest, smoothness, degree
    entry = cache.cached_arrays("rational", cache.digest(*parameters), lambda: _search(*parameters))
    return entry["weights"], entry["shifts"]


def _search(power: float, largest: float, smoothness: float, degree: int) -> cache.Entry:
    eigenvalues = np.geomspace(1, largest, 60 + 6 * round(math.log2(largest)))
    scales = 1 / tolerance(eigenvalues, largest, smoothness, degree)

    def fit(log_shifts: Floats) -> tuple[Floats, Floats]:
        """Return the least-squares weights for these shifts, and the scaled errors."""
        terms = (scales * eigenvalues**power)[:, None] / (eigenvalues[:, None] + np.exp(log_shifts))
        norms = np.linalg.norm(terms, axis=0)
        weights = np.linalg.lstsq(terms / norms, scales)[0] / norms
        return weights, terms @ weights - scales

    top = math.log(largest)
    for count in range(1, _MAX_TERMS + 1):
        start = np.linspace(-2, top, 2 * count + 1)[1::2]
        best = least_squares(lambda x: fit(x)[1], start, bounds=(-12, top + 12), max_nfev=40).x
        weights, errors = fit(best)
        if np.abs(errors).max() <= 1:
            return {"weights": weights, "shifts": np.exp(best)}
    raise InputError("the correlation length is too many times the smallest cell's size")
