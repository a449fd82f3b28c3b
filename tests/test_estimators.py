import json
import logging
import math
import time

import error_bars
import numpy as np
import pytest
from scipy.optimize import minimize

import matern_mlmc as mm
from matern_mlmc.estimators.core.allocation import allocate
from matern_mlmc.estimators.core.rates import Trend
from matern_mlmc.runtime.moments import Moments
from matern_mlmc.sampling.model import FullHints


def second_order(level, draws):
    """Mean 2, with α = 2 and β = 4."""
    z = draws.normal(2)
    return 2 + z[:, 0] + 4.0**-level * (1 + z[:, 1])


MODEL = mm.FunctionModel(second_order, cost=lambda level: 4.0**level)


def costly(function, **hints):
    class Model(mm.FunctionModel):
        @property
        def hints(self):
            return mm.Hints(**hints)

    return Model(function, cost=lambda level: 4.0**level)


@pytest.mark.parametrize("method", [mm.mlmc, mm.mc])
def test_the_mean_is_found_within_the_tolerance(method):
    result = method(MODEL, rmse=0.01)
    estimate = result["q"]
    assert result.converged
    assert not result.warnings
    assert abs(estimate.mean - 2) < 3 * estimate.rmse <= 0.03
    assert estimate.bias == pytest.approx(4.0 ** -result.levels[-1].index[0], rel=0.6)
    assert estimate.mean == pytest.approx(sum(level.means["q"] for level in result.levels))
    assert (len(result.levels) == 1) == (method is mm.mc)


def test_error_bars_hold_over_many_seeds():
    ratio, covered, _ = error_bars.study("loose", "mlmc", 100)
    assert 0.6 < ratio < 1 + 3 / math.sqrt(200)
    assert covered >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / 100)


def test_one_seed_gives_one_result_in_any_unit():
    def scaled(unit):
        return mm.mlmc(lambda *a: unit * second_order(*a), relative_rmse=0.01, seed=4)["q"].mean

    assert scaled(1) == scaled(1) == scaled(2.0**-300) * 2.0**300 == scaled(2.0**300) * 2.0**-300
    assert scaled(1) != mm.mlmc(second_order, relative_rmse=0.01, seed=5)["q"].mean


def test_each_quantity_meets_its_own_tolerance():
    def function(level, draws):
        return second_order(level, draws)[:, None] * [1, 100, 1e6]

    model = mm.FunctionModel(function, quantity_names=["a", "b", "free"])
    result = mm.mlmc(model, rmse={"a": 0.1}, relative_rmse={"b": 0.005})
    assert result.converged
    assert 0.003 < result["b"].rmse / result["b"].mean <= 0.005
    assert (result["a"].tolerance, result["free"].tolerance) == (0.1, math.inf)
    assert json.loads(json.dumps(result.to_dict()))["quantities"]["free"]["tolerance"] is None


def test_a_small_bias_leaves_the_whole_tolerance_to_sampling():
    estimate = mm.mlmc(lambda level, draws: draws.normal(1), rmse=0.005)["q"]
    assert estimate.bias == 0
    assert 0.0045 < estimate.standard_error <= 0.005


def test_levels_too_coarse_to_pay_are_skipped():
    def function(level, draws):
        z = draws.normal(4)
        return z[:, 0] + 4.0**-level * (1 + z[:, 1]) + (5 * z[:, 2 + level] if level < 2 else 0)

    result = mm.mlmc(function, rmse=0.005)
    assert result.levels[0].index == (2,)
    assert not result.levels[0].is_difference
    assert (0,) in [level.index for level in result.pilot_levels]
    assert abs(result["q"].mean) < 3 * result["q"].rmse


def test_min_level_is_respected():
    assert mm.mlmc(MODEL, rmse=0.05, min_level=3).levels[0].index >= (3,)
    fixed = mm.mc(MODEL, rmse=0.05, min_level=3, max_level=3)
    assert fixed.converged
    assert [level.index for level in fixed.levels] == [(3,)]


def test_a_level_with_few_samples_borrows_its_variance():
    rng = np.random.default_rng(0)
    levels = [Moments.of(4.0**-level * rng.normal(1, 1, (5000, 1))) for level in range(3)]
    unlucky = Moments.of(4.0**-3 * rng.normal(1, 0.1, (4, 1)))
    trend = Trend.fit([*levels, unlucky], 0)
    assert 0.4 < trend.variances[3] / 16.0**-3 < 1.2
    assert trend.variances[:3] == pytest.approx([x.variance[0] for x in levels], rel=0.01)


