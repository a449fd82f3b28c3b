"""Travel times, arrivals and capture maps against exact answers."""

import json
import math

import numpy as np
import pytest
import shapely

import matern_mlmc as mm
from matern_mlmc.tracking.journeys import _quantiles

FLAT = mm.Matern(length=1000, variance=0)
ROUGH = mm.Matern(smoothness=1, length=0.5, variance=1)
ACROSS = {"dirichlet": {"xmin": 1, "xmax": 0}}
STRIP = [[0, 0], [10, 0], [10, 4], [0, 4]]


def values(model, level, samples=1):
    return model.evaluate([(level,) * model.directions], mm.RandomDraws(samples))[:, 0]


def on_square(kind, field=ROUGH, dimension=2, **data):
    box = [[0] * dimension, [1] * dimension]
    if kind == "finite-element":
        return mm.Diffusion(mm.MeshHierarchy.from_box(*box), field, **data)
    return mm.GridDiffusion(box, field, discretisation=kind, **data)


@pytest.mark.parametrize(
    ("kind", "dimension", "level", "within"),
    [
        ("finite-element", 1, 1, 1e-9),
        ("finite-element", 2, 3, 0.03),
        ("finite-element", 3, 2, 0.03),
        ("finite-volume", 2, 4, 0.03),
        ("finite-difference", 3, 2, 0.03),
    ],
)
def test_the_mean_time_is_the_pore_volume_over_the_flow(kind, dimension, level, within):
    quantities = {"t": mm.TravelTime("xmin"), "back": mm.TravelTime("xmax", backward=True)}
    quantities["q"] = mm.Flux("xmax")
    model = on_square(
        kind, ROUGH, dimension, porosity="0.2 + x / 5", quantities=quantities, **ACROSS
    )
    forward, backward, flow = values(model, level, 4).T
    assert forward == pytest.approx(0.3 / flow, rel=within)
    assert backward == pytest.approx(0.3 / flow, rel=within)


def test_so_is_the_mean_age_with_recharge_a_water_table_and_weak_sinks():
    lines = {"river": [[5, 0], [5, 4]]}
    outlets = ["xmin", "river", "W"]
    quantities = {f"t{i}": mm.TravelTime(x, backward=True) for i, x in enumerate(outlets)}
    quantities |= {f"q{i}": mm.Flux(x) for i, x in enumerate(outlets)} | {"head": mm.Mean()}
    model = mm.Diffusion(
        mm.MeshHierarchy.from_outline(STRIP, lines=lines),
        mm.Matern(smoothness=1.5, length=5, variance=0.3),
        dirichlet={"xmin": 2},
        robin={"river": mm.Robin(0.05, 2, floor=1.5)},
        wells=[mm.Well([8, 2], -0.1, name="W", radius=0.02)],
        source=0.05,
        bottom="x / 10",
        porosity=0.3,
        quantities=quantities,
    )
    found = values(model, 2, 3)
    volumes = np.vecdot(found[:, :3], found[:, 3:6])
    assert volumes == pytest.approx(0.3 * 40 * (found[:, 6] - 0.5), rel=0.02)


@pytest.mark.parametrize("radius", [None, 0.5])
def test_radial_flow_to_a_well(geometry, radius):
    island = geometry('Disk(1) = {0, 0, 0, 100}; Physical Curve("shore") = 1;')
    well = mm.Well([0, 0], -50, name="W", radius=radius)
    quantities = {"in": mm.TravelTime([36, 48], "W"), "out": mm.TravelTime([36, 48], backward=True)}
    data = {"dirichlet": {"shore": 0}, "wells": [well], "porosity": 0.25, "thickness": 8}
    model = mm.Diffusion(island, FLAT, quantities=quantities, **data)
    assert values(model, 3)[0] == pytest.approx(
        math.pi * 2 / 50 * np.array([60**2, 80**2]), rel=0.02
    )


