"""Flow in time, scenarios, and quantities that are expressions of others."""

import math

import matern_mlmc.support.libraries

import matplotlib.image
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc, exp1
from test_aquifers import FIELD, LINE, SQUARE, STILL, island, site, values, whole_site  # noqa: F401

import matern_mlmc as mm
from matern_mlmc.app.cli import main
from matern_mlmc.physics.clock import Clock, blocks_for
from matern_mlmc.sampling.built_model import sampled


def test_theis_drawdown_and_recovery(island):  # noqa: F811
    times = [0.01, 0.05, 0.3, 1, 1.2, 2]
    well = mm.Well([0, 0], [[0, -100], [1, 0]], name="W", radius=0.2)
    quantities = {"near": mm.Point([10, 0], time=times), "bore": mm.WellHead("W", time=1)}
    model = mm.Diffusion(
        island, STILL, dirichlet=0, wells=[well], storage=1e-3, quantities=quantities
    )

    def theis(r, t):
        return -100 / (4 * math.pi) * exp1(r**2 * 1e-3 / (4 * t)) if t > 0 else 0

    exact = [*(theis(10, t) - theis(10, t - 1) for t in times), theis(0.2, 1)]
    coarse, fine = np.abs(values(model, 2, 3) - exact)
    assert fine.max() < 0.004 * abs(exact[-1])
    assert np.linalg.norm(coarse) > 3 * np.linalg.norm(fine)
    assert model.hints.quantity_names[:2] == ["near@0.01", "near@0.05"]


def test_a_rise_of_the_river_spreads_as_the_error_function_says():
    quantities = {"u": mm.Point([10], time=[20, 50]), "in": mm.Flux("xmin", time=50)}
    data = {"dirichlet": {"xmin": [[-1, 3], [10, 4]]}, "storage": 0.5, "quantities": quantities}
    exact = [*(3 + erfc(10 / math.sqrt(8 * t)) for t in (10, 40)), -math.sqrt(0.5 / (40 * math.pi))]
    result = mm.mlmc(mm.Diffusion(LINE, STILL, **data), rmse=1e-4)
    assert [x.mean for x in result.quantities.values()] == pytest.approx(exact, abs=2e-4)
    (budget,) = result.budgets
    assert budget.time == 50
    assert budget.inflows["storage"] == pytest.approx(exact[2], rel=0.01)


def test_a_tide_is_followed_through_many_cycles():
    """Three steps would each meet it in the same phase."""
    data = {"dirichlet": {"xmin": "sin(2 * pi * t / 10)"}, "storage": 0.02, "initial": 0}
    model = mm.Diffusion(LINE, STILL, quantities={"u": mm.Point([10], time=1200)}, **data)
    wave = np.sqrt(2j * math.pi / 10 * 0.02)
    exact = (np.cosh(90 * wave) / np.cosh(100 * wave)).imag
    assert mm.mlmc(model, rmse=0.005)["u"].mean == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(
    "changes", [{}, {"bottom": None, "robin": {"river": mm.Robin("bed", "8 + t")}}]
)
def test_both_paths_agree_in_time_and_each_budget_closes(site, changes):  # noqa: F811
    quantities = {"bore": mm.WellHead("W", time=[0, 0.4, 2]), "side": mm.Flux("xmin", time=1.5)}
    data = {
        "storage": {"pond": 0.2, "*": "bed / 5"},
        "dirichlet": {"xmin": "stage + where(t > 1, 0.5, 0)"},
        "wells": [mm.Well([50, 30], [[0, "-pumping"], [1, -5]], name="W", radius=1)],
        "quantities": quantities,
    }
    batched, plain = (
        sampled(whole_site(site, solver=x, **data, **changes), [(0,)], mm.RandomDraws(3))
        for x in ("batched", "petsc")
    )
    assert batched.values == pytest.approx(plain.values, rel=1e-5)
    assert batched.accounts == pytest.approx(plain.accounts, rel=1e-4, abs=1e-4)
    flows = batched.accounts[..., : 5 if changes else 6]
    assert flows.sum(axis=2) == pytest.approx(0, abs=1e-3)
    assert np.abs(flows[..., -1]).min() > 0.1  # the storage


