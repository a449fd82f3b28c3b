"""Estimates given observations, against exact posteriors and brute force."""

import csv
import io
import math

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter
from scipy.stats import norm

import matern_mlmc as mm
from matern_mlmc.calibration import levels, pilots
from matern_mlmc.calibration.chains import Chains, Stride
from matern_mlmc.calibration.mixing import correlation_times, r_hat
from matern_mlmc.calibration.prior import drawn
from matern_mlmc.sampling.built_model import engine_of, sampled

INFERENCES = ["ratio", "chains"]
STILL = mm.Matern(length=1, variance=0)
FIELD = mm.Matern(smoothness=2, length=0.6)
PLACES, HEADS, ERROR = [[0.25], [0.5], [0.8]], np.array([0.9, 0.75, 0.2]), 0.06
COLUMN = {"dirichlet": {"xmin": 1, "xmax": 0}, "source": 0.5}


@pytest.fixture(scope="module")
def line():
    return mm.MeshHierarchy.from_box([0], [1], coarsest_size=0.1)


def column(line, heads=HEADS, error=ERROR, **more):
    seen = {"bores": mm.ObservedHeads(PLACES, head=heads, error=error)}
    return mm.Diffusion(
        line, FIELD, quantities={"q": mm.Flux("xmax")}, observations=seen, **COLUMN, **more
    )


@pytest.fixture(scope="module")
def brute_force(line):
    """Samples of the uncalibrated outflow on level 3, and their likelihoods as weights."""
    quantities = {"q": mm.Flux("xmax")} | {f"h{i}": mm.Point(x) for i, x in enumerate(PLACES)}
    model = mm.Diffusion(line, FIELD, quantities=quantities, **COLUMN)
    values = model.evaluate([(3,)], mm.RandomDraws(300_000, 5))[:, 0]
    weights = np.exp(-(((values[:, 1:] - HEADS) / ERROR) ** 2).sum(axis=1) / 2)
    return values[:, 0], weights / weights.sum()


@pytest.mark.parametrize("inference", INFERENCES)
def test_a_problem_that_is_linear_in_its_unknowns(line, inference):
    """The head is stage (1 − x) + rain x (1 − x) / 2, and the outflow is stage + rain / 2."""
    means, variances, x = np.array([1.0, 2.0]), np.array([0.3, 1.5]) ** 2, np.array([0.2, 0.5, 0.7])
    rows = np.vstack([np.column_stack([1 - x, x * (1 - x) / 2]), [1, 0.5]])
    data, errors = np.array([1.3, 1.1, 0.8, 3.0]), np.array([0.05, 0.05, 0.1, 0.4])
    covariance = np.linalg.inv(np.diag(1 / variances) + rows.T / errors**2 @ rows)
    mean = covariance @ (means / variances + rows.T @ (data / errors**2))
    exact = norm(rows[-1] @ mean, math.sqrt(rows[-1] @ covariance @ rows[-1]))
    model = mm.Diffusion(
        line,
        STILL,
        dirichlet={"xmin": "stage", "xmax": 0},
        source="rain",
        parameters={"stage": mm.Normal(1, 0.3), "rain": mm.Normal(2, 1.5)},
        quantities={"q": mm.Flux("xmax"), "calibrated_rain": "rain"},
        observations={
            "bores": mm.ObservedHeads(x[:, None], head=data[:3], error=errors[:3]),
            "weir": mm.Observed("q", data[3], errors[3]),
        },
        inference=inference,
    )
    statistics = {
        "std": mm.Std("q"),
        "low": mm.Quantile("q", 0.1),
        "high": mm.Probability("q", above=3),
    }
    result = mm.mlmc(model, rmse={"q": 0.003}, statistics=statistics)
    expected = {"q": exact.mean(), "calibrated_rain": mean[1], "std": exact.std()}
    for name, value in (expected | {"low": exact.ppf(0.1), "high": exact.sf(3)}).items():
        assert result[name].mean == pytest.approx(value, abs=4 * result[name].rmse)
    found = result.calibration
    assert (result.converged, found.method) == (True, inference)
    assert found.quantities["q"].posterior.high == pytest.approx(exact.ppf(0.95), abs=0.03)
    assert found.quantities["q"].prior.std == pytest.approx(math.hypot(0.3, 0.75), rel=0.12)
    assert found.parameters["stage"].posterior.std == pytest.approx(
        covariance[0, 0] ** 0.5, rel=0.2
    )
    assert found.informed == pytest.approx(2 - np.sum(np.diag(covariance) / variances), abs=1e-3)
    assert [each.posterior.mean for each in found.observations] == pytest.approx(
        rows @ mean, abs=0.04
    )
    assert -result.budgets[0].inflows["boundary xmax"] == pytest.approx(exact.mean(), abs=0.02)