def test_dupuits_strip_with_recharge():
    """The recharge N x flows through the pores n h(x), with h² = h₀² − N x² / K."""
    data = {"dirichlet": {"xmax": 3}, "source": 0.16, "bottom": 0, "porosity": 0.2}
    model = mm.Diffusion(
        mm.MeshHierarchy.from_box([0], [10]), FLAT, quantities={"t": mm.TravelTime([2])}, **data
    )
    x = np.linspace(2, 10, 4001)
    exact = np.trapezoid(0.2 * np.sqrt(25 - 0.16 * x**2) / (0.16 * x), x)
    result = mm.mlmc(model, relative_rmse=1e-4)
    assert result["t"].mean == pytest.approx(exact, rel=2e-4)


def test_a_weak_sink_takes_its_share_and_the_rest_goes_on():
    """The river is fed 0.3 a unit of its length, and passes 0.1 on."""
    meshes = mm.MeshHierarchy.from_outline(
        STRIP, lines={"river": [[5, 0], [5, 4]], "fence": [[3, 0], [3, 4]]}
    )
    start = [1, 1.3]
    quantities = {
        "mean": mm.TravelTime(start),
        "first": mm.TravelTime(start, quantile=0),
        "late": mm.TravelTime(start, quantile=0.9),
        "east": mm.TravelTime(start, "xmax"),
        "fence": mm.TravelTime([[1, 1], [1, 3]], "fence"),
        "capped": mm.TravelTime(start, max_time=20),
        "river": mm.Arrival(start, "river"),
        "soon": mm.Arrival(start, ["river", "xmax"], time=[10, 20, 70]),
    }
    model = mm.Diffusion(
        meshes, FLAT, dirichlet={"xmin": 2, "river": 0.5, "xmax": 0}, quantities=quantities
    )
    result, near, far = mm.mlmc(model, rmse=1e-3), 4 / 0.3, 4 / 0.3 + 50
    expected = [
        (2 * near + far) / 3,
        near,
        far,
        far,
        near / 2,
        (2 * near + 20) / 3,
        2 / 3,
        0,
        2 / 3,
        1,
    ]
    assert [x.mean for x in result.quantities.values()] == pytest.approx(expected)
    assert result.fates["mean"].shares == pytest.approx(
        {"boundary river": 2 / 3, "boundary xmax": 1 / 3}
    )
    assert result.warnings == (
        "No porosity is given, so the travel times are those for a porosity of 1.",
        "Water of 'capped' had not arrived by its max_time of 20. It counts as arriving then, even "
        "if it ends elsewhere.",
    )


def test_water_goes_round_a_wall_and_through_a_leaky_one():
    meshes = mm.MeshHierarchy.from_outline(
        STRIP, lines={"wall": [[5, 0], [5, 3]], "fault": [[8, 0], [8, 4]]}
    )
    model = mm.Diffusion(
        meshes, FLAT, barriers={"wall": 0, "fault": 0.1}, quantities={"q": mm.Mean()}, **ACROSS
    )
    (solution,) = mm.sample_solutions(model, 1)
    for start in [[0, 0], [1, 0.5], [4.99, 0.01], [0, 3.9]]:
        path = solution.path(start)
        assert path.ends == {"boundary xmax": 1}
        assert not shapely.LineString(path.points).crosses(shapely.LineString([[5, 0], [5, 2.999]]))


def test_dagans_spreading():
    """For a covariance σ² exp(−r) with a small σ², and a mean velocity of 1.

    The particles keep 12 integral scales from the sides. Each sample's 15 are about independent.
    """
    field = mm.Matern(length=1, variance=0.04, convention="1")
    model = mm.GridDiffusion(
        [[0, 0], [48, 48]], field, dirichlet="48 - x", quantities={"q": mm.Mean()}
    )
    starts = np.array([[x, y] for x in (12, 19, 26) for y in (12, 18, 24, 30, 36)]) + 0.1
    found = mm.sample_solutions(model, 6, 48)
    grid = np.stack(np.meshgrid(*[np.arange(12.1, 36, 2)] * 2), axis=2).reshape(-1, 2)
    velocities = np.concatenate([x.velocity(grid) for x in found])
    assert velocities.var(axis=0) / 0.04 == pytest.approx([3 / 8, 1 / 8], rel=0.15)
    for time, spread in [
        (1, [0.31748, 0.08932]),
        (5, [4.82145, 0.80295]),
        (10, [12.8306, 1.40979]),
    ]:
        moves = np.array(
            [x.path(at, max_time=time).points[-1] - at for x in found for at in starts]
        )
        assert moves.mean(axis=0) == pytest.approx([time, 0], abs=0.02 * time)
        assert moves.var(axis=0) / 0.04 == pytest.approx(spread, rel=0.18)  # 3.4 standard errors


