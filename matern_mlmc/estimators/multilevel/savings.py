"""A safeguard that keeps a multilevel run from paying for a level that it turns out not to need.

It follows the convention of `core.safeguards`, and stands here because it needs a `Telescope`.
"""

import numpy as np

from matern_mlmc.estimators.core.costs import cost_to
from matern_mlmc.estimators.core.estimator import BIAS_SHARE
from matern_mlmc.estimators.core.loop import Targets
from matern_mlmc.estimators.core.sums import Cost
from matern_mlmc.estimators.multilevel.telescope import Ladder, Telescope
from matern_mlmc.support.arrays import Floats

_SMALL = 1 / 256  # of a new level's cost: samples this cheap are doubled on the chance


def sharpen_the_bias(
    samples: Targets, total: Telescope, ladder: Ladder, goal: Floats, cost: Cost
) -> Targets:
    """Sample the finest corrections first, if their noise may be what calls for this `ladder`."""
    runner, new = total.runner, ladder.differences[-1]
    least = cost_to(runner, {new: total.bias_samples(goal, ladder)[new]}, cost)
    allowed = total.tolerance.bias_share(BIAS_SHARE) * goal
    fits = total.bias <= allowed
    in_question = np.where(fits & ~fits.all(), np.inf, goal)
    # The finest correction says most, and is measured to half the usual noise.
    needed, sharper = (total.bias_samples(in_question / x) for x in (1, 2))
    needed |= {term: sharper[term] for term in total.ladder.differences[-1:]}
    wanted: Targets = {
        term: 2 * runner.samples(term)
        for term, count in needed.items()
        if count > runner.samples(term) or runner.samples(term) * cost(term) < _SMALL * least
    }
    noisy = total.bias - 2 * total.bias_error <= allowed
    cheaper = sum(count * cost(term) for term, count in wanted.items()) < least
    return wanted if wanted and noisy.all() and cheaper else samples
