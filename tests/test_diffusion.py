import math
import tracemalloc

import numpy as np
import pytest

import matern_mlmc as mm
from matern_mlmc.assembly import petsc_solvers
from matern_mlmc.batched import solvers
from matern_mlmc.fields.spde import dense

FIELD = mm.Matern(smoothness=1, length=0.4, variance=2, mean=0.3)
UNIFORM = mm.Matern(smoothness=1, length=1, variance=0)
FLOW = {"xmin": 1, "xmax": 0}


def values(model, *levels, samples=1):
    return model.evaluate([(level,) for level in levels], mm.RandomDraws(samples, seed=1))


@pytest.mark.parametrize("iterative", [False, True], ids=["direct", "multigrid"])
@pytest.mark.parametrize("domain", ["square", "aquifer", "cube"])
def test_both_paths_agree_on_the_same_draws(request, monkeypatch, domain, iterative):
    if iterative:
        monkeypatch.setattr(solvers, "_analyse", lambda *_, **__: None)
        monkeypatch.setattr(petsc_solvers, "CHOLESKY", petsc_solvers.MULTIGRID)
        monkeypatch.setattr(dense, "MAX_NODES", 0)
    meshes = request.getfixturevalue(domain)
    size, d = meshes[0].points.max(), meshes.dimension
    inlet, outlet = ("river", "well") if domain == "aquifer" else FLOW
    problem = {
        "field": mm.Matern(smoothness=2 - d / 2, length=0.4 * size, variance=2, mean=0.3),
        "dirichlet": {inlet: 1001, outlet: 1000},
        "source": size**-2,
        "quantities": {
            "flux": mm.Flux(outlet),
            "point": mm.Point([0.3 * size] * d),
            "mean": mm.Mean(),
            "box": mm.Mean([[0.1 * size] * d, [0.35 * size] * d]),
            "energy": mm.SquaredL2(),
        },
    }
    batched, plain = (mm.Diffusion(meshes, solver=s, **problem) for s in ("batched", "petsc"))
    for levels in [(0,), (1, 0), (3, 2) if d == 2 else (2, 1)]:
        expected = values(plain, *levels, samples=11)
        assert expected.shape == (11, len(levels), 5)
        difference = np.abs(values(batched, *levels, samples=11) - expected)
        assert (difference < 1e-8 * np.abs(expected - expected.mean(axis=0)).max(axis=0)).all()


def test_a_linear_solution_is_exact(square, cube):
    for meshes in (square, cube):
        d = meshes.dimension
        quantities = {
            "out": mm.Flux("xmax"),
            "in": mm.Flux("xmin"),
            "point": mm.Point([0.3] * d),
            "corner": mm.Point([0] * d),
            "mean": mm.Mean(),
            "box": mm.Mean([[0.13] * d, [0.41] * d]),
            "overhang": mm.Mean([[0.5] * d, [7] * d]),
            "energy": mm.SquaredL2(),
        }
        field = mm.Matern(smoothness=2 - d / 2, length=1, variance=0, mean=math.log(3))
        model = mm.Diffusion(meshes, field, dirichlet=FLOW, quantities=quantities)
        assert values(model, 1).ravel() == pytest.approx([3, -3, 0.7, 1, 0.5, 0.73, 0.25, 1 / 3])


def test_flow_through_an_annulus_converges_at_second_order(geometry):
    meshes = geometry(
        "Circle(1) = {0,0,0,1}; Circle(2) = {0,0,0,.25}; Curve Loop(1) = 1; Curve Loop(2) = 2;"
        'Plane Surface(1) = {1,2}; Physical Curve("rim") = 1; Physical Curve(7) = 2;'
    )
    quantities = {"flux": mm.Flux(7), "on the rim": mm.Point([math.cos(1), math.sin(1)])}
    model = mm.Diffusion(meshes, UNIFORM, dirichlet={"rim": 1, 7: 0}, quantities=quantities)
    errors = [np.abs(values(model, n).ravel() - [2 * math.pi / math.log(4), 1]) for n in (1, 3)]
    assert errors[0][0] / errors[1][0] > 10
    assert errors[1] == pytest.approx(0, abs=1e-3 * 2 * math.pi / math.log(4))


def test_the_mean_over_a_region(geometry):
    meshes = geometry(
        "Rectangle(1) = {0,0,0,.4,1}; Rectangle(2) = {.4,0,0,.6,1}; Coherence;"
        'Physical Surface("left") = 1; Physical Surface(9) = 2; Physical Surface("all") = {1,2};'
        'Physical Curve("xmin") = Curve In BoundingBox{-.1,-1,-1,.1,2,1};'
        'Physical Curve("xmax") = Curve In BoundingBox{.9,-1,-1,1.1,2,1};'
    )
    quantities = {str(key): mm.Mean(key) for key in ("left", 9, "all")}
    for solver in ("batched", "petsc"):
        model = mm.Diffusion(meshes, UNIFORM, dirichlet=FLOW, quantities=quantities, solver=solver)
        assert values(model, 1).ravel() == pytest.approx([0.8, 0.3, 0.5])