def test_quantiles_by_selection_are_those_by_sorting():
    generator = np.random.default_rng(0)
    for count in range(1, 60):
        times, masses = generator.integers(20, size=count) * 1.0, generator.random(count)
        order = np.argsort(times)
        for wanted in np.array([0, 0.3, 0.5, 0.999]) * masses.sum():
            found = _quantiles(
                times.copy(), masses.copy(), np.array([0, count]), np.array([wanted])
            )
            assert found == times[order][np.searchsorted(masses[order].cumsum(), wanted)]


def column(variance=0.5, **data):
    """Its travel time is the porosity × ∫ exp(−Z) / the fall of the head."""
    field = mm.Matern(smoothness=1.5, length=0.5, variance=variance, mean=variance / 2)
    return mm.Diffusion(mm.MeshHierarchy.from_box([0], [1]), field, **ACROSS | data)


@pytest.mark.parametrize("method", ["mlmc", "mlqmc", "cmlmc", "unbiased"])
def test_a_mean_time_with_an_uncertain_porosity_and_a_scenario(method):
    quantities = {"t": mm.TravelTime([0]), "fast": mm.TravelTime([0], scenario="steep")}
    model = column(
        parameters={"n": mm.Uniform(0.1, 0.3)},
        porosity="n",
        scenarios={"steep": {"dirichlet": {"xmin": 4, "xmax": 0}}},
        quantities=quantities | {"ratio": "t / fast"},
    )
    result = getattr(mm, method)(
        model, rmse={"t": 0.003}, statistics={"p": mm.Probability("t", below=10)}
    )
    assert result["t"].mean == pytest.approx(0.2, abs=0.009)
    assert (result["ratio"].mean, result["p"].mean) == pytest.approx((4, 1))


def test_a_function_of_the_solution_and_the_plain_path_agree_with_the_quantities():
    quantities = {
        "t": mm.TravelTime([0.2, 0.4]),
        "own t": lambda solution: solution.path([0.2, 0.4]).times[-1],
        "h": mm.Point([0.3, 0.3]),
        "own h": lambda solution: solution.head([0.3, 0.3]),
    }
    batched, plain = (
        values(
            on_square("finite-element", quantities=quantities, sampler="spde", solver=x, **ACROSS),
            1,
            11,
        )
        for x in ("batched", "petsc")
    )
    assert batched[:, 1::2] == pytest.approx(batched[:, ::2])
    assert plain == pytest.approx(batched, rel=1e-5)


def test_water_that_never_arrives_is_counted_and_its_mean_is_not_chased(tmp_path):
    """The water flows west if the uncertain head is below 0, which it is one time in five."""
    quantities = {
        "t": mm.TravelTime([0.5], "xmax"),
        "east": mm.Arrival([0.5], "xmax"),
        "twice": "2 * t",
    }
    model = column(
        dirichlet={"xmin": "h", "xmax": 0},
        parameters={"h": mm.Uniform(-1, 4)},
        quantities=quantities,
    )
    statistics = {
        "median": mm.Quantile("t", 0.5),
        "last": mm.Quantile("t", 0.9),
        "all": mm.Distribution("t"),
    }
    result = mm.mlmc(model, relative_rmse=0.01, statistics=statistics)
    assert not result.converged
    assert "'t' has no finite value" in result.reason
    assert [result[x].mean for x in ("t", "twice", "last")] == [math.inf] * 3
    assert result["east"].mean == pytest.approx(0.8, abs=0.024)
    assert 0.2 < result["median"].mean < 0.5
    assert result.distributions["all"](1e6) == pytest.approx(0.8, abs=0.03)
    assert any("Water of 't' never arrived in " in x for x in result.warnings)
    assert "never" in str(result)
    result.save(tmp_path / "a.json")
    assert (tmp_path / "report" / "distributions.png") in mm.write_report(
        tmp_path / "a.json", tmp_path / "report"
    )


