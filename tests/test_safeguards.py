"""For each safeguard, a claim that holds with it and fails without it.

Each function below is named after its safeguard, and returns whether its claim holds.
"""

import math
from statistics import NormalDist
from unittest import mock

import error_bars
import numpy as np
import pytest
from safeguards import HOMES, compare, without

import matern_mlmc as mm
from matern_mlmc.estimators.core.rates import Trend
from matern_mlmc.estimators.core.widening import Widening
from matern_mlmc.estimators.multi_index.decay import Decay
from matern_mlmc.estimators.multi_index.mimc import MultiIndex
from matern_mlmc.estimators.unbiased.rounds import Law
from matern_mlmc.runtime.moments import Moments


@pytest.mark.parametrize("name", HOMES)
def test_the_claim_holds_only_with_its_safeguard(name):
    assert globals()[name]()
    with without(name):
        assert not globals()[name]()


def test_the_study_gets_from_replayed_blocks_what_a_fresh_run_gives():
    """Without this safeguard, a level starts with a block that came later in the first run."""
    name, seeds = "samples_to_see_the_bias", 2
    replayed = compare("heavy-tail", "mlqmc", seeds, [name])
    with without(name):
        assert replayed[name] == pytest.approx(np.array(runs("heavy-tail", "mlqmc", seeds), float))
    assert (replayed[name] != replayed[None]).any()


def exactly(mean, std, count=10_000):
    """Return the moments of samples that have exactly this mean and standard deviation."""
    scores = np.array([NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)])
    return Moments.of(mean + std * scores[:, None] / scores.std(ddof=1))


def runs(case, method, seeds):
    return [*map(error_bars.runs_of(case, method), range(seeds))]


def borrow_variance():
    """Four samples that happen to be quiet do not hide their level's variance."""
    levels = [exactly(4.0**-level, 4.0**-level) for level in range(3)]
    return Trend.fit([*levels, exactly(4.0**-3, 0.1 * 4.0**-3, 4)], 0).variances[3] > 0.4 / 16**3


def allow_for_heavy_tail():
    """Where a few samples dominate the variance, the error is well above the plain formula's."""

    def heavy(level, draws):
        return np.exp(3**0.5 * draws.normal(1) - 1.5)

    results = (mm.mlmc(heavy, rmse=0.2, seed=seed) for seed in range(10))
    plain = (
        (x["q"].standard_error, x.levels[0].variances["q"] / x.levels[0].samples) for x in results
    )
    return np.mean([error / math.sqrt(variance) for error, variance in plain]) > 1.1


def distrust_agreeing_copies():
    """Copies of a point set that come to agree exactly do not end the run with no error."""

    def halves(level, draws):  # from two points a copy on, each copy's mean is exactly 1/2
        return draws.uniform(1) < 0.5

    results = (mm.mlqmc(halves, rmse=0.2, shifts=32, seed=seed) for seed in range(3))
    return all(each["q"].standard_error > 0 for each in results)


def doubt_a_slow_rate():
    """Two noisy means of one size do not show that the bias never falls."""
    return Trend.fit([exactly(1, 3, 100), exactly(1, 2.4, 100)], 0).alpha >= 0.5


def allow_for_unseen_event():
    """An event of probability 0.001 is not ruled out by a few hundred samples."""
    rare = {"p": mm.Probability("q", above=NormalDist().inv_cdf(0.999))}
    results = (
        mm.mlqmc(lambda _, draws: draws.normal(1), rmse=1, statistics=rare, seed=s)
        for s in range(10)
    )
    return all(each["p"].interval[1] > 0.001 for each in results)


def allow_for_undrawn_indices():
    """Corrections that are too costly to have been drawn are in the error. The limit is 0."""
    model = mm.FunctionModel(
        lambda level, draws: draws.normal(1) - 2.0**-level, cost=lambda level: 4096.0**level
    )
    estimates = [mm.unbiased(model, rmse=3, seed=seed, max_level=8)["q"] for seed in range(20)]
    return np.mean([abs(each.mean) < 3 * each.rmse for each in estimates]) > 0.9


def ignore_noisy_means():
    """Fine means that are only noise do not make a second-order model look slow."""
    clear = [exactly(4.0**-level, 4.0**-level) for level in range(2)]
    noisy = [exactly(0.06, 0.08, 8), exactly(0.06, 0.08, 8)]
    return Trend.fit([*clear, *noisy], 0).fastest_alpha > 2


def distrust_fast_rate():
    """An error 8^−l + 0.04 × 2^−l looks third order on levels 0 to 3, and is first order beyond."""
    errors = [8.0**-level + 0.04 * 2.0**-level for level in range(4)]
    corrections = [exactly(x, 0.3 * 2.0**-level) for level, x in enumerate(np.diff(errors))]
    return Trend.fit(corrections, 0).bias > errors[-1]


def expect_cancelling_errors():
    """Where the means change sign, the bias is not put below its true size."""
    errors = [0.1 * 2.0**-level - 0.5 * 4.0**-level for level in range(5)]
    corrections = [exactly(x, 0.01 * 2.0**-level) for level, x in enumerate(np.diff(errors))]
    return Trend.fit(corrections, 0, order=3).bias > errors[-1]


def grid_of(mean, std):
    indices = [(i, j) for i in range(4) for j in range(4) if i + j <= 3]
    return {index: exactly(mean(*index), std(*index)) for index in indices}


def follow_the_spread():
    """Corrections whose means are far below their spread fall as fast as that spread."""
    known = grid_of(lambda i, j: 0.1 * 2.0 ** -(i + j) / 8, lambda i, j: 4.0 ** -(i + j))
    return Decay(known, {}, None).alpha.min() > 1.9