@pytest.mark.parametrize("method", ["mlmc", "mlqmc"])
@pytest.mark.parametrize("inference", INFERENCES)
def test_a_field_against_brute_force(line, brute_force, inference, method):
    outflows, weights = brute_force
    statistics = {"low": mm.Probability("q", below=1)}
    result = getattr(mm, method)(
        column(line, inference=inference), rmse={"q": 0.02}, statistics=statistics
    )
    for name, values in {"q": outflows, "low": outflows <= 1}.items():
        own = np.linalg.norm(weights * (values - weights @ values))
        assert result[name].mean == pytest.approx(
            weights @ values, abs=3.5 * math.hypot(own, result[name].rmse)
        )
    assert result.converged
    assert abs(weights @ outflows - outflows.mean()) > 5 * result["q"].rmse  # the data matter


def test_plain_samples_have_no_weights_and_follow_the_posterior(line, brute_force):
    outflows, weights = brute_force
    model = column(line)
    both = model.evaluate([(3,), (2,)], mm.RandomDraws(2000))[..., 0]
    alone = model.evaluate([(2,)], mm.RandomDraws(2000, 1))[:, 0, 0]
    for threshold in (0.7, 1.2, 2.5):
        shares = np.mean(np.column_stack([both, alone]) <= threshold, axis=0)
        assert shares == pytest.approx([weights @ (outflows <= threshold)] * 3, abs=0.04)
    assert np.median(np.abs(np.diff(both))) < 0.02  # the levels are coupled


@pytest.mark.parametrize(("waiver", "is_delayed"), [(0, False), (1, False), (0, True), (1, True)])
def test_even_crude_moves_keep_the_posterior(line, brute_force, monkeypatch, waiver, is_delayed):
    monkeypatch.setattr(levels, "_FAITHFUL", math.inf * is_delayed)
    monkeypatch.setattr(levels, "_LEADING", 0)
    engine, index, draws = engine_of(column(line)), (3,), mm.RandomDraws(6000)
    target = engine._levels.target(index)
    surrogate, prior = engine._levels.surrogate(index, target), target.simulator.prior
    chains, waived = Chains(target, np.tile(target.gaussian.mean, (6000, 1)), surrogate), 0
    for move in range(24):  # of which the last four may waive
        velocities = target.gaussian.deviations(*drawn([prior], draws))
        last = chains.advance(Stride(0.9, 1), velocities, draws.uniform(3), waiver * (move >= 20))
        waived += last.waived.sum(axis=0)
    assert (surrogate is not None, 0.4 < last.chances.mean() < 0.9) == (is_delayed, True)
    logs = np.log(engine._solved(index, target.gaussian.states(chains.deviations))[:, 0])
    outflows, weights = brute_force
    for power in (1, 2):
        found = np.average(logs**power, weights=np.exp(-waived))
        assert found == pytest.approx(weights @ np.log(outflows) ** power, abs=0.035)


def test_chains_that_a_coarser_level_leads_end_in_their_own_posterior(line, monkeypatch):
    """Level 1 makes level 2's early moves, under a water table."""
    monkeypatch.setattr(levels, "_FAITHFUL", 0)
    monkeypatch.setattr(levels, "_LEADING", 1)
    data = COLUMN | {"bottom": -1.0}
    seen = {"bores": mm.ObservedHeads(PLACES, head=HEADS, error=ERROR)}
    quantities = {"q": mm.Flux("xmax")} | {f"h{i}": mm.Point(x) for i, x in enumerate(PLACES)}
    plain = mm.Diffusion(line, FIELD, quantities=quantities, **data)
    values = plain.evaluate([(2,)], mm.RandomDraws(100_000, 5))[:, 0]
    weights = np.exp(-(((values[:, 1:] - HEADS) / ERROR) ** 2).sum(axis=1) / 2)
    model = mm.Diffusion(line, FIELD, quantities=quantities, observations=seen, **data)
    found, own = model.evaluate([(2,)], mm.RandomDraws(3000))[:, 0], engine_of(model)._levels
    assert (own.is_led((2,)), own.is_faithful((2,))) == (True, False)
    values[:, 0], found[:, 0] = np.log(values[:, 0]), np.log(found[:, 0])
    mean = np.average(values, 0, weights)
    std = np.sqrt(np.average((values - mean) ** 2, 0, weights))
    assert (found.mean(axis=0) - mean) / std == pytest.approx(np.zeros(4), abs=0.07)
    assert found.std(axis=0) == pytest.approx(std, rel=0.06)


