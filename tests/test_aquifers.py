"""Water tables, rivers, wells and barriers, against exact answers and the plain path."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import matern_mlmc as mm
from matern_mlmc.batched.cholesky import LowerUpper
from matern_mlmc.batched.lanes import from_batch, to_batch
from matern_mlmc.batched.sparse import Pattern
from matern_mlmc.geometry.bisection import bisected
from matern_mlmc.geometry.cutting import cut_at
from matern_mlmc.sampling.built_model import engine_of, sampled

STILL = mm.Matern(length=1, variance=0)
FIELD = mm.Matern(smoothness=1, length=60, variance=1)
LINE = mm.MeshHierarchy.from_box([0], [100])
SQUARE = [[0, 0], [100, 0], [100, 100], [0, 100]]


@pytest.fixture(scope="module")
def site():
    lines = {
        "river": [[70, 0], [60, 50], [70, 100]],
        "wall": [[30, 100], [35, 60]],
        "gauge": [[15, 0], [20, 50], [15, 100]],
    }
    pond = {"pond": [[80, 60], [95, 60], [95, 90], [80, 90]]}
    return mm.MeshHierarchy.from_outline(SQUARE, lines=lines, regions=pond, coarsest_size=25)


@pytest.fixture(scope="module")
def island():
    turn = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    shore = 500 * np.column_stack([np.cos(turn), np.sin(turn)])
    return mm.MeshHierarchy.from_outline(shore.tolist())


def values(model, *levels, samples=1):
    found = model.evaluate([(x,) * model.directions for x in levels], mm.RandomDraws(samples))
    return found[0] if samples == 1 else found


def whole_site(site, field=FIELD, **changes):
    data = {
        "bottom": "x / 50 + sin(y / 20)",
        "source": "rain",
        "dirichlet": {"xmin": "stage"},
        "robin": {
            "river": mm.Robin("bed", "8 + y / 100", floor="7.8 + y / 100"),
            "pond": mm.Robin(0.01, 9),
        },
        "barriers": {"wall": "bed / 10"},
        "wells": [mm.Well([50, 30], "-pumping", name="W", radius=1)],
        "parameters": {
            "rain": mm.Lognormal(0.002, 0.001),
            "stage": mm.Normal(10, 0.2),
            "bed": mm.Lognormal(0.5, 0.2),
            "pumping": mm.Uniform(20, 60),
        },
        "quantities": {
            "bore": mm.WellHead("W"),
            "rate": mm.Flux("W"),
            "gains": mm.Flux(["river", "pond"]),
            "wall": mm.Flux("wall"),
            "gauge": mm.Flux("gauge"),
            "side": mm.Flux("xmin"),
            "bank": mm.Mean(boundary="river"),
            "slope": mm.Gradient("pond"),
        },
    }
    return mm.Diffusion(site, field, **data | changes)


@pytest.mark.parametrize("bottom", [{}, {"bottom": None}])
def test_both_paths_agree_and_the_budget_of_each_sample_closes(site, bottom):
    batched, plain = (
        sampled(whole_site(site, solver=x, **bottom), [(1,), (0,)], mm.RandomDraws(9))
        for x in ("batched", "petsc")
    )
    assert batched.values == pytest.approx(plain.values, rel=1e-5, abs=1e-6)
    assert batched.accounts == pytest.approx(plain.accounts, rel=1e-5, abs=1e-5)
    assert batched.accounts[..., :5].sum(axis=2) == pytest.approx(0, abs=1e-4)
    assert batched.values.std(axis=0).min() > 1e-3


def test_dupuits_parabola():
    quantities = {"middle": mm.Point([50]), "out": mm.Flux("xmax")}
    data = {"dirichlet": {"xmin": 12, "xmax": 7}, "source": 0.01, "bottom": 2}
    (found,) = values(mm.Diffusion(LINE, STILL, quantities=quantities, **data), 0)
    assert found == pytest.approx([2 + math.sqrt((100 + 25) / 2 + 0.01 * 50**2), 75 / 200 + 0.5])


def test_half_the_squared_head_solves_the_confined_problem_sample_by_sample(site):
    field, flux = mm.Matern(smoothness=1, length=60, variance=4), {"q": mm.Flux("xmax")}
    free, confined = (
        mm.Diffusion(site, field, source=0.002, quantities=flux, **x)
        for x in [
            {"dirichlet": {"xmin": 10, "xmax": 4}, "bottom": 0},
            {"dirichlet": {"xmin": 50, "xmax": 8}},
        ]
    )
    heads, potentials = (
        engine_of(x).solutions([(2,)], mm.RandomDraws(16))[0] for x in (free, confined)
    )
    assert heads**2 / 2 == pytest.approx(potentials, rel=1e-9)
    assert values(free, 1, samples=8) == pytest.approx(values(confined, 1, samples=8), rel=1e-8)


def test_a_sloping_base_converges_at_second_order_to_uniform_flow():
    """A sheet of one thickness runs down a slope, carrying K × thickness × slope."""
    data = {"bottom": "10 - x / 10", "dirichlet": "12 - x / 10"}
    quantities = {"head": mm.Point([50]), "out": mm.Flux("xmax")}
    found = values(mm.Diffusion(LINE, STILL, quantities=quantities, **data), 0, 3)
    assert found == pytest.approx(np.tile([7, 0.2], (2, 1)))
    curved = mm.Diffusion(LINE, STILL, quantities=quantities, source=1e-3, **data)
    steps = np.diff(values(curved, 2, 3, 4)[:, 0])
    assert steps[0] / steps[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("bottom", [None, 0])
def test_thiems_head_in_the_bore(island, bottom):
    well, quantities = mm.Well([0, 0], -20, name="W", radius=0.15), {"bore": mm.WellHead("W")}
    model = mm.Diffusion(
        island, STILL, dirichlet=10, wells=[well], bottom=bottom, quantities=quantities
    )
    drop = 20 / (2 * math.pi) * math.log(500 / 0.15)
    exact = 10 - drop if bottom is None else math.sqrt(100 - 2 * drop)
    errors = values(model, 1, 2, 3)[:, 0] - exact
    assert abs(errors[-1]) < 3e-3 * (10 - exact)
    assert errors[0] / errors[-1] > 9


def test_a_screen_through_two_layers_has_one_head():
    """The layers then act as one, whose transmissivity is the sum of theirs."""
    plan = mm.MeshHierarchy.from_box([-100, -100], [100, 100], coarsest_size=100)
    well, quantities = mm.Well([0, 0], -1, name="W", radius=0.5), {"bore": mm.WellHead("W")}
    sides = dict.fromkeys(["xmin", "xmax", "ymin", "ymax"], 0)
    data = {"dirichlet": sides, "wells": [well], "quantities": quantities}
    layers = mm.extrude(plan, 0, {"sand": -4, "silt": -10})
    solid = mm.Diffusion(
        layers, mm.Matern(length=1, variance=0, mean={"sand": 0, "silt": -4}), **data
    )
    flat = mm.Diffusion(
        plan, mm.Matern(length=1, variance=0, mean=math.log(4 + 6 * math.exp(-4))), **data
    )
    assert values(solid, 1) == pytest.approx(values(flat, 1), rel=2e-3)


def test_a_short_screen_draws_down_as_a_slender_body_does():
    """In a large block, the head falls by Q (ln(2L / r) − 1) / (2π K L), less the walls' effect."""
    block = mm.MeshHierarchy.from_box([-50, -50, -50], [50, 50, 50], coarsest_size=50)
    well = mm.Well([0, 0], -1, name="W", radius=0.25, screen=[-10, 10])
    model = mm.Diffusion(
        block, STILL, dirichlet=0, wells=[well], quantities={"q": mm.WellHead("W")}
    )
    exact = (math.log(2 * 20 / 0.25) - 1) / (2 * math.pi * 20) - 0.874 / (4 * math.pi * 50)
    first, across, down = -model.evaluate([(0, 0), (1, 0), (0, 1)], mm.RandomDraws(1)).ravel()
    assert first + (across + down - 2 * first) * 4 / 3 == pytest.approx(exact, rel=0.05)


