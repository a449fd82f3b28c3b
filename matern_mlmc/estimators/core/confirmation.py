"""The samples that a run takes before it believes that its error is within the tolerance."""

from collections import defaultdict

import numpy as np

from matern_mlmc.estimators.core import safeguards
from matern_mlmc.estimators.core.loop import Targets
from matern_mlmc.estimators.core.sums import Sum
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.sampling.schemes import Shifted
from matern_mlmc.support.arrays import Floats

MATTERS = 0.1  # the share of the allowed variance from which a term's own must be well known


def wanted_samples(total: Sum) -> Targets:
    """Return the terms that have too few samples, and the number that each should have."""
    wanted = defaultdict(float, total.bias_samples(total.allowed))
    for term, shares in zip(total.terms, total.shares, strict=True):
        matters = shares > MATTERS * (total.allowed / total.reach) ** 2
        kurtosis = np.nanmax(total.moments(term).kurtosis[matters], initial=0)
        wanted[term] = safeguards.samples_to_know_the_variance(wanted[term], kurtosis)
        if term == total.terms[0]:
            wanted[term] = max(wanted[term], fewest_samples(total))
            if isinstance(total.runner.scheme, Shifted):
                wanted[term] = safeguards.points_to_reach_the_tail(wanted[term], kurtosis)
    for term in first_corrections(total):  # the fitted rates can speak for finer ones
        wanted[term] = safeguards.samples_to_cross_a_threshold(wanted[term], rarities(total).max())
    return {term: count for term, count in wanted.items() if count > total.runner.samples(term)}


def fewest_samples(total: Sum) -> float:
    """Return the samples that the coarsest level needs, whatever the tolerance."""
    needs = [each.fewest_samples for each in total.tolerance.statistics.values()]
    constant = bool((total.standard_error == 0).any()) and not total.runner.hints.deterministic
    return safeguards.samples_to_believe_a_constant(max(needs, default=0), constant)


def rarities(total: Sum) -> Floats:
    """Return about one over the share of samples beyond each column's threshold, or else 0."""
    statistics = total.tolerance.statistics
    steps = [name in statistics and statistics[name].has_threshold for name in total.names]
    return np.nan_to_num(total.moments(total.terms[0]).kurtosis) * steps


def first_corrections(total: Sum) -> list[Term]:
    """Return the cheapest corrections, about two in each direction."""
    terms = total.terms if len(total.terms) > 1 else total.tallies
    pairs = sorted((term for term in terms if len(term.indices) == 2), key=total.runner.work)
    return pairs[: 2 * len(total.finest)]