def test_the_most_probable_field_is_a_minimum(line):
    found = engine_of(column(line, error=0.01))._levels
    target, prior = found.target((1,)), found.prior((1,))
    variances, shapes = np.linalg.eigh(prior.times(np.eye(prior.size)))
    factor = shapes * np.sqrt(variances.clip(0))

    def residuals(normals):
        simulated = target.simulator.values((factor @ normals)[None])
        return np.append(target.residuals(simulated), normals)

    best = least_squares(residuals, np.zeros(prior.size), diff_step=1e-6)
    assert target.mode.surprise == pytest.approx(2 * best.cost, abs=0.15)
    assert target.gaussian.mean == pytest.approx(factor @ best.x, abs=0.1)
    covariance = factor @ np.linalg.solve(best.jac.T @ best.jac, factor.T)
    sampled = target.gaussian.deviations(factor.T)[:, : prior.size]
    assert sampled.T @ sampled == pytest.approx(covariance, abs=0.05)


def test_loose_data_get_weights_and_tight_data_chains(line):
    loose, tight = (mm.mlmc(column(line, error=x), rmse=0.1).calibration for x in (0.3, 0.01))
    assert (loose.method, loose.r_hat, tight.method) == ("ratio", None, "chains")
    assert 1 <= tight.r_hat < 1.1
    assert min(tight.acceptance.values()) > 0.8
    assert all(abs(each.residual) < 1 for each in tight.observations)
    assert (
        tight.field.std.mean()
        < loose.field.std.mean()
        < 1.05 * loose.field.others["prior_std"].mean()
    )


@pytest.mark.parametrize("inference", INFERENCES)
def test_workers_a_store_and_a_replay_give_the_same(line, tmp_path, inference):
    model, store = column(line, inference=inference), tmp_path / "run.store"
    first = mm.mlmc(model, rmse=0.08, store=store, workers=1 + (inference == "chains"))
    again, alone = mm.mlmc(model, rmse=0.08, store=store), mm.mlmc(model, rmse=0.08)
    assert again.reused_samples > 0
    assert [again["q"].mean, alone["q"].mean] == pytest.approx([first["q"].mean] * 2, rel=1e-9)
    samples = mm.Samples(store)
    values, weights = samples.arrays()[1, 0], samples.weights()[1, 0]
    assert mm.replay(model, [1, 0], block=0, sample=3)[0] == pytest.approx(values[3], rel=1e-5)
    samples.write_csv(text := io.StringIO())
    rows = [x for x in csv.DictReader(text.getvalue().splitlines()) if x["term"] == "L1-L0"]
    assert [float(x["weight"]) for x in rows] == weights.ravel().tolist()
    assert weights.std() > 0
    with pytest.raises(mm.InputError, match="another problem"):
        mm.mlmc(column(line, HEADS + 0.01, inference=inference), rmse=0.08, store=store)


def test_heads_in_a_layered_domain():
    plan = mm.MeshHierarchy.from_box([0, 0], [2, 1], coarsest_size=0.5)
    meshes = mm.extrude(plan, 1, {"sand": 0.5, "clay": 0})

    def model(place):
        return mm.Diffusion(
            meshes,
            STILL,
            parameters={"h": mm.Normal(0, 1)},
            dirichlet={"xmin": "h", "xmax": 0},
            quantities={"inlet": mm.Point([0, 0.5, 0.5])},
            observations={"bores": mm.ObservedHeads([place], head=[0.5], error=0.5)},
        )

    # The bore sees half of h, so it tells as much as the prior does.
    found = mm.mlmc(model([1, 0.4, 0.3]), rmse=0.03)["inlet"]
    assert found.mean == pytest.approx(0.5, abs=3 * found.rmse)
    with pytest.raises(mm.InputError, match=r"row 1.*lies between z = 0 and 1"):
        model([1, 0.4, 1.3])