def test_the_allocation_is_the_cheapest():
    variances, work = np.array([4, 0.5, 0.01, 1e-4]), np.array([1, 4, 16, 64])
    least = np.array([8, 400, 8, 8.0])
    samples = allocate(variances[:, None], work, np.array([0.01]), least)
    best = minimize(
        lambda x: np.log(work @ np.exp(x)),
        np.full(4, 9.0),
        bounds=[(np.log(n), None) for n in least],
        constraints={"type": "ineq", "fun": lambda x: 1 - 100 * variances @ np.exp(-x)},
        tol=1e-12,
    )
    assert samples == pytest.approx(np.exp(best.x), rel=1e-3)


def test_a_level_limit_gives_the_result_so_far_and_the_reason():
    result = mm.mlmc(MODEL, rmse=1e-4, max_level=2)
    assert not result.converged
    assert "max_level = 2" in result.reason
    assert result["q"].bias == pytest.approx(1 / 16, rel=0.5)
    assert "NOT reached" in str(result)


def test_a_memory_limit_stops_a_hopeless_run_early():
    model = costly(second_order, memory=lambda indices: 1e6 * 4.0 ** indices[0][0])
    result = mm.mlmc(model, rmse=1e-12, max_memory=1)
    assert not result.converged
    assert "level 4, the finest that fits in 1 GB" in result.reason
    with pytest.raises(mm.InputError, match="no level fits"):
        mm.mlmc(model, rmse=1, max_memory=1e-6)


def test_a_time_limit_still_gives_an_estimate():
    result = mm.mlmc(MODEL, rmse=1e-6, max_seconds=1e-9)
    assert not result.converged
    assert "time limit" in result.reason
    assert math.isfinite(result["q"].mean)
    assert math.isnan(result["q"].rmse)


def test_one_level_cannot_vouch_for_its_bias():
    result = mm.mlmc(MODEL, rmse=0.1, max_level=0)
    assert not result.converged
    assert "bias is unknown" in result.reason


def test_a_run_heading_for_days_says_so_early(caplog, monkeypatch):
    clock = iter(np.arange(0, 1e4, 0.01))
    monkeypatch.setattr(time, "perf_counter", lambda: next(clock))

    def stop_once_warned(progress):
        if caplog.records:
            raise KeyboardInterrupt
        assert progress.result is None or progress.result.seconds < 60

    with caplog.at_level(logging.WARNING), pytest.raises(KeyboardInterrupt):
        mm.mlmc(MODEL, rmse=1e-6, progress=stop_once_warned)
    assert "days" in caplog.text or "years" in caplog.text


def test_a_mean_of_zero_ends_a_relative_tolerance():
    result = mm.mlmc(lambda level, draws: draws.normal(1), relative_rmse=0.01)
    assert not result.converged
    assert "cannot be told from zero" in result.reason


def test_a_quantity_that_does_not_converge_is_never_called_done():
    result = mm.mlmc(lambda level, draws: 0.1 * level + draws.normal(1), rmse=0.1)
    assert not result.converged
    assert "barely converges" in result.warnings[0]


def test_a_constant_is_exact_and_flagged():
    result = mm.mlmc(lambda level, draws: np.full(draws.samples, 0.3), relative_rmse=0.01)
    assert (result.converged, result["q"].mean, result["q"].rmse) == (True, 0.3, 0)
    assert "did not vary" in result.warnings[0]


def test_a_heavy_tail_is_flagged():
    result = mm.mlmc(lambda level, draws: np.exp(2.5 * draws.normal(1)), relative_rmse=0.1)
    assert "kurtosis" in result.warnings[0]


def test_levels_are_added_up_to_the_trusted_one():
    model = costly(second_order, trusted_level=5)
    assert mm.mlmc(model, rmse=0.5).levels[-1].index == (5,)
    assert "understated" in mm.mlmc(model, rmse=0.5, max_level=3).warnings[0]
    hopeless = mm.mlmc(costly(second_order, trusted_level=13), rmse=0.5, max_level=8)
    assert (hopeless.converged, hopeless.levels[-1].index) == (False, (2,))
    assert "needs level 13" in hopeless.reason