def test_a_water_table_drains_as_boussinesqs_separable_solution():
    """Its height at the divide falls as H / (1 + 1.115 K H t / (S L²)) once it has that shape."""
    data = {"dirichlet": {"xmin": 0}, "bottom": 0, "storage": 0.1, "initial": 10}
    model = mm.Diffusion(LINE, STILL, quantities={"u": mm.Point([100], time=[300, 900])}, **data)
    early, late = values(model, 4)[0]
    assert (1 / late - 1 / early) / 600 == pytest.approx(1.1155 / (0.1 * 100**2), rel=0.005)


def cooling(level, power=1):
    u, v = fem.Function(level.space), ufl.TestFunction(level.space)
    form = (level.conductivity * ufl.dot(ufl.grad(u), ufl.grad(v)) + u**power * v) * ufl.dx
    form -= level.data("exp(-t)" if power == 1 else 0) * v * ufl.dx
    quantities = {"total": u / 100 * ufl.dx, "late": mm.Point([5], time=2)}
    return mm.Equation(form, u, [], quantities, storage=u * v * ufl.dx, initial=1, time=[0.5, 1])


@pytest.mark.parametrize(
    ("power", "path", "exact"),
    [(1, "batched", lambda t: (1 + t) * math.exp(-t)), (2, "petsc", lambda t: 1 / (1 + t))],
)
def test_a_form_of_ones_own_in_time(power, path, exact):
    model = mm.FormModel(LINE, FIELD, lambda level: cooling(level, power))
    assert model.hints.solver == path
    coarse, fine = values(model, 3, 4) - [*map(exact, [0.5, 1, 2])]
    assert np.abs(fine).max() < 2e-4
    assert np.linalg.norm(coarse) / np.linalg.norm(fine) == pytest.approx(4, rel=0.15)


@given(
    st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=5),
    st.lists(st.floats(1e-3, 1e3), max_size=3),
    st.integers(0, 2),
)
def test_the_steps_differentiate_and_interpolate_a_parabola_exactly(readings, jumps, level):
    clock = Clock.of(blocks_for(readings, jumps, lambda t: np.empty((len(t), 0))), level)
    t = clock.times
    assert t[-1] == max(readings)
    assert {x for x in jumps if x < 0.999 * t[-1]} <= {*t}
    for n in np.flatnonzero(clock.formulas[:, 2] * (np.diff(t, prepend=0) > 1e-6 * t)):
        since = t[[n, n - 1, n - 2]] - t[n]
        assert clock.formulas[n] @ (since + since**2 / since[2]) == pytest.approx(1, rel=1e-5)
    for time in readings:
        weights = clock.weights(time)
        assert sum(w * t[n] ** 2 for n, w in weights.items()) == pytest.approx(time**2, rel=1e-6)
        assert not any(t[min(weights)] < x < t[max(weights)] for x in jumps)


def compared(site, **changes):  # noqa: F811
    quantities = {
        "drawdown": "before - head",
        "head": mm.Point([40, 30]),
        "before": mm.Point([40, 30], scenario="natural"),
        "share": "drawdown / pumping",
    }
    scenarios = {"natural": {"wells": [], "barriers": None}}
    data = {"bottom": None, "robin": None, "quantities": quantities, "scenarios": scenarios}
    return whole_site(site, **data | changes)


def test_a_scenario_is_its_own_model_on_the_same_realisations(site):  # noqa: F811
    drawdown, head, before, share = values(compared(site), 1, samples=9).T
    idle = [mm.Well([50, 30], "0 * pumping", radius=1)]  # for the same mesh and the same draws
    alone = {"quantities": {"q": mm.Point([40, 30])}, "scenarios": None}
    natural = compared(site, wells=idle, barriers={"wall": 1e9}, **alone)
    assert before == pytest.approx(values(natural, 1, samples=9)[..., 0].T, rel=1e-5)
    assert head == pytest.approx(values(compared(site, **alone), 1, samples=9)[..., 0].T)
    assert drawdown == pytest.approx(before - head)
    assert 20 < (drawdown / share).min() < (drawdown / share).max() < 60


