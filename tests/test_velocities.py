"""Velocities balance in every cell, and particles follow them to an outlet."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import matern_mlmc as mm
from matern_mlmc.geometry.mesh import DomainMesh, Mesh, with_sides
from matern_mlmc.models.tracked import each_sample_of, with_velocities
from matern_mlmc.tracking.particles import track
from matern_mlmc.tracking.routes import Route

ANY = {"q": mm.Mean()}
ROUGH = mm.Matern(smoothness=1, length=60, variance=2)
SQUARE = [[0, 0], [100, 0], [100, 100], [0, 100]]
RAIN = {"rain": mm.Lognormal(1e-3, 3e-4), "bed": mm.Lognormal(0.5, 0.2), "stage": mm.Normal(9, 0.1)}


def flows_of(model, level, samples=3):
    def read(reader, solutions):
        flows = reader.aquifer(solutions)
        return [(reader.aquifer, flows.only(i)) for i in range(flows.samples)]

    return each_sample_of(with_velocities(model, None), level, mm.RandomDraws(samples), read)


def site(**data):
    lines = {"river": [[50, 0], [40, 50], [55, 100]], "fault": [[70, 20], [75, 80]]}
    lake = {"lake": [[10, 60], [30, 60], [30, 80], [10, 80]]}
    meshes = mm.MeshHierarchy.from_outline(SQUARE, lines=lines, regions=lake)
    return mm.Diffusion(meshes, ROUGH, quantities=ANY, **data)


def layers(**data):
    meshes = mm.extrude(mm.MeshHierarchy.from_box([0, 0], [100, 80]), "x / 50", {"a": -4, "b": -9})
    field = mm.Matern(smoothness=1, length=[80, 80, 8], variance=1, mean={"a": 0, "b": 2})
    return mm.Diffusion(meshes, field, quantities=ANY, anisotropy=[1, 1, 0.1], **data)


def grid(kind, dimension):
    sides = {"dirichlet": {"xmin": "stage", "ymin": "stage"}, "neumann": {"ymax": "rain * x"}}
    sides |= {"robin": {"xmax": mm.Robin("bed", 8)}, "source": "rain", "parameters": RAIN}
    well = mm.Well([62, 41, 50][:dimension], -1, name="W")
    box = [[0] * dimension, [100] * dimension]
    return mm.GridDiffusion(box, ROUGH, quantities=ANY, discretisation=kind, wells=[well], **sides)


EVERYTHING = {
    "dirichlet": {"xmin": "stage + y / 100"},
    "neumann": {"xmax": "rain * y"},
    "source": {"lake": 0, "*": "rain * (1 + x / 100)"},
    "robin": {"river": mm.Robin("bed", "stage - y / 200"), "lake": mm.Robin("0.01 + x / 1e4", 10)},
    "barriers": {"fault": "bed"},
    "wells": [mm.Well([85, 50], "-1000 * rain", name="W", radius=0.2), mm.Well([20, 20], 0.5)],
    "parameters": RAIN,
}
WATER_TABLE = EVERYTHING | {"bottom": "x / 50", "robin": {"river": mm.Robin("bed", 9, 8.9)}}
MODELS = {
    "confined": lambda: site(**EVERYTHING),
    "plain": lambda: site(**EVERYTHING, solver="petsc"),
    "unconfined": lambda: site(**WATER_TABLE),
    "inner head": lambda: site(dirichlet={"river": 1}, source=1e-3, barriers={"fault": 0}),
    "layers": lambda: layers(
        dirichlet={"xmin": 1},
        neumann={"top": 1e-3},
        wells=[mm.Well([60, 40], -5, name="W", radius=0.5, screen=[-8, -2])],
    ),
    "line": lambda: mm.Diffusion(
        mm.MeshHierarchy.from_box([0], [100]), ROUGH, quantities=ANY, dirichlet=0, source="x / 1e4"
    ),
    "volumes": lambda: grid("finite-volume", 2),
    "differences": lambda: grid("finite-difference", 2),
    "differences in 3D": lambda: grid("finite-difference", 3),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_cell_balances_and_the_outlets_have_the_budgets_flows(name):
    model, level = MODELS[name](), int(name != "layers")
    engine, index = mm.sampling.built_model.engine_of(model), (level,) * model.directions
    budgets = engine.sampled([index], mm.RandomDraws(3), controlled=False).accounts[:, 0]
    for (aquifer, flows), budget in zip(flows_of(model, level), budgets, strict=True):
        shapes, outlets, sides, ports = aquifer.shapes, aquifer.outlets, flows.sides, flows.ports
        sides, ports, scale = sides.ravel(), ports.ravel(), np.abs(budget).max()
        cells = np.repeat(np.arange(len(shapes.volumes)), np.diff(outlets.port_starts))
        given = np.bincount(cells, ports, len(shapes.volumes))
        assert sides.reshape(-1, shapes.faces).sum(axis=1) == pytest.approx(given, abs=1e-6 * scale)
        is_plain = outlets.of_sides < 0
        beyond = np.where(shapes.across < 0, 0.0, sides[shapes.across])
        assert sides[is_plain] == pytest.approx(-beyond[is_plain], rel=1e-12, abs=0)
        totals = {
            name: ports[outlets.of_ports == i].sum() - sides[outlets.of_sides == i].sum()
            for i, name in enumerate(outlets.names)
        }
        totals["source and wells"] = ports.sum()
        for account, flow in zip(model.hints.accounts, budget, strict=True):
            if not account.rule:
                assert totals[account.name] == pytest.approx(flow, abs=1e-6 * scale), account


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("kind", ["finite-element", "finite-volume", "finite-difference"])
def test_a_uniform_flow_is_exact(kind, dimension):
    box, field = [[0] * dimension, [1] * dimension], mm.Matern(length=1, variance=0, mean=1)
    slope, factors = np.array([3, -2, 1][:dimension]), [1, 2, 0.5][:dimension]
    head = " + ".join(f"{x} * {axis}" for x, axis in zip(slope, "xyz", strict=False))
    data = {"dirichlet": head, "porosity": 0.2, "anisotropy": factors, "quantities": ANY}
    if kind == "finite-element":
        model = mm.Diffusion(mm.MeshHierarchy.from_box(*box, nested=False), field, **data)
    else:
        model = mm.GridDiffusion(box, field, discretisation=kind, **data)
    (solution,) = mm.sample_solutions(model, 1)
    points, velocity = (
        np.random.default_rng(0).random((20, dimension)),
        -np.e * slope * factors / 0.2,
    )
    assert solution.velocity(points) == pytest.approx(np.tile(velocity, (20, 1)), rel=1e-7)
    if kind != "finite-volume":
        assert solution.head(points) == pytest.approx(points @ slope, abs=1e-8)
    for start in [points[0], [0.5] * dimension]:  # which is a node of the grids
        for sign in (1, -1):
            path = solution.path(start, backward=sign < 0)
            assert path.points == pytest.approx(
                start + sign * np.outer(path.times, velocity), abs=1e-7
            )
            assert np.abs(path.points[-1] - 0.5).max() == pytest.approx(0.5)
    assert solution.path(points[0], max_time=1e-4).points[-1] == pytest.approx(
        points[0] + 1e-4 * velocity
    )


def random_mesh(generator, dimension):
    """Delaunay's cells on random points of a unit box, with slivers and obtuse angles."""
    points = generator.random((int(generator.integers(30, 150)), dimension))
    points = np.where(generator.random(points.shape) < 0.15, points.round(), points)
    corners = np.indices([2] * dimension).reshape(dimension, -1).T
    points = np.unique(np.vstack([corners, points]), axis=0)
    cells = Delaunay(points).simplices.astype(np.int32)
    return points, cells[Mesh(points, cells).volumes > 1e-14]