def test_time_can_be_the_cost():
    result = mm.mlmc(MODEL, rmse=0.02, cost="time")
    assert result.converged
    assert abs(result["q"].mean - 2) < 0.12


def test_a_failed_sample_stops_the_run_and_is_named():
    def function(level, draws):
        values = second_order(level, draws)
        values[5] = np.nan if level == 3 else values[5]
        return values

    seen = []
    with pytest.raises(mm.SampleError, match="sample 5 of block 0 failed on levels 3 and 2"):
        mm.mlmc(function, rmse=0.01, progress=seen.append)
    assert seen[-1].result.levels[-1].index == (2,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give a tolerance"),
        ({"rmse": 0}, "greater than 0"),
        ({"rmse": math.nan}, "finite"),
        ({"rmse": 1, "relative_rmse": 1}, "not both"),
        ({"rmse": {"p": 1}}, "unknown quantity"),
        ({"rmse": 1, "seed": -1}, "seed must be at least 0"),
        ({"rmse": 1, "min_level": 3, "max_level": 2}, "min_level is 3"),
        ({"rsme": 1}, "Did you mean 'rmse'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mm.InputError, match=message):
        mm.mlmc(MODEL, **options)


def test_a_function_that_ignores_the_number_of_samples_is_told_so():
    with pytest.raises(mm.InputError, match=r"draws\.samples"):
        mm.mlmc(lambda level, draws: 1.0, rmse=1)


def test_check_finds_the_rates():
    report = mm.check(MODEL, samples=4000)
    assert (report["q"].alpha, report["q"].beta) == pytest.approx((2, 4), abs=0.1)
    assert report["q"].levels[2].kurtosis == pytest.approx(3, abs=0.4)
    assert max(level.telescoping for level in report["q"].levels[1:]) < 1
    assert not report.warnings


def test_check_catches_a_level_whose_law_depends_on_its_partner():
    class Inconsistent:
        directions = 1

        def work(self, indices):
            return 1.0

        def evaluate(self, indices, draws):
            return (draws.normal(1) + 0.5 * np.arange(len(indices)))[..., None]

    report = mm.check(Inconsistent(), max_level=2)
    assert report["q"].levels[1].telescoping > 1
    assert "fails the telescoping check" in str(report)


def test_errors_that_cancel_are_not_taken_for_convergence():
    def cancelling(level, draws):
        noise = 1e-2 * draws.normal(level + 1)[:, level] / 2**level
        return 0.1 / 2**level - 0.5 / 4**level + noise

    estimates = [mm.mlmc(cancelling, rmse=3e-3, seed=seed)["q"] for seed in range(40)]
    assert max(each.rmse for each in estimates) <= 3e-3
    # The limit is 0. Levels 3 and 4, between which the errors cancel, are off by 4.3e-3 or more.
    assert np.sqrt(np.mean([each.mean**2 for each in estimates])) < 1.1 * 3e-3


def test_a_heavy_tail_does_not_stop_a_point_set_early():
    def heavy(level, draws):
        return np.exp(3**0.5 * draws.normal(1) - 1.5)

    errors = [mm.qmc(heavy, rmse=0.03, seed=seed)["q"].mean - 1 for seed in range(40)]
    assert np.sqrt(np.mean(np.square(errors))) < 1.35 * 0.03  # three standard errors above it


def test_a_time_budget_does_not_hide_an_unknown_bias():
    class Unrefined:
        directions, hints = 1, FullHints(unrefined="The layers are never refined.")
        evaluate, work = MODEL.evaluate, MODEL.work

    result = mm.mlmc(Unrefined(), max_seconds=0.5)
    assert not result.converged
    assert result.reason == "The layers are never refined." or "time limit" in result.reason


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: mm.FunctionModel(second_order, quantity_names=["a", "a"]).hints, "must differ"),
        (lambda: mm.FunctionModel(second_order, quantity_names=2).hints, "must be a list"),
        (lambda: mm.FunctionModel(second_order, cost=[1, 2]), "cost must be a function"),
        (lambda: mm.mlmc(MODEL, rmse=1, progress=True), "progress must be a function"),
    ],
)
def test_slips_in_a_model_of_ones_own_are_named(run, message):
    with pytest.raises(mm.InputError, match=message):
        run()