def test_one_residual_that_stands_out_is_named(line):
    heads = mm.ObservedHeads([[0.5]] * 6, head=[0.5] * 5 + [0.72], error=0.05)
    model = mm.Diffusion(
        line, FIELD, quantities={"q": mm.Flux("xmax")}, observations={"bores": heads}, **COLUMN
    )
    assert "The residual of bores, row 6 is 3." in str(mm.mlmc(model, rmse=0.1))


def test_data_that_no_field_can_fit_are_named(line, tmp_path):
    result = mm.mlmc(column(line, [0.9, 9.75, 0.2], 0.02), rmse=0.1)
    assert not result.converged
    assert "do not fit" in result.reason
    assert "The worst: bores, row 2 (9.75 observed" in " ".join(result.warnings)
    page = mm.write_report(result, tmp_path)[-1].read_text()
    assert page.index("Do not use") < page.index("The worst: bores") < page.index("<dt>")


def test_chains_that_have_not_mixed_do_not_converge(line, monkeypatch):
    monkeypatch.setattr(pilots, "_MOST_STEPS", 1)
    monkeypatch.setattr(pilots, "_ANGLE", 0.05)
    result = mm.mlmc(column(line, inference="chains"), rmse=0.1)
    assert not result.converged
    assert result.calibration.r_hat > 1.2
    assert "have not mixed" in result.reason


def test_nor_does_a_posterior_with_two_modes(line):
    """The data allow a rain near 1 or near −1, and nothing between."""
    data = {"dirichlet": 0, "source": "rain", "parameters": {"rain": mm.Normal(0, 1)}}
    data["quantities"] = {"q": mm.Flux("xmax"), "square": "4 * q**2"}
    model = mm.Diffusion(line, STILL, observations={"size": mm.Observed("square", 1, 0.1)}, **data)
    result = mm.mlmc(model, rmse=0.1)
    assert not result.converged
    assert "two distinct kinds" in result.reason


def test_mixing_is_measured_as_theory_has_it():
    noise = np.random.default_rng(0).standard_normal((8, 4000, 2))
    chains = lfilter([1], [1, -0.8], noise, axis=1)
    assert correlation_times(chains) == pytest.approx([(1 + 0.8) / (1 - 0.8)] * 2, rel=0.15)
    assert correlation_times(noise) == pytest.approx([1, 1], rel=0.1)
    assert r_hat(chains).max() < 1.01
    chains[0] = chains[0] * [1, 4] + [3, 0]  # one is off centre, and one is too wide
    assert r_hat(chains).min() > 1.05


def test_a_pumping_test_gives_the_conductivity_and_the_storage(line):
    laws = {"level": mm.Normal(0, 0.5), "store": mm.Lognormal(1, 0.5)}
    data = {"dirichlet": 0, "wells": [mm.Well([0.5], [[0, -1]])]}
    times, modes = np.array([0.02, 0.05, 0.1, 0.3]), np.pi * np.arange(1, 400, 2)
    decays = np.exp(-np.outer(times, modes**2) * 1.5 / 0.7)  # of a conductivity 1.5, a storage 0.7
    heads = -2 / 1.5 * (1 - decays) @ (np.sin(modes / 2) * np.sin(0.4 * modes) / modes**2)
    seen = {"bore": mm.ObservedHeads([[0.4]] * 4, head=heads, error=0.002, time=times)}
    field, quantities = (
        mm.Matern(length=1, variance=0, mean="level"),
        {"k": "exp(level)", "s": "store"},
    )
    model = mm.Diffusion(
        line,
        field,
        storage="store",
        parameters=laws,
        quantities=quantities,
        observations=seen,
        **data,
    )
    result = mm.mlmc(model, rmse=0.01)
    assert [result["k"].mean, result["s"].mean] == pytest.approx([1.5, 0.7], abs=0.04)