def test_a_sheet_pile_through_half_its_layer_passes_half_of_k_times_the_head():
    lines = {"pile": [[0, 0], [0, -5]], "up": [[-40, 0], [0, 0]], "down": [[0, 0], [40, 0]]}
    lines["gap"] = [[0, -5], [0, -10]]
    section = mm.MeshHierarchy.from_outline([[-40, -10], [40, -10], [40, 0], [-40, 0]], lines=lines)
    quantities = {name: mm.Flux(name) for name in ("down", "gap", "pile")}
    data = {"dirichlet": {"up": 1, "down": 0}, "barriers": {"pile": 0}, "quantities": quantities}
    model = mm.Diffusion(section, STILL, **data)
    assert values(model, 3)[0] == pytest.approx([0.5, 0.5, 0], abs=0.01)
    result = mm.mlmc(model, rmse={"down": 0.001})
    assert result["down"].mean == pytest.approx(0.5, abs=0.0015)
    assert not result.warnings


@pytest.mark.parametrize("degree", [1, 2])
def test_a_leaky_wall_adds_its_resistance_and_leaves_the_field_whole(degree):
    box = mm.MeshHierarchy.from_outline(SQUARE, lines={"wall": [[50, 0], [50, 100]]})
    quantities = {
        "out": mm.Flux("xmax"),
        "across": mm.Flux("wall"),
        "before": mm.Point([49.99, 50]),
    }
    data = {"dirichlet": {"xmin": 1, "xmax": 0}, "quantities": quantities, "degree": degree}
    (found,) = values(mm.Diffusion(box, STILL, barriers={"wall": 0.01}, **data), 0)
    assert found == pytest.approx([0.5, 0.5, 0.75], rel=1e-3)
    quantities.pop("across")
    wide, none = (mm.Diffusion(box, FIELD, **data, **x) for x in ({"barriers": {"wall": 1e7}}, {}))
    assert values(wide, 1, samples=3) == pytest.approx(values(none, 1, samples=3), rel=1e-6)


