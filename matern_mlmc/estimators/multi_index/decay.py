"""How mixed differences decay, and what that says of the indices that have not been sampled."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from matern_mlmc.estimators.core import safeguards
from matern_mlmc.estimators.core.rates import RATE_ASSUMED, Trend, uncoupled
from matern_mlmc.estimators.multi_index.index_sets import below, moved
from matern_mlmc.runtime.moments import Moments
from matern_mlmc.sampling.model import Index
from matern_mlmc.support.arrays import Floats, Mask

_SLOWEST_MIXED = 0.25  # of the rate along the axis
_SCATTER = 0.1  # the variance of log2 of a ratio of variances, however many samples there are


class Decay:
    """The sizes and variances of all mixed differences, extrapolated from the sampled ones.

    Arrays end in an axis of quantities.

    An index is predicted from its parents. Each direction has its own rates, and lower ones away
    from its axis, since a rough field's errors are no products over the directions.

    Args:
        gains: the variances of the means, over those of independent samples.
        order: the most that α can be.
        optimistic: takes the fastest rates that the samples allow.

    Attributes:
        alpha, beta: along each axis.
        complete: whether every direction has a difference.
    """

    def __init__(
        self,
        known: Mapping[Index, Moments],
        gains: Mapping[Index, Floats],
        order: float | None,
        *,
        optimistic: bool = False,
    ) -> None:
        self._known, self._gains, origin = known, gains, min(known)
        top, quantities = np.max([*known], axis=0), len(known[origin].mean)
        self.complete = bool(top.all())
        self.alpha, self.beta = np.ones((2, len(origin), quantities))
        for i, q in np.argwhere(np.outer(top, np.ones(quantities))).tolist():
            line = [moved(origin, i, level) for level in range(1, top[i] + 1)]
            own = np.array([gains[index][q] if gains else 1.0 for index in line])
            trend = Trend.fit([known[index] for index in line], q, order, own)
            self.alpha[i, q] = trend.fastest_alpha if optimistic else trend.alpha
            self.beta[i, q] = trend.beta
            last = known[line[-1]]
            self.alpha[i, q] = safeguards.follow_the_spread(
                self.alpha[i, q], trend.beta, last.mean[q], last.variance[q]
            )
        self._rates = np.stack([self.alpha, self.beta], axis=1)  # on an axis
        self._mixed_rates = (
            self._rates
            if optimistic
            else safeguards.slower_off_the_axes(self._rates, self._slowing())
        )

        # Each index's size of the mean, variance, and size that its children are predicted from.
        self._top = top + 1
        self._table = np.zeros((*(top + 2), 3, quantities))
        for index in below(tuple(self._top.tolist())):
            self._table[index] = self._row(index)

    def _slowing(self) -> Floats:
        """Return the variances' rate away from the axes, as a share of their rate along them."""
        seen, expected = np.zeros((2, self.beta.shape[1]))
        for index, own in self._known.items():
            for i in np.flatnonzero(np.greater(index, 1) & (np.count_nonzero(index) > 1)).tolist():
                parent = self._known[moved(index, i, -1)]
                used = (own.variance > 0) & (parent.variance > 0)
                weight = used / (_SCATTER + 16 / own.count + 16 / parent.count)
                ratio = np.divide(parent.variance, own.variance, out=used + 1.0, where=used)
                seen, expected = seen + weight * np.log2(ratio), expected + weight * self.beta[i]
        return np.clip((seen + 0.5) / (expected + 1), _SLOWEST_MIXED, 1)

    def _row(self, index: Index) -> Floats:
        own = self._known.get(index)
        # A first difference is no trend's, since its parent is no difference in that direction.
        ways = [i for i, level in enumerate(index) if level > 1]
        if not ways and own is None and sum(index) > 1:
            ways = [i for i, level in enumerate(index) if level]
        rates = self._rates if np.count_nonzero(index) == 1 else self._mixed_rates
        rows = [self._table[moved(index, i, -1)] * 2.0 ** -rates[i, [0, 1, 0]] for i in ways]
        predicted = sum(rows, 0 * self._table[index]) / max(len(rows), 1)
        if own is None:
            return predicted[[2, 1, 2]]
        variance = safeguards.borrow_variance(own.variance, predicted[1], own.count)
        error = np.sqrt(variance * self._gains.get(index, 1.0) / own.count)
        size = np.hypot(own.mean, error)
        if ways:
            size = safeguards.lean_on_prediction(size, np.abs(own.mean), error, predicted[0])
        return np.array([size, variance, safeguards.doubt_a_small_mean(size, predicted[0])])

    def at(self, indices: Collection[Index]) -> Floats:
        """Return the sizes of the means and the variances, as an array (2, indices, quantities)."""
        places = np.array([*indices], int).reshape(-1, len(self._top))
        nearest, on_axis = np.minimum(places, self._top), np.count_nonzero(places, axis=1) == 1
        rates = np.where(on_axis[:, None, None, None], self._rates, self._mixed_rates)
        falls = ((places - nearest)[:, :, None, None] * rates).sum(axis=1)
        return (self._table[tuple(nearest.T)][:, :2] * 2.0**-falls).swapaxes(0, 1)

    def outside(self, members: Collection[Index]) -> Floats:
        """Return the bias of a set: the sum of the sizes of the means of all other indices."""
        places = np.indices(self._table.shape[:-2]).reshape(len(self._top), -1).T
        on_axis = np.count_nonzero(places, axis=1)[:, None, None] == 1
        tails = 1 / (1 - 2.0 ** -np.where(on_axis, self.alpha, self._mixed_rates[:, 0]))
        sizes = self._table[..., 0, :].reshape(len(places), -1)
        whole = sizes * np.where((places == self._top)[..., None], tails, 1).prod(axis=1)
        inner = [index for index in members if any(index)]
        return np.maximum(whole[1:].sum(axis=0) - self.at(inner)[0].sum(axis=0), 0)

    def uncoupled(self, names: Sequence[str], trusted_level: int) -> Iterator[str]:
        """Yield a warning for each quantity whose variance does not fall along some axis."""
        origin = min(self._known)
        for i, top in enumerate(self._top.tolist()):
            line = [self._known[moved(origin, i, level)] for level in range(1, top)]
            yield from uncoupled(line, trusted_level, self._known[origin], names)

    def doubts(self, names: Sequence[str], matters: Mask) -> Iterator[str]:
        if min(self._top) == 2:
            yield RATE_ASSUMED
        for q in np.flatnonzero(matters & (self.alpha < safeguards.SLOW).any(axis=0)).tolist():
            yield (
                f"{names[q]!r} barely converges in some direction, if at all, so its error is "
                "unreliable."
            )


def tail_factor(alpha: Floats) -> Floats:
    """Return the sum of all later differences over the last one, at first order at best."""
    return 1 / np.expm1(math.log(2) * np.minimum(alpha.min(axis=0), 1.0))
