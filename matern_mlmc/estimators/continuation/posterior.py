"""A telescoping sum with the Bayesian variances of Collier, Haji-Ali, Nobile, von Schwerin and
Tempone, "A continuation multilevel Monte Carlo algorithm"."""

import numpy as np

from matern_mlmc.estimators.multilevel.telescope import Telescope, span
from matern_mlmc.support.arrays import Floats

_MEAN_SAMPLES = 0.1  # κ0: the model of the mean counts for this many samples
_VARIANCE_SAMPLES = 16  # and that of the variance for this many, 2 κ1 λ, whatever the unit
_FITTED = 3  # the finest differences


class Posterior(Telescope):
    """The prior of a difference between sizes H and h has the mean Q_W (H^α − h^α) and the variance
    Q_S (H^(β/2) − h^(β/2))². Its posterior's mode stands for the sample variance."""

    def _pair_variances(self) -> Floats:
        if not self.pairs:
            return np.empty(0)
        moments = [self.moments(term) for term in self.pairs]
        counts = np.array([[each.count] for each in moments])
        squares = (counts - 1) * np.array([each.variance for each in moments])
        sizes = 2.0 ** (self.ladder.finest - np.array([*map(span, self.pairs)]))[..., None]

        expected = self.bias_at(self.ladder.finest) * -np.diff(sizes**self.alpha, axis=1)[:, 0]
        shapes = np.diff(sizes ** (np.maximum(self.beta, 0.1) / 2), axis=1)[:, 0] ** 2
        # Q_S for each is fitted to it and those just below, since coarse levels follow no model.
        windows = np.tri(len(counts)) - np.tri(len(counts), k=-_FITTED)
        prior = shapes * (windows @ (squares / shapes)) / (windows @ (counts - 1))
        surprise = (np.abs([each.mean for each in moments]) - expected) ** 2
        surprise *= _MEAN_SAMPLES * counts / (_MEAN_SAMPLES + counts)
        return (_VARIANCE_SAMPLES * prior + squares + surprise) / (_VARIANCE_SAMPLES + counts - 1)