PROBLEM = """
domain.box = [[0, 0], [1, 1]]
field = { smoothness = 2, length = 1, variance = 0.5 }
[equation]
dirichlet = { xmin = 1, xmax = 0 }
[quantities]
out = { kind = "flux", boundary = "xmax" }
[estimator]
relative_rmse = 0.02
[observations]
heads = { file = "heads.csv", x = "x", y = "y", head = "level", error = "error", name = "bore" }
gauge = { of = "out", value = 2, error = 0.2 }
"""
TABLE = "Survey\n\nX;Y;Level;Error;Bore\n0,5;0,5;0,7;0,05;<b>P$1\n\n0,8;0,2;0,3;0,1\n"


def load(folder, problem=PROBLEM, table=TABLE):
    (folder / "heads.csv").write_text(table, encoding="utf-16")
    (folder / "site.toml").write_text(problem)
    return mm.Problem.load(folder / "site.toml")


def test_from_a_problem_file_to_a_report_and_maps(tmp_path):
    capture = '[maps]\nzone = { kind = "capture", well = "xmax", time = 0.25, tolerance = 0.15 }\n'
    problem = load(tmp_path, PROBLEM + capture)
    problem.run(maps=0.15).save(tmp_path / "result.json")
    result = mm.Result.load(tmp_path / "result.json")
    fits, maps, zone = result.calibration.observations, result.maps, result.other_maps["zone"]
    assert [(x.name, x.value, x.error) for x in fits] == [
        ("<b>P$1 (heads, row 4)", 0.7, 0.05),
        ("heads, row 6", 0.3, 0.1),
        ("gauge", 2, 0.2),
    ]
    middle = np.linalg.norm(maps.points - 0.5, axis=1).argmin()
    assert maps.mean[middle] == pytest.approx(fits[0].posterior.mean, abs=0.03)
    assert maps.mean[middle] > 0.6
    assert maps.others["field_mean"].mean() == pytest.approx(math.log(2), abs=0.2)
    reached = zone.points[(zone.mean > 0.3) & (zone.mean < 0.7), 0].mean()
    assert 1 - reached == pytest.approx(0.25 * result["out"].mean, abs=0.08)
    assert "prior 5% to 95%" in str(result)
    page = mm.write_report(result, tmp_path / "report")[-1].read_text()
    assert "&lt;b&gt;P$1 (heads, row 4)" in page
    assert mm.write_fields(problem.model, tmp_path / "z.vtu", [1])[0].stat().st_size


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0,3;0,1", "0,3;0", "row 6: the error must be greater than 0"),
        ("0,3;0,1", "dry;0,1", "row 6.*'dry'"),
        ("0,8;0,2", "1,8;0,2", r"'heads': row 6: the point \(1.8, 0.2\) is outside the domain"),
        ('head = "level"', 'head = "levle"', "Did you mean 'Level'"),
        (', error = "error"', "", "the key 'error' is missing"),
        ('head = "level"', 'head = "level", time = 3', "have a time, but the flow is steady"),
        ('head = "level"', 'head = "level", scenario = "wet"', "unknown scenario 'wet'"),
        ('of = "out"', 'of = "otu"', "unknown quantity 'otu'"),
        ("value = 2", "value = [2, 3]", "'out' has 1 value"),
        ("error = 0.2", "error = -1", "'gauge': error must be greater than 0"),
        ("[observations]", '[observations]\ninference = "smoother"', "unknown inference"),
        ("variance = 0.5", "variance = 0", "something to calibrate"),
        (
            "field =",
            'domain.discretisation = "finite-volume"\nfield =',
            "observations does not apply",
        ),
    ],
)
def test_bad_observations_are_refused(tmp_path, old, new, message):
    with pytest.raises(mm.InputError, match=message):
        load(tmp_path, PROBLEM.replace(old, new), TABLE.replace(old, new))


def test_the_other_estimators_agree_or_refuse(line, brute_force):
    outflows, weights = brute_force
    model = column(line, inference="ratio")
    for method in (mm.cmlmc, mm.mc, mm.auto):
        assert method(model, rmse=0.04)["q"].mean == pytest.approx(weights @ outflows, abs=0.15)
    assert sampled(model, [(1,)], mm.RandomDraws(4000)).weights.mean() == pytest.approx(1, abs=0.15)
    assert mm.check(model).quantities["q"].levels[0].mean == pytest.approx(
        weights @ outflows, abs=0.2
    )
    with pytest.raises(mm.InputError, match="cannot go with observations"):
        mm.unbiased(model, rmse=0.1)