def test_a_river_loses_no_more_than_through_its_floor_and_a_drain_nothing():
    def flows(stage, floor):
        robin = {"xmax": mm.Robin(0.1, 5, floor)}
        data = {"dirichlet": {"xmin": stage}, "robin": robin, "quantities": {"q": mm.Flux("xmax")}}
        return values(mm.Diffusion(LINE, STILL, **data), 0).item()

    assert [flows(16, 4.9), flows(4.5, 4.9), flows(-50, 4.9)] == pytest.approx(
        [0.1, -0.5 / 110, -0.01]
    )
    assert [flows(16, 5), flows(0, 5)] == pytest.approx([0.1, 0], abs=1e-9)


def test_leakage_over_a_region_gives_the_head_of_a_polder():
    data = {"dirichlet": {"xmin": 1}, "robin": {"*": mm.Robin(1 / 400, 0)}}
    model = mm.Diffusion(LINE, STILL, quantities={"u": mm.Point([25]), "q": mm.Flux("*")}, **data)
    exact = math.cosh(75 / 20) / math.cosh(5), math.tanh(5) / 20
    assert values(model, 5)[0] == pytest.approx(exact, rel=1e-4)


def test_the_flow_across_a_line_is_what_passes_it(site):
    quantities = {"gauge": mm.Flux("gauge"), "out": mm.Flux("xmax"), "part": mm.Flux("wall")}
    data = {"dirichlet": {"xmin": 1, "xmax": 0}, "quantities": quantities}
    found = values(mm.Diffusion(site, FIELD, anisotropy=[1, 3], **data), 1, samples=8)
    assert found[..., 0] == pytest.approx(found[..., 1], rel=1e-9)
    assert values(mm.Diffusion(site, STILL, **data), 0, 1)[:, 2] == pytest.approx(0.4)


def test_dry_parts_and_failing_wells_are_solved_at_a_variance_of_four_and_counted(site):
    field = mm.Matern(smoothness=1, length=60, variance=4)
    model = whole_site(site, field, bottom="x / 50 + 12 * exp(-((x - 45)^2 + (y - 85)^2) / 100)")
    result = mm.mlmc(model, rmse={"rate": 1.5}, max_level=3)
    (budget,) = result.budgets
    assert 0.05 < budget.events["The well 'W' yielded less than its rate"] < 0.95
    assert budget.events["A part of the aquifer fell dry"] > 0.2
    assert sum(" samples, and in " in warning for warning in result.warnings) == 2
    assert not any("robust" in warning for warning in result.warnings)
    assert 0 < result["rate"].mean < 39
    assert budget.inflows["well W"] == pytest.approx(-result["rate"].mean, abs=1.5)
    assert math.fsum(budget.inflows.values()) == pytest.approx(0, abs=1e-4)
    assert "discrepancy" in str(result)


def test_a_sample_without_a_steady_state_says_why():
    data = {"robin": {"xmin": mm.Robin(1, 5, floor=4)}, "source": -0.02}
    with pytest.raises(mm.SampleError, match=r"level 0.* worst at \(.*no steady state"):
        mm.mlmc(mm.Diffusion(LINE, STILL, quantities={"q": mm.Mean()}, **data), rmse=1)


def test_maps_jump_at_a_barrier():
    box = mm.MeshHierarchy.from_outline(SQUARE, lines={"wall": [[50, 0], [50, 100]]})
    data = {"dirichlet": {"xmin": 1, "xmax": 0}, "barriers": {"wall": 0}}
    maps = mm.solution_maps(mm.Diffusion(box, FIELD, quantities={"q": mm.Mean()}, **data))
    sides = maps.points[maps.cells, 0].mean(axis=1) < 50
    assert maps.mean[maps.cells] == pytest.approx(np.tile(1.0 * sides[:, None], 3), abs=1e-9)


