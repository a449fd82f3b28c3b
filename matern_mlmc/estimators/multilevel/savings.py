"""Safeguards that keep a multilevel run from paying for a level that it turns out not to need.

As in `core.safeguards`, each function takes the samples that the plain algorithm would draw next,
and returns those to draw in their place.
"""

import numpy as np

from matern_mlmc.estimators.core.costs import cost_to, entry_cost
from matern_mlmc.estimators.core.estimator import BIAS_SHARE
from matern_mlmc.estimators.core.loop import Targets
from matern_mlmc.estimators.core.sums import Cost
from matern_mlmc.estimators.multilevel.telescope import Ladder, Telescope
from matern_mlmc.support.arrays import Floats

_SMALL = 1 / 256  # of a new level's cost: samples this cheap are doubled on the chance
_LOOK_FIRST = 0.25  # of the cost of new meshes: a step that is cheaper is taken before them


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


def look_before_meshing(
    samples: Targets, total: Telescope, ladder: Ladder, goal: Floats, cost: Cost
) -> Targets:
    """Take a cheap step on the present meshes first, after which new sizes are chosen better."""
    meshing = sum(entry_cost(total.runner, term, cost) for term in ladder.differences)
    noise = total.reach * total.standard_error / 2
    if meshing and (noise > total.final_goal / 2).any():
        step = total.targets(total.ladder, noise.clip(goal / 2), cost, bias=np.zeros_like(goal))
        if 0 < cost_to(total.runner, step, cost) < _LOOK_FIRST * meshing:
            return step
    return samples