def test_the_fluxes_of_each_sample_add_up_to_the_source(square):
    quantities = {side: mm.Flux(side) for side in ("xmin", "xmax", "ymin", "ymax")}
    model = mm.Diffusion(square, FIELD, dirichlet=5, source=2, quantities=quantities)
    fluxes = values(model, 2, 1, samples=8)
    assert fluxes.sum(axis=2) == pytest.approx(2)
    assert fluxes.std(axis=0).min() > 0.01


def test_the_flow_cell_has_a_mean_log_outflow_of_zero(square):
    field = mm.Matern(smoothness=1, length=0.5, variance=1.5)
    flow = mm.Diffusion(square, field, dirichlet=FLOW, quantities={"q": mm.Flux("xmax")})

    class Logarithm:
        directions, work, hints = 1, flow.work, flow.hints

        def evaluate(self, indices, draws):
            return np.log(flow.evaluate(indices, draws))

    estimate = mm.mlmc(Logarithm(), rmse=0.004)["q"]
    assert abs(estimate.mean) < 3 * estimate.rmse


def test_a_very_long_correlation_length_scales_the_deterministic_solution(square):
    field = mm.Matern(smoothness=1, length=1000, variance=0.8, mean=0.5)
    model = mm.Diffusion(
        square, field, source=1, dirichlet={"xmin": 0, "xmax": 0}, quantities={"q": mm.Mean()}
    )
    estimate = mm.mlmc(model, relative_rmse=0.004)["q"]
    assert abs(estimate.mean - math.exp(0.4 - 0.5) / 12) < 3 * estimate.rmse


def test_memory_does_not_grow_with_the_samples_in_a_block(square):
    model = mm.Diffusion(square, FIELD, dirichlet=FLOW, quantities={"q": mm.Flux("xmax")})

    def peak(samples):
        tracemalloc.start()
        values(model, 3, 2, samples=samples)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    values(model, 3, 2)
    assert peak(640) < 1.5 * peak(64)


def test_doubtful_problems_are_flagged(square):
    model = mm.Diffusion(
        square, FIELD, dirichlet={"xmin": 1, "ymin": 0}, quantities={"q": mm.Flux("xmax")}
    )
    assert "different heads meet" in model.hints.warnings[0]
    assert "flux there is zero" in model.hints.warnings[1]
    assert values(model, 0).item() == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dirichlet": {}}, "no Dirichlet boundary.*xmin"),
        ({"dirichlet": {"left": 1}}, "unknown boundary 'left'.*Valid: xmin, xmax, ymin, ymax"),
        ({"dirichlet": {"xmin": 1, 1: 2}}, "overlap"),
        ({"dirichlet": {"xmin": math.nan}}, "finite"),
        ({"quantities": {}}, "at least one"),
        (
            {"quantities": {"h": mm.Point([1.001, 0.5])}},
            r"'h': the point \(1.001, 0.5\) is outside",
        ),
        ({"quantities": {"h": mm.Point([0.5])}}, "2 coordinates"),
        ({"quantities": {"h": mm.Mean([[2, 2], [3, 3]])}}, "outside the domain"),
        ({"quantities": {"h": mm.Mean("clay")}}, "unknown region"),
        ({"quantities": {"h": "mean"}}, "must be a Flux, Point"),
        ({"solver": "fast"}, "unknown solver"),
        ({"pading": 1}, "Did you mean 'padding'"),
    ],
)
def test_bad_problems(square, change, message):
    with pytest.raises(mm.InputError, match=message):
        mm.Diffusion(square, FIELD, **{"dirichlet": FLOW, "quantities": {"q": mm.Mean()}} | change)


def test_a_point_in_a_hole_is_outside(aquifer):
    with pytest.raises(mm.InputError, match="outside"):
        mm.Diffusion(aquifer, UNIFORM, dirichlet=0, quantities={"q": mm.Point([1200, 450])})


def test_a_part_without_a_head_is_refused(geometry):
    meshes = geometry('Disk(1) = {0,0,0,1}; Disk(2) = {3,0,0,1}; Physical Curve("rim") = 1;')
    with pytest.raises(mm.InputError, match="has no Dirichlet boundary"):
        mm.Diffusion(meshes, UNIFORM, dirichlet={"rim": 0}, quantities={"q": mm.Mean()})


def test_a_killed_compilation_does_not_block_later_runs(square, empty_cache, monkeypatch):
    """With `monkeypatch` the cache keeps no levels, so the second model needs its forms again."""

    def build():
        return mm.Diffusion(square, UNIFORM, dirichlet=FLOW, quantities={"q": mm.Flux("xmax")})

    build()
    newest = max(empty_cache.glob("forms/*/*.c.cached"), key=lambda path: path.stat().st_mtime)
    newest.unlink()
    assert values(build(), 0).item() == pytest.approx(1)
    assert newest.exists()
    newest.with_suffix("").unlink()  # as if an eviction had been killed
    assert values(build(), 0).item() == pytest.approx(1)