def slower_off_the_axes():
    """Mixed differences that fall as the larger level alone are not taken for a product."""

    def size(i, j):
        return 4.0 ** -max(i, j) if min(i, j) == 0 else 2.0 ** -(i + j) / 4

    return Decay(grid_of(size, size), {}, 2).at([(4, 1)])[0].item() > size(4, 1) / 2


def resolve_the_problem():
    """A feature that only level 4 resolves is found, though coarser levels agree."""

    class Hidden(mm.FunctionModel):
        hints = mm.Hints(trusted_level=4)

    def value(level, draws):
        return 0.1 * draws.normal(1) + 0.01 * 4.0**-level + (level >= 4)

    return abs(mm.mlmc(Hidden(value), rmse=0.1)["q"].mean - 1) < 0.3


def lean_on_prediction():
    """A fine correction's noise is not taken for a bias where coarser levels show none."""
    levels = [exactly(4.0**-level, 4.0**-level) for level in range(4)]
    return Trend.fit([*levels, exactly(0, 0.2, 8)], 0, order=2).bias < 10 * 4.0**-4 / 3


def doubt_a_small_mean():
    """A mean that passes through zero does not make all finer indices negligible."""
    known = grid_of(lambda i, j: 2.0 ** -(i + j) * (i != 3), lambda i, j: 0.01 * 2.0 ** -(i + j))
    return Decay(known, {}, None).at([(4, 0)])[0].item() > 2.0**-4 / 4


def doubt_cancelling_directions():
    """Two directions whose differences cancel on the sampled indices leave a bias all the same."""
    known = grid_of(
        lambda i, j: (j == 0) / 2**i - (i == 0) / 2**j, lambda i, j: 1e-3 / 2 ** (i + j)
    )
    return Decay(known, {}, None).outside(known).item() > 0.1  # each axis lacks 1/8


def samples_to_see_the_bias():
    """The finest correction's own noise ends up well below the tolerance."""

    def noisy(level, draws):
        return draws.normal(1) + 0.1 * 2.0**-level * draws.normal(level + 1)[:, [level]]

    result = mm.mc(noisy, rmse=0.02)
    finest = result.pilot_levels[-1]
    return math.sqrt(finest.variances["q"] / finest.samples) < 0.02 / 4


def samples_to_know_the_variance():
    """A quantity of kurtosis 18 gets ten times as many samples, though the tolerance needs few."""

    def seldom(level, draws):
        return draws.uniform(1) < 0.05

    return min(mm.mlmc(seldom, rmse=0.05, seed=s).levels[0].samples for s in range(10)) > 100


def points_to_reach_the_tail():
    """A skewed quantity gets some hundreds of points, though few seem to agree."""

    def skewed(level, draws):
        return np.exp(0.7 * draws.normal(1))

    return (
        np.median([mm.mlqmc(skewed, rmse=0.05, seed=s).levels[0].samples for s in range(10)]) > 200
    )


def samples_to_believe_a_constant():
    """A loss in one sample of a hundred is not taken for none."""
    return np.mean([each.is_covered for each in runs("rare-loss", "mlmc", 20)]) > 0.8


def samples_to_cross_a_threshold():
    """The first correction is sampled until some of its samples lie in a tail of 1%."""

    def value(level, draws):
        return draws.normal(1) * (1 + 1e-3 * 4.0**-level)

    tail = {"p": mm.Probability("q", above=NormalDist().inv_cdf(0.99))}
    return mm.mlmc(value, rmse={"p": 0.005}, statistics=tail).levels[1].samples > 300


def sample_before_growing():
    """After the pilot, the set does not grow while noise is nearly all of the error."""
    shares = []

    def progress(now):
        if now.activity.startswith("Setting up") and now.result and len(now.result.levels) >= 10:
            shares.append(now.result["q"].standard_error / now.result["q"].rmse)

    model = error_bars.Series(2, lambda level: 0.2 * 2**-level, 1)
    for seed in range(4):
        mm.mimc(model, rmse=0.01, seed=seed, progress=progress)
    return max(shares) < 0.82


def grow_with_a_margin():
    """A set that has to grow is planned with its bias well within the share that is allowed."""
    shares, grown = [], MultiIndex._grown

    def watched(self, total, goal):
        members, is_exhausted = grown(self, total, goal)
        if members != set(total.members):
            shares.append((total.decay.outside(members) / goal).item())
        return members, is_exhausted

    with mock.patch.object(MultiIndex, "_grown", watched):
        mm.mimc(error_bars.Series(2, lambda level: 0.2 * 2**-level, 1), rmse=0.01)
    return max(shares) < 0.61


def bound_expected_work():
    """Corrections that fall slowly do not make the expected work grow with every level."""
    model = mm.FunctionModel(
        lambda level, draws: draws.normal(1) * (1 + 2.0 ** (-level / 4)),
        cost=lambda level: 8.0**level,
    )
    with mock.patch.object(Law, "draw", autospec=True, side_effect=Law.draw) as draw:
        mm.unbiased(model, rmse=0.5)
    tails = draw.call_args_list[0].args[0].tails
    return tails[20,] * 8**20 < 1.01 * tails[10,] * 8**10


def sharpen_the_bias():
    """No level is added for a bias that is only noise, which would take about 60% more work."""
    with mock.patch.object(Widening, "is_due", return_value=False):  # whose trial adds a fifth
        return np.mean([each.work for each in runs("first-order", "mlqmc", 16)]) < 1.45e6