@settings(max_examples=16)
@given(st.integers(0, 2**32 - 1), st.sampled_from([2, 3]), st.sampled_from([0, 0.3, -0.3]))
def test_no_particle_stalls_cycles_or_passes_a_wall(seed, dimension, source):
    generator = np.random.default_rng(seed)
    points, cells = random_mesh(generator, dimension)
    meshes = mm.geometry.hierarchy.hierarchy_of(
        mm.geometry.levels.MeshLevels(
            [with_sides(DomainMesh(points, cells, (), ()))], None, False, ()
        )
    )
    field = mm.Matern(smoothness=0.5, length=0.3, variance=9)
    data = {"dirichlet": {"xmin": 1, "xmax": 0}, "source": source, "sampler": "spectral"}
    model = mm.Diffusion(meshes, field, quantities=ANY, closure=False, **data)
    starts = np.vstack([generator.random((100, dimension)), points])
    for aquifer, flows in flows_of(model, 0, 8):
        for backward in (False, True):
            route, located = (
                Route.of(aquifer, None, backward=backward),
                aquifer.shapes.locate(starts),
            )
            found = track(route, flows, located, np.ones((1, len(starts))), traced=True)
            assert found.shares[0, :-1].sum() == pytest.approx(len(starts))
            assert found.shares[0, -1] == 0
            places, is_last = found.places(aquifer.shapes), np.diff(found.particles, append=-1) != 0
            assert np.isfinite(found.times).all()
            assert (np.abs(places - 0.5) <= 0.5 + 1e-12).all()
            assert (np.diff(found.times)[~is_last[:-1]] >= 0).all()
            if not source:
                assert np.abs(places[is_last, 0] - 0.5) == pytest.approx(0.5)
            assert np.bincount(found.particles).max() < len(cells)
