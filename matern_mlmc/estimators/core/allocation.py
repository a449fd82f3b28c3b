"""The numbers of samples that meet a variance at the least work."""

from collections.abc import Callable

import numpy as np

from matern_mlmc.support.arrays import Floats


def allocate(variances: Floats, work: Floats, budgets: Floats, least: Floats) -> Floats:
    """Return the samples N ≥ `least` of each term, with Σ V / N ≤ budget for every quantity.

    `variances` has shape (terms, quantities). For one quantity the result is optimal:
    N ∝ √(V / work) wherever that exceeds `least`. Several are served in turn, the hardest first.
    """
    samples = np.array(least, dtype=float)
    steering = np.flatnonzero(variances.any(axis=0) & np.isfinite(budgets))
    demands = np.sqrt(variances[:, steering].T * work).sum(axis=1) / np.sqrt(budgets[steering])
    for quantity in steering[np.argsort(-demands)]:
        samples = _raise_to(variances[:, quantity] / budgets[quantity], work, samples)
    return samples


def _raise_to(variances: Floats, work: Floats, least: Floats) -> Floats:
    """Return the cheapest samples N ≥ `least` with Σ V / N ≤ 1."""
    if (variances / least).sum() <= 1:
        return least
    free = variances > 0
    while True:
        # Terms that already have more than their share leave more of the budget to the others.
        budget = 1 - (variances / least)[~free].sum()
        wanted = np.sqrt(variances / work) * np.sqrt(variances * work)[free].sum() / budget
        served = free & (wanted < least)
        if not served.any() or (served == free).all():
            return np.where(free, np.maximum(wanted, least), least)
        free &= ~served


def double(
    variances: Callable[[Floats], Floats], work: Floats, budgets: Floats, least: Floats
) -> Floats:
    """Return the numbers of points for quasi-Monte Carlo, which only ever double.

    This is Algorithm 1 of Kuo, Scheichl, Schwab, Sloan and Ullmann, "Multilevel quasi-Monte Carlo
    methods for lognormal diffusion problems": double the points of the term whose variance is
    largest for its cost. It is run ahead on `variances(samples)`, a forecast of the variances of
    the terms' means, so that all the terms that it will pick can be sampled at once.
    """
    samples = np.array(least, dtype=float)
    for _ in range(64 * len(samples)):
        shares = variances(samples) / budgets
        over = shares.sum(axis=0) > 1
        if not over.any():
            break
        samples[np.argmax(shares[:, over].sum(axis=1) / (samples * work))] *= 2
    return samples