def test_a_tail_without_a_mean_is_said_to_have_none():
    """The time goes as 1 / |h|, and h may be near 0."""
    data = {"dirichlet": {"xmin": "h", "xmax": 0}, "parameters": {"h": mm.Normal(1, 1)}}
    result = mm.mlmc(column(quantities={"t": mm.TravelTime([0.5])}, **data), relative_rmse=0.01)
    assert not result.converged
    assert "has no mean that samples can find" in result.reason
    assert math.isnan(result["t"].mean)


def test_still_water_never_arrives():
    quantities = {"point": mm.TravelTime([0.5, 0.5]), "line": mm.TravelTime("xmin", max_time=7)}
    result = mm.mlmc(on_square("finite-element", dirichlet=123.4, quantities=quantities), rmse=1)
    assert (result["point"].mean, result["line"].mean) == (math.inf, 7)
    assert result.fates["point"].shares == {"never arrives": 1}


@pytest.mark.parametrize("kind", ["finite-element", "finite-volume", "layers"])
def test_a_capture_zone_holds_the_rate_times_the_time(kind):
    field = mm.Matern(smoothness=2, length=600, variance=0.3, mean=3)
    well = mm.Well([600, 300], -100, name="W", radius=None if kind == "finite-volume" else 1)
    data = {"dirichlet": {"xmin": 12, "xmax": 10}, "porosity": 0.25, "quantities": {"q": mm.Mean()}}
    plan, data["wells"] = mm.MeshHierarchy.from_box([0, 0], [1000, 600]), [well]
    if kind == "layers":
        model = mm.Diffusion(
            mm.extrude(plan, 0, {"sand": -10}), mm.Matern(length=600, variance=0), **data
        )
    elif kind == "finite-volume":
        model = mm.GridDiffusion([[0, 0], [1000, 600]], field, thickness=10, **data)
    else:
        model = mm.Diffusion(plan, field, thickness=10, **data)
    maps = mm.capture_map(model, "W", 2000, 0.1, max_level=1 if kind == "layers" else None)
    sides = np.diff(maps.points[maps.cells], axis=1)
    area = np.abs(np.linalg.det(sides)) / 2 @ maps.mean[maps.cells].mean(axis=1)
    assert area * 2.5 == pytest.approx(100 * 2000, rel=0.08 if kind == "layers" else 0.02)
    assert maps.standard_error.max() <= 0.1


PROBLEM = """
[domain]
outline = [[500000, 5800000], [501000, 5800000], [501000, 5800600], [500000, 5800600]]
regions = { "<tip>" = [[500200, 5800250], [500300, 5800250], [500300, 5800350]] }
crs = "EPSG:32633"
[field]
smoothness = 2
length = 800
variance = 0.2
mean = 5
[equation]
dirichlet = { xmin = 12, xmax = 10 }
wells = [{ name = "W1", at = [500700, 5800300], rate = -60, radius = 0.5 }]
porosity = 0.25
thickness = 10
[quantities]
t = { kind = "travel_time", start = "<tip>" }
p = { kind = "arrival", start = [500100, 5800300], to = "W1" }
[maps]
zone = { kind = "capture", well = "W1", time = 2000, tolerance = 0.1 }
[estimator]
relative_rmse = 0.1
"""


