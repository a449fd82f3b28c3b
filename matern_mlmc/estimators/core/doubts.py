"""Signs that an error estimate cannot be relied on."""

from collections.abc import Iterator

import numpy as np

from matern_mlmc.estimators.core.sums import Sum, Targets
from matern_mlmc.estimators.statistics.kinds import Distribution, Probability, Quantile
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.sampling.schemes import Shifted
from matern_mlmc.support.arrays import Floats

_MATTERS = 0.1  # the share of the variance allowed from which a term's must be well known
SAMPLES_A_KURTOSIS = 10  # then it is known to about 30%
_UNVARYING_SAMPLES = 512
_POINTS_AN_EXCESS, _POINTS_FOR_A_TAIL = 100, 4096  # for a unit of excess kurtosis, and at most
_HIGH_KURTOSIS, _HIGH_FOR_POINTS = 100, 30
_HITS = 5  # beyond a threshold, for a difference to show how the mesh moves a tail


def fewest_samples(total: Sum) -> float:
    """On the coarsest level: for the statistics, and to believe that a quantity does not vary."""
    unvarying = (total.standard_error == 0).any() and not total.runner.hints.deterministic
    needs = (each._fewest_samples for each in total.tolerance.statistics.values())
    return max([_UNVARYING_SAMPLES * unvarying, *needs])


def _rarities(total: Sum) -> Floats:
    """For a statistic of a threshold, about one over the share of samples beyond it. Else 0."""
    kinds = (total.tolerance.statistics.get(name) for name in total.names)
    steps = [isinstance(kind, Probability | Quantile | Distribution) for kind in kinds]
    return np.nan_to_num(total.moments(total.terms[0]).kurtosis) * steps


def _first_differences(total: Sum) -> list[Term]:
    """About two in each direction."""
    terms = total.terms if len(total.terms) > 1 else total.tallies
    pairs = sorted((term for term in terms if len(term.indices) == 2), key=total.runner.work)
    return pairs[: 2 * len(total.finest)]


def wanted_samples(total: Sum, tolerance: Floats) -> Targets:
    """The terms that need more samples before the error estimate can be believed, and how many."""
    runner, wanted = total.runner, total.bias_samples(tolerance)
    for term, shares in zip(total.terms, total.shares, strict=True):
        kurtoses = total.moments(term).kurtosis[shares > _MATTERS * (tolerance / total.reach) ** 2]
        needed = SAMPLES_A_KURTOSIS * (kurtosis := np.nanmax(kurtoses, initial=0))
        if isinstance(runner.scheme, Shifted) and term == total.terms[0]:
            # Its error is nearly all from the tail, which a few points may miss in every copy.
            needed = max(needed, min(_POINTS_AN_EXCESS * (kurtosis - 3), _POINTS_FOR_A_TAIL))
        wanted[term] = max(wanted.get(term, 0), needed)
    wanted[total.terms[0]] = max(wanted[total.terms[0]], fewest_samples(total))
    for_tails = _HITS * _rarities(total).max()
    for term in _first_differences(total):  # the trend can speak for finer ones
        wanted[term] = max(wanted.get(term, 0), for_tails)
    return {term: count for term, count in wanted.items() if count > runner.samples(term)}


def warnings(total: Sum, tolerance: Floats) -> Iterator[str]:
    hints, names = total.runner.hints, total.names
    yield from total.doubts()
    if min(total.finest) < hints.trusted_level:
        yield (
            f"The bias may be far understated: its estimate needs level {hints.trusted_level} to "
            f"resolve the problem, and the finest is {min(total.finest):g}."
        )
    for q in np.flatnonzero((total.standard_error == 0) & (not hints.deterministic)):
        samples = total.moments(total.terms[0]).count
        yield f"{names[q]!r} did not vary in {samples:,} samples; a rare event would go unseen."
    for column, name in enumerate(names):
        is_chance = isinstance(total.tolerance.statistics.get(name), Probability)
        if is_chance and (first := total.moments(total.terms[0])).kurtosis[column] == 0:
            yield (
                f"The event of {name!r} came out the same in all {first.count:,} coarsest samples. "
                "To resolve it, give it a tolerance of its own."
            )
    rarities = dict(zip(names, _rarities(total), strict=True))
    coupled = max((total.moments(x).count for x in _first_differences(total)), default=np.inf)
    for name, statistic in total.tolerance.statistics.items():
        few = total.moments(total.terms[0]).count < statistic._fewest_samples / 2
        if few or (statistic._columns == 1 and coupled < rarities[name]):
            yield (
                f"{name!r} lies too far in the tail for these samples, so it and its error are "
                "unreliable. Give it a tolerance of its own."
            )
    yield from _heavy_tails(total)
    effects = hints.truncation(total.finest) * np.abs(total.mean)
    for q in np.flatnonzero(effects > np.where(np.isfinite(tolerance), tolerance, total.rmse)):
        yield (
            f"The field's truncation may change {names[q]!r} by about {effects[q]:.1g}, more than "
            "its tolerance, and is not in its error. Keep more terms."
        )


def _heavy_tails(total: Sum) -> Iterator[str]:
    names = total.names
    # A statistic's kurtosis is high by its nature, and matters once its variance is in doubt.
    slack = np.array([10 if name in total.tolerance.statistics else 1 for name in names])
    is_number = np.array([names.count(name) == 1 for name in names])  # a curve's tails are rare
    above_rounding = total.rmse > 1e-9 * np.abs(total.mean)
    counts = np.array([[total.moments(term).count] for term in total.terms])
    seen = np.nan_to_num([total.moments(term).kurtosis for term in total.terms])
    # A fine level's few samples cannot show a kurtosis that the coarser differences have.
    kurtoses = np.concatenate([seen[:1], np.maximum.accumulate(seen[1:])])
    uncertain = kurtoses > np.maximum(_HIGH_KURTOSIS, slack * counts / 100)
    if isinstance(total.runner.scheme, Shifted):  # it takes too few samples to show any tail
        kurtoses = np.where(slack == 1, np.maximum(kurtoses, seen[0]), kurtoses)
        uncertain |= (slack == 1) & (kurtoses > np.maximum(_HIGH_FOR_POINTS, counts / 10))
    matters = (total.shares * uncertain).sum(axis=0) > _MATTERS * total.rmse**2
    for q in np.flatnonzero(matters & above_rounding & is_number):
        worst = int(np.argmax(seen[:, q] >= (kurtoses * uncertain)[:, q].max()))
        yield (
            f"{names[q]!r} has a kurtosis of {seen[worst, q]:.0f} on {total.terms[worst]}: rare "
            "samples dominate its variance, so its standard error is uncertain. A tighter "
            "tolerance would show more of them."
        )
