"""The optimiser of mesh sizes, against the paper's closed forms and a numerical minimiser."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

import matern_mlmc as mm

REACH = 1.959963984540054
CONSTANTS = {"bias_constant": 1.3, "variance_constant": 0.7, "coarse_variance": 0.2}
RATES = [(2, 4, 3), (2, 4, 4.5), (1, 2, 1), (1, 2, 2), (2, 1.5, 2)]


def best(rates, tolerance=1e-4, **options):
    named = dict(zip(["alpha", "beta", "gamma"], rates, strict=True))
    return mm.optimal_hierarchy(tolerance, **named, **CONSTANTS | options)


def work(sizes, rates, tolerance=1e-4):
    """Problem 2.1, with the samples eliminated."""
    alpha, beta, gamma = rates
    left = tolerance - 1.3 * sizes[-1] ** alpha
    variances = np.array([0.2, *0.7 * sizes[:-1] ** beta])
    return (REACH * np.sqrt(variances * sizes**-gamma).sum() / left) ** 2 if left > 0 else math.inf


@pytest.mark.parametrize("rates", RATES)
@pytest.mark.parametrize("bounds", [{}, {"max_size": 0.05}, {"min_size": 0.98}])
def test_no_numerical_minimiser_does_better(rates, bounds):
    if "min_size" in bounds:  # just under the size whose bias is the whole tolerance
        bounds = {"min_size": 0.98 * (1e-4 / 1.3) ** (1 / rates[0])}
    found = best(rates, levels=4, **bounds)
    sizes = np.array(found.sizes)
    assert bounds.get("min_size", 0) <= sizes[-1] < sizes[0] <= bounds.get("max_size", math.inf)
    assert found.work == pytest.approx(work(sizes, rates), rel=1e-9)
    box = [(math.log(bounds.get("min_size", 1e-9)), math.log(bounds.get("max_size", 1e3)))] * 4
    other = minimize(
        lambda x: np.log(work(np.exp(x), rates)),
        np.clip(np.log(sizes) - 0.2, *box[0]),
        bounds=box,
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-12, "maxfev": 5000},
    )
    assert 1 - 1e-7 < math.exp(other.fun) / found.work < 1.01


def test_theorem_2_1():
    found, theta = best((1, 2, 2), levels=5), 1 / (1 + 1 / 5)
    finest = (1 - theta) * 1e-4 / 1.3
    ratio = (finest * math.sqrt(0.7 / 0.2)) ** (1 / 5)
    assert found.splitting == pytest.approx(theta)
    assert found.sizes == pytest.approx(finest * ratio ** np.arange(-4, 1))
    samples = ratio ** (2 * np.arange(5)) * 0.2 * 5 * (REACH / (theta * 1e-4)) ** 2
    assert found.samples == pytest.approx(samples)


@pytest.mark.parametrize("rates", [(2, 4, 3), (2, 4, 4.5)])
def test_theorem_2_2(rates):
    (alpha, beta, gamma), last, level = rates, 3, np.arange(4)
    chi = beta / gamma
    whole, part = 1 - chi ** (last + 1), 1 - chi ** (level + 1)
    theta = 1 / (1 + gamma / (2 * alpha) * (1 - chi) / whole)
    power = (part - whole + last * part - level * whole) / whole
    sizes = ((1 - theta) * 1e-4 / 1.3) ** (part / whole / alpha)
    sizes *= (0.2 / 0.7) ** ((chi**level - chi**last) / whole / gamma)
    sizes *= chi ** (-2 / gamma / (1 - chi) * power)
    found = best(rates, levels=4)
    assert found.splitting == pytest.approx(theta)
    assert found.sizes == pytest.approx(sizes)


@pytest.mark.parametrize(
    ("rates", "ratio"), [((2, 4, 3), 0.5625), ((2, 4, 4.5), 0.6243), ((1, 2, 1), 0.25)]
)
def test_the_geometric_ratios_of_table_3_1(rates, ratio):
    geometric = best(rates, geometric=True)
    assert np.exp(np.diff(np.log(geometric.sizes))) == pytest.approx(ratio, abs=1e-4)
    assert 1 <= geometric.work / best(rates).work < 1.5


@pytest.mark.parametrize("excess", [1e-13, -1e-13, 1e-8])
def test_nothing_jumps_where_the_rates_are_equal(excess):
    assert best((2, 2 + excess, 2)).sizes == pytest.approx(best((2, 2, 2)).sizes, rel=1e-6)


def test_rounding_to_sizes_that_exist_keeps_the_tolerance():
    found = best((2, 4, 3), attainable=lambda h: 1 / math.ceil(1 / h))
    sizes, samples = np.array(found.sizes), np.array(found.samples)
    assert np.append(1 / sizes, samples) == pytest.approx(np.round(np.append(1 / sizes, samples)))
    noise = REACH * math.sqrt(([0.2, *0.7 * sizes[:-1] ** 4] / samples).sum())
    assert 0.99e-4 < 1.3 * sizes[-1] ** 2 + noise <= 1e-4
    assert found.work < 1.2 * best((2, 4, 3)).work


@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        ((1, 3, 1), {}, "beta can be 2 at most"),
        ((0, 1, 1), {}, "alpha must be from 0.1 to 40"),
        ((1, 2, 1), {"confidence": 1}, "between 0 and 1"),
        ((1, 2, 1), {"min_size": 0.01}, "bias is 0.013: only tolerances above that"),
    ],
)
def test_bad_input_gives_the_range(rates, options, message):
    with pytest.raises(mm.InputError, match=message):
        best(rates, **options)
