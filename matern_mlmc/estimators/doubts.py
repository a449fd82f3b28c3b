"""Signs that an error estimate cannot be relied on."""

from collections.abc import Iterator

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.estimators.telescope import Telescope
from matern_mlmc.runtime.blocks import Term

_MATTERS = 0.1  # the share of the squared tolerance from which a term's variance must be well known
_SAMPLES_A_KURTOSIS = 10  # then it is known to about 30%
_UNVARYING_SAMPLES = 512
_HIGH_KURTOSIS = 100


def wanted_samples(telescope: Telescope, tolerance: Floats) -> dict[Term, float]:
    """The terms that need more samples before the error estimate can be believed, and how many."""
    runner = telescope.runner
    wanted = telescope.bias_samples(telescope.finest, tolerance)
    for term, shares in zip(telescope.terms, telescope.shares, strict=True):
        kurtoses = runner.tallies[term].total.kurtosis[shares > _MATTERS * tolerance**2]
        needed = _SAMPLES_A_KURTOSIS * np.nanmax(kurtoses, initial=0)
        wanted[term] = max(wanted.get(term, 0), needed)
    if (telescope.standard_error == 0).any() and not runner.hints.deterministic:
        wanted[telescope.terms[0]] = max(wanted[telescope.terms[0]], _UNVARYING_SAMPLES)
    return {term: count for term, count in wanted.items() if count > runner.samples(term)}


def warnings(telescope: Telescope) -> Iterator[str]:
    runner, finest = telescope.runner, telescope.finest
    if len(telescope.trends) and finest - telescope.first == 1:
        yield "With only two levels the rate of convergence is assumed, so the bias is uncertain."
    if finest < runner.hints.trusted_level:
        yield (
            f"The bias may be far understated: its estimate needs level "
            f"{runner.hints.trusted_level} to resolve the problem, and the finest is {finest}."
        )
    for q, name in enumerate(runner.quantity_names):
        if telescope.standard_error[q] == 0 and not runner.hints.deterministic:
            samples = runner.samples(telescope.terms[0])
            yield f"{name!r} did not vary in {samples:,} samples; a rare event would go unseen."
        above_rounding = telescope.rmse[q] > 1e-9 * abs(telescope.mean[q])
        if not above_rounding:
            continue
        if telescope.bias[q] > 0.01 * telescope.rmse[q] and not telescope.trends[q].converging:
            yield f"{name!r} barely converges with the level, if at all, so its bias is unreliable."
        for term, shares in zip(telescope.terms, telescope.shares, strict=True):
            total = runner.tallies[term].total
            uncertain = total.kurtosis[q] > max(_HIGH_KURTOSIS, total.count / 100)
            if uncertain and shares[q] > _MATTERS * telescope.rmse[q] ** 2:
                yield (
                    f"{name!r} has a kurtosis of {total.kurtosis[q]:.0f} on {term}: rare samples "
                    "dominate its variance, so its standard error is uncertain."
                )


def truncation(telescope: Telescope, tolerance: Floats) -> Iterator[str]:
    share = telescope.runner.hints.truncation((telescope.finest,))
    effects = share * np.abs(telescope.mean)
    for q in np.flatnonzero(effects > np.where(np.isfinite(tolerance), tolerance, telescope.rmse)):
        yield (
            f"The field's truncation may change {telescope.runner.quantity_names[q]!r} by about "
            f"{effects[q]:.1g}, more than its tolerance, and is not in its error. Keep more terms."
        )