def test_an_expression_has_a_control_variate(site):  # noqa: F811
    found = sampled(compared(site), [(0,)], mm.RandomDraws(400), controlled=True)
    assert np.corrcoef(found.values[:, 0, 0], found.controls[:, 0])[0, 1] > 0.6


def test_expressions_and_budgets_on_a_grid():
    quantities = {"out": mm.Flux(["xmin", "xmax"]), "east": mm.Flux("xmax"), "part": "east / out"}
    data = {"dirichlet": {"xmin": 0, "xmax": 0}, "source": 1e-3, "neumann": {"ymin": 0.01}}
    model = mm.GridDiffusion([[0, 0], [100, 100]], FIELD, quantities=quantities, **data)
    for method in (mm.mlmc, mm.miqmc, mm.unbiased):
        result = method(model, rmse={"part": 0.01})
        (budget,) = result.budgets
        assert (result["out"].mean, result["part"].mean) == pytest.approx((11, 0.5), abs=0.03)
        assert budget.inflows["source"] == pytest.approx(10)
        assert math.fsum(budget.inflows.values()) == pytest.approx(0, abs=1e-6)
        assert budget.inflows["boundary xmax"] == pytest.approx(-5.5, abs=0.4)


PROBLEM = """
domain.box = [[0, 0], [400, 300]]
field = { smoothness = 1, length = 300, variance = 0.5, mean = 3 }

[equation]
dirichlet = { xmin = 10 }
wells = [{ name = "W1", at = [150, 150], rate = [[0, -50], [10, 0]], radius = 5 }]
storage = 0.01

[scenarios.natural]
wells = []

[quantities]
head = { kind = "point", at = [200, 150], time = [1, 10, 20] }
before = { kind = "point", at = [200, 150], time = 0, scenario = "natural" }
drawdown = { kind = "expression", value = "before - head" }

[statistics]
deep = { kind = "quantile", of = "drawdown@10", probability = 0.95 }

[maps]
cone = { kind = "quantity", of = "drawdown@10" }

[estimator]
rmse = { drawdown = 0.02 }
maps = 0.2
"""


