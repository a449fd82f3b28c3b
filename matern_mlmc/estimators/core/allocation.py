"""The numbers of samples that meet a variance at the least work."""

import numpy as np

from matern_mlmc.support.arrays import Floats


def allocate(variances: Floats, work: Floats, budgets: Floats, least: Floats) -> Floats:
    """Samples N ≥ `least` for each term, such that Σ V / N ≤ budget for every quantity.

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
    """The cheapest N ≥ `least` with Σ V / N ≤ 1."""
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
