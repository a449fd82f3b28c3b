"""Fast component-by-component construction of lattices that are good for each 2^m up to n points.

The criterion is the shift-averaged squared worst-case error in the unanchored Sobolev space,

    e²(z) = Σ_u γ_u (1/n) Σ_k Π_{j∈u} B₂({k z_j / n}),   B₂(x) = x² − x + 1/6.

The odd numbers modulo 2^m are ±5^i, so the errors of all candidates for a component are cyclic
correlations, which an FFT gives. The methods are those of Nuyens and Cools, and of Cools, Kuo and
Nuyens for the embedded rules.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from matern_mlmc.support.arrays import Floats, Ints

_SMALLEST_RULE = 4  # the exponent of the fewest points that the lattice should be good for
_ORDERS = 6
_RATE = 0.6  # λ: weights from a decay aim at an error of n^(−1/2λ)


def bernoulli(x: Floats) -> Floats:
    return x * (x - 1) + 1 / 6


def pod_weights(amplitudes: Floats) -> tuple[Floats, Floats]:
    """Return the product and the order factors of the POD weights for the amplitudes bⱼ.

    The weights are γ_u = (|u|! Π bⱼ / √ρ)^(2/(1+λ)), with ρ = 2ζ(2λ) / (2π²)^λ.
    """
    power, rho = 2 / (1 + _RATE), 2 * special.zeta(2 * _RATE) / (2 * math.pi**2) ** _RATE
    return (amplitudes / math.sqrt(rho)) ** power, special.factorial(range(1, _ORDERS + 1)) ** power


def component_by_component(
    weights: Floats, order_weights: Sequence[float] | None, points: int, *, embedded: bool = True
) -> Ints:
    """Return a lattice's generating vector, chosen one component at a time.

    Each component minimises the worst ratio, over the rules, of its error to the best one's.
    """
    exponent, k = points.bit_length() - 1, np.arange(points)
    candidates = np.ones(max(points // 4, 1), np.int64)
    for i in range(1, len(candidates)):
        candidates[i] = candidates[i - 1] * 5 % points
    smallest = min(_SMALLEST_RULE, exponent) if embedded else exponent
    # For each point: the sums over sets of each size of Π γⱼ B₂, or for product weights over all.
    sums = np.zeros((1 + len(order_weights or ()), points))
    sums[0] = 1.0
    so_far = np.zeros(points)
    result: list[int] = []
    for weight in weights:
        factor = weight * (
            sums[0] if order_weights is None else np.array(order_weights) @ sums[:-1]
        )
        errors = _errors(factor, so_far, candidates)[smallest:]
        ratios = (errors / np.maximum(errors.min(axis=1, keepdims=True), 1e-300)).max(axis=0)
        result.append(candidates[np.argmax(ratios <= ratios.min() * (1 + 1e-9))] if result else 1)
        kernel = bernoulli(k * result[-1] % points / points)
        so_far += factor * kernel
        if order_weights is None:
            sums[0] *= 1 + weight * kernel
        else:
            sums[1:] += weight * kernel * sums[:-1]
    return np.array(result, np.int64)


def _errors(factor: Floats, so_far: Floats, candidates: Ints) -> Floats:
    """Return 2^m e² for each rule of 2^m points (rows) and each candidate (columns)."""
    points = len(factor)
    rows = [np.full(len(candidates), so_far[0] + factor[0] / 6)]
    for exponent in range(1, points.bit_length()):
        # The points that this rule adds are the odd multiples of 1/size; k and −k count alike.
        size = 1 << exponent
        cycle = candidates[: max(size // 4, 1)] % size
        spectrum = np.fft.rfft(factor[cycle * (points // size)]).conj()
        new = np.fft.irfft(spectrum * np.fft.rfft(bernoulli(cycle / size)), len(cycle))
        new = (new + so_far[cycle * (points // size)].sum()) * min(size // 2, 2)
        rows.append(rows[-1] + np.tile(new, len(candidates) // len(cycle)))
    return np.array(rows)
