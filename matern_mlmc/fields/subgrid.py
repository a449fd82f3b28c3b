"""The subgrid closure: a factor on the conductivity for what a level does not resolve.

To first order in the variance, a wave of Z with the wavevector k and the variance v multiplies a
medium's effective conductivity by the tensor

    1 + v (1/2 − k kᵀ / |k|²),

in coordinates in which the conductivity is isotropic. Over an isotropic field's waves this gives
the known 1 + σ² (1/2 − 1/d). A level has only a part of each wave's variance, and its scheme
responds to that in a way of its own, which is known exactly on a periodic mesh. The closure is the
exponential of the difference, summed over all waves. It tends to 1 as the cells shrink, so the
levels keep their limit, and their bias is still measured from samples.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from matern_mlmc.fields.waves import evenly
from matern_mlmc.support.arrays import Floats

_THIN = 0.25  # a domain is thin where its chord is below this share of the longest
_LARGEST = 4.0  # of a factor's logarithm, so that a solver takes even the coarsest level with ease
_LAGS = np.append(0, np.geomspace(1e-4, 1, 40))  # across a thin domain, as shares of its depth
_TABULATED = 17  # variances, between which the factors are interpolated if there are more


@dataclass(frozen=True)
class Resolved:
    """A field's waves, and what a level makes of them.

    Attributes:
        vectors, shares: the wavevectors, and the share of the field's variance that each has.
        kept: the part of each wave's variance that the level's nodes have.
        in_cells: the part of it that the mean over a cell has.
        effect: `effect_of` for the level's scheme. Its wavevectors are in isotropic coordinates.
    """

    vectors: Floats
    shares: Floats
    kept: Floats
    in_cells: Floats
    effect: Callable[[Floats, Floats], Floats]


def effect_of(vectors: Floats, variances: Floats) -> Floats:
    """Return the tensor that some waves add to the logarithm of the effective conductivity."""
    diverted = vectors.T * (variances / np.maximum(np.vecdot(vectors, vectors), 1e-300)) @ vectors
    return variances.sum() / 2 * np.eye(len(diverted)) - diverted


def conductivities(waves: Resolved, factors: Floats, chords: Floats, variances: Floats) -> Floats:
    """Return the anisotropy with its closure, as a tensor for each of these variances of Z.

    Args:
        factors: the anisotropy, a factor for each axis.
        chords: the domain's principal directions as rows, each as long as the domain is there.
    """
    table = np.unique(variances)
    table = table if len(table) <= _TABULATED else np.linspace(table[0], table[-1], _TABULATED)
    roots, depths = np.sqrt(factors), np.linalg.norm(chords, axis=1)
    vectors, second = waves.vectors * roots, np.zeros((len(roots), len(roots)))
    for axis, chord in enumerate(chords[depths < _THIN * depths.max(initial=0)]):
        # The flow cannot go round the field's mean over the depth, which has this part of a wave.
        chances = np.sinc(waves.vectors @ chord / (2 * np.pi)) ** 2
        across = chord * roots / np.linalg.norm(chord * roots)
        level = vectors - np.outer(vectors @ across, across)
        if (lost := waves.shares * chances * np.abs(1 - waves.in_cells)).any():
            blocking = (effect_of(level, lost) - effect_of(vectors, lost)) / lost.sum()
            second += _second_order(waves, chord) * blocking
        vectors = np.where(evenly(len(level), 1, skip=3 + axis) < chances[:, None], level, vectors)
    missing = effect_of(vectors, waves.shares) - waves.effect(vectors, waves.shares * waves.kept)
    values, ways = np.linalg.eigh(table[:, None, None] * (missing + table[:, None, None] * second))
    tensors = ways * np.exp(values.clip(-_LARGEST, _LARGEST))[:, None] @ ways.mT
    entries = (tensors * np.outer(roots, roots)).reshape(len(table), -1).T
    return np.stack([np.interp(variances, table, x) for x in entries], 1).reshape(
        -1, *missing.shape
    )


def _second_order(waves: Resolved, chord: Floats) -> float:
    """Return what a level lacks of the σ⁴ term of Var log(the depth's mean of exp(Z)).

    exp(Z) has the covariance exp(C) − 1, so short waves of Z make long ones of the conductivity. In
    a thin domain that is most of a level's bias at second order.
    """
    middles = (_LAGS[1:] + _LAGS[:-1]) / 2
    weights = 2 * (1 - middles) * np.diff(_LAGS)
    both = np.array([waves.shares, waves.shares * waves.in_cells])
    covariances = both @ np.cos(np.outer(waves.vectors @ chord, middles))
    true, resolved = (covariances**2 @ weights - (covariances @ weights) ** 2) / 2
    return float(true - resolved)