def test_from_a_problem_file_through_a_store_to_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.toml").write_text(PROBLEM)
    for name in ("first", "again"):
        options = ["--workers", "1", "--store", "a.db", "--output", f"{name}.json"]
        assert main(["run", "a.toml", *options]) == 0
    result, again = mm.Result.load("first.json"), mm.Result.load("again.json")
    assert again.reused_samples > 0
    assert (again.budgets, again.series) == (result.budgets, result.series)
    assert [x.scenario for x in result.budgets] == [None, "natural"]
    assert [result[f"drawdown@{t}"].tolerance for t in (1, 10, 20)] == [0.02] * 3
    series, cone = result.series["drawdown"], result.other_maps["cone"]
    assert series.low[1] < result["drawdown@10"].mean < series.high[1]
    assert series.high[1] == pytest.approx(result["deep"].mean, rel=0.05)
    nearest = np.linalg.norm(cone.points - [200, 150], axis=1).argmin()
    assert cone.mean[nearest] == pytest.approx(result["drawdown@10"].mean, rel=0.2)
    files = {path.name for path in mm.write_report(result, "report")}
    assert {"series.png", "maps-cone.png", "maps-cone.vtu"} <= files
    assert matplotlib.image.imread("report/series.png")[..., :3].std() > 0.05


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("storage = 0.01", "", "'W1' holds t or a schedule, but the flow is steady"),
        (", time = 0,", ",", "'before' needs a time"),
        ("[10, 0]]", "[-1, 0]]", "'W1'.*entry 2 of its schedule: the time -1 must be later"),
        ("[1, 10, 20]", "[10, 1]", "times must ascend"),
        ('scenario = "natural"', 'scenario = "nature"', "Did you mean 'natural'"),
        ('"before - head"', '"before - drawdown"', "circular: 'drawdown' needs 'drawdown'"),
        ('"before - head"', '"before - heads"', "unknown name 'heads'"),
        ("time = 0,", "time = [0, 1],", "have different times"),
        ("wells = []", "degree = 2", "'natural': unknown key 'degree'"),
        ("storage = 0.01", 'storage = "0.01 * (1 + t)"', "storage cannot change in time"),
        ("storage = 0.01", "storage = -1", "storage must be at least 0"),
        ("mean = 3", 'mean = "3 + t"', "mean cannot change in time"),
        ("xmin = 10", 'xmin = "sin(t - y)"', "mixes the time t with position"),
        ("xmin = 10", 'xmin = "sqrt(5 - t)"', "not finite at t = 5"),
        ('of = "drawdown@10" }', 'of = "drawdown" }', "unknown quantity to map"),
        ("domain.box", 'domain.discretisation = "finite-volume"\ndomain.box', "storage does not"),
    ],
)
def test_bad_problems(tmp_path, old, new, message):
    assert old in PROBLEM
    (tmp_path / "a.toml").write_text(PROBLEM.replace(old, new))
    with pytest.raises(mm.InputError, match=message):
        mm.Problem.load(tmp_path / "a.toml")


def test_a_schedule_in_a_steady_flow_is_refused_and_a_still_one_warned_of():
    data = {"dirichlet": 0, "wells": [mm.Well([50], [[0, -1]])], "quantities": {"q": mm.Mean()}}
    with pytest.raises(mm.InputError, match="a schedule, but the flow is steady"):
        mm.Diffusion(LINE, STILL, **data)
    model = mm.Diffusion(
        LINE, STILL, dirichlet=0, source=1, storage=1, quantities={"q": mm.Mean(time=1)}
    )
    assert "Nothing changes in time" in model.hints.warnings[0]


@pytest.mark.parametrize("stage", [[[0, 10], [5, -2]], "10 - 2 * t"])
def test_a_head_that_falls_below_the_bottom_later_is_refused(stage):
    data = {"dirichlet": {"xmin": stage}, "bottom": 0, "storage": 0.1}
    mm.Diffusion(LINE, STILL, quantities={"q": mm.Mean(time=4)}, **data)
    with pytest.raises(mm.InputError, match=r"and t = 5.*below the bottom"):
        mm.Diffusion(LINE, STILL, quantities={"q": mm.Mean(time=[1, 9])}, **data)


@pytest.mark.parametrize(
    ("when", "is_seen"),
    [("42.8 < t < 43.2", True), ("abs(t - 43) < 0.2", False), ("floor(t) > 42", False)],
)
def test_a_jump_that_the_steps_do_not_know_gets_a_warning(when, is_seen):
    data = {"dirichlet": {"xmin": 0}, "storage": 1000, "source": f"where({when}, 1, 0)"}
    model = mm.Diffusion(
        mm.MeshHierarchy.from_box([0], [1]), STILL, quantities={"u": mm.Mean(time=100)}, **data
    )
    assert any("short pulse" in x for x in model.hints.warnings) != is_seen


def test_a_steady_scenario_of_a_flow_with_an_initial_state():
    quantities = {"now": mm.Mean(time=1e-4), "end": mm.Mean(scenario="steady")}
    data = {"dirichlet": 1, "storage": 1, "initial": 0, "scenarios": {"steady": {"storage": 0}}}
    model = mm.Diffusion(mm.MeshHierarchy.from_box([0], [1]), STILL, quantities=quantities, **data)
    now, end = model.evaluate([(3,)], mm.RandomDraws(1))[0, 0]
    assert (now < 0.1, end) == (True, pytest.approx(1))