@given(st.floats(0, 100), st.floats(0, 100), st.floats(0.01, 5))
def test_bisection_keeps_a_mesh_whole(site, x, y, core):
    mesh = site[0]
    fine = bisected(mesh, lambda at: np.maximum(np.hypot(*(at - [x, y]).T), core))

    def sizes(m):
        lines = [m.facet_areas(each).sum() for each in (m.outline, m.boundary("river"))]
        return [*lines, m.volumes.sum(), m.volumes[m.region("pond")].sum()]

    def worst(m):
        return (m.volumes / np.ptp(m.points[m.cells], axis=1).max(axis=1) ** 2).min()

    assert sizes(fine) == pytest.approx(sizes(mesh))
    assert fine.has_facets(fine.boundary("river")).all()
    assert worst(fine) > worst(mesh) / 4
    assert (
        np.ptp(fine.points[fine.cells[fine.locate(np.array([x, y]))[0]]], axis=0).max()
        <= 1.01 * core
    )
    opened = cut_at(fine, ["wall", "gauge"])
    cuts = sum(mesh.facet_areas(mesh.boundary(name)).sum() for name in ("wall", "gauge"))
    assert sizes(opened) == pytest.approx(np.add(sizes(mesh), [2 * cuts, 0, 0, 0]))


@given(st.integers(1, 60), st.integers(0, 9))
def test_lower_upper_solves_matrices_that_are_not_symmetric(size, seed):
    rng = np.random.default_rng(seed)
    links = rng.random((size, size)) < 0.1
    pattern = links | links.T | np.eye(size, dtype=bool)
    matrices = -rng.random((9, size, size)) * pattern
    matrices += np.eye(size) * (0.1 - matrices.sum(axis=1))[:, None]
    loads, solver = rng.normal(size=(9, size)), LowerUpper(Pattern.of(sp.csr_array(pattern * 1.0)))
    found = from_batch(solver.with_batch(to_batch(matrices[:, pattern]))(to_batch(loads)), 9)
    assert found == pytest.approx(np.linalg.solve(matrices, loads[..., None])[..., 0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dirichlet": {"xmin": -3}}, "dirichlet value of 'xmin' is -3 at .* below the bottom"),
        (
            {"robin": {"river": mm.Robin(1, 8, floor=9)}},
            "floor of 'river' is at 9 .* above its head",
        ),
        ({"robin": {"lake": mm.Robin(1, 8)}}, "unknown boundary 'lake'"),
        ({"wells": [mm.Well([50, 30], -1, name="W")]}, "'W': it needs a radius"),
        ({"wells": [mm.Well([500, 30], -1, name="W", radius=1)]}, "'W': .* outside the domain"),
        ({"wells": [mm.Well([50, 30], -1, name="W", radius=150)]}, "same unit"),
        ({"wells": 2 * [mm.Well([50, 30], 1, name="W")]}, "two wells are named"),
        ({"quantities": {"q": mm.WellHead("w")}}, "Did you mean 'W'"),
        ({"quantities": {"q": mm.Mean(boundary="wall")}}, "a head on each side"),
        ({"barriers": {"xmax": 0}}, "lies on the outline"),
        ({"barriers": {"river": 0}}, "two conditions"),
        ({"barriers": {"wall": -1}}, "at least 0"),
        ({"barriers": {"gauge": 0}, "dirichlet": None}, "has no Dirichlet boundary"),
        ({"degree": 2}, "degree 1"),
    ],
)
def test_bad_aquifers(site, changes, message):
    with pytest.raises(mm.InputError, match=message):
        whole_site(site, STILL, **changes)


def test_each_side_of_a_tight_wall_has_its_head_at_degree_two():
    lines = {"wall": [[5, 0], [5, 4]], "left": [[0, 0], [0, 4]], "right": [[10, 0], [10, 4]]}
    meshes = mm.MeshHierarchy.from_outline([[0, 0], [10, 0], [10, 4], [0, 4]], lines=lines)
    data = {"dirichlet": {"left": 1, "right": 3}, "barriers": {"wall": 0}, "degree": 2}
    model = mm.Diffusion(meshes, STILL, quantities={"u": mm.Mean()}, **data)
    assert model.evaluate([(0,)], mm.RandomDraws(1))[0, 0, 0] == pytest.approx(2)