def test_from_a_problem_file_through_a_store_to_outlines(tmp_path):
    (tmp_path / "a.toml").write_text(PROBLEM)
    result = mm.Problem.load(tmp_path / "a.toml").run(store=tmp_path / "a.store")
    assert result.converged
    assert result.maps is None
    assert sum(result.fates["t"].shares.values()) == pytest.approx(1)
    files = mm.write_report(tmp_path / "a.store", tmp_path / "report")
    assert {"maps-zone.png", "maps-zone.tif", "maps-zone.geojson"} <= {x.name for x in files}
    features = json.loads((tmp_path / "report" / "maps-zone.geojson").read_text())["features"]
    assert [x["properties"]["chance"] for x in features] == [0.05, 0.5, 0.95]
    wide, middle, narrow = (shapely.geometry.shape(x["geometry"]) for x in features)
    assert all(x.is_valid for x in (wide, middle, narrow))
    assert wide.contains(middle) and middle.contains(narrow)  # noqa: PT018
    assert narrow.contains(shapely.Point(15.0101, 52.3530))  # just upstream of the well, in degrees
    assert features[1]["properties"]["area"] == pytest.approx(60 * 2000 / 2.5, rel=0.1)
    again = mm.Problem.load(tmp_path / "a.toml").run(store=tmp_path / "a.store", maps=False)
    assert (again.quantities, again.fates) == (result.quantities, result.fates)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[500100, 5800300]", "[100, 300]", r"'p': start: the point \(100, 300\) is outside"),
        ("[500100, 5800300]", "[[0, 0], [1, 1]]", "is outside the domain"),
        ("[500100, 5800300]", "[[0, 0], [1, 1], [2, 2]]", "Draw any other line in the domain"),
        ("porosity = 0.25", "porosity = 25", "above 0 and at most 1.*but it is 25"),
        ("porosity = 0.25", "porosity = 0", "porosity must be above 0"),
        ("porosity = 0.25", 'porosity = "(x - 500000) / 500"', r"but it is 1\.\d+ at \(500"),
        ("thickness = 10", "thickness = 10\nbottom = 0", "thickness is for a confined aquifer"),
        ("thickness = 10", "storage = 0.1", "velocities need a steady flow"),
        ("thickness = 10", "degree = 2", "a velocity needs elements of degree 1"),
        ('to = "W1"', 'to = "W2"', "to: unknown boundary, well or region 'W2'. Valid: W1"),
        ('to = "W1"', 'to = "ymax"', "no condition is set on 'ymax'"),
        (', to = "W1"', "", "needs a place"),
        ('well = "W1"', 'well = "W3"', r"\[maps\]: 'zone': well: unknown .* 'W3'"),
        ("time = 2000", "time = -1", "time must be greater than 0"),
        ('start = "<tip>"', 'start = "<tip>", quantile = 50', "quantile must be at most 1"),
        ('start = "<tip>"', 'start = "<tip>", time = 50', "ask for an arrival"),
    ],
)
def test_bad_problems(tmp_path, old, new, message):
    (tmp_path / "a.toml").write_text(PROBLEM.replace(old, new))
    with pytest.raises(mm.InputError, match=message):
        mm.Problem.load(tmp_path / "a.toml")


def test_lines_that_overlap_both_stop_the_water():
    lines = {"a": [[5, 0], [5, 4]], "b": [[5, 1], [5, 3]]}
    quantities = {
        "one": mm.TravelTime([1, 2.1], to="a"),
        "both": mm.TravelTime([1, 2.1], to=["a", "b"]),
    }
    meshes = mm.MeshHierarchy.from_outline(
        STRIP, lines=lines | {"in": [[0, 0], [0, 4]], "out": [[10, 0], [10, 4]]}
    )
    model = mm.Diffusion(
        meshes, FLAT, dirichlet={"in": 1, "out": 0}, porosity=0.25, quantities=quantities
    )
    assert model.evaluate([(1,)], mm.RandomDraws(1))[0, 0] == pytest.approx([10, 10])


def test_a_map_that_cannot_be_made_leaves_the_estimate(tmp_path):
    (tmp_path / "p.toml").write_text("""
        domain.box = [[0, 0], [1, 1]]
        field = { length = 1, variance = 0 }
        equation.dirichlet = 0
        equation.wells = [{ name = "W", at = [0.5, 0.5], rate = 1 }]
        quantities.u = { kind = "mean" }
        estimator.rmse = 0.01
        maps.zone = { kind = "capture", well = "W", time = 1 }
    """)
    result = mm.Problem.load(tmp_path / "p.toml").run()
    assert result["u"].mean == pytest.approx(0.0737, abs=0.01)
    assert (result.converged, result.other_maps) == (False, {})
    assert "The map 'zone' was not made: no water flows into 'W'" in result.reason
