"""Maps of the solution and samples of the field, read back from their files."""

import math

import meshio
import numpy as np
import pytest

import matern_mlmc as mm
from matern_mlmc.geometry.transfer import interpolation, regular_mesh
from matern_mlmc.sampling.built_model import engine_of

ORIGIN = np.array([5e5, 4e6])
RING = """Disk(1) = {5e5, 4e6, 0, 100}; Disk(2) = {5e5, 4e6, 0, 30};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"""


def test_the_maps_of_a_ring_are_right_up_to_its_curves(geometry, tmp_path):
    """A field far longer than the domain is one number, and u is exp(−Z) times a known function."""
    field = mm.Matern(smoothness=2.5, length=1e5, variance=0.25)
    data = {"source": 1, "dirichlet": 0, "quantities": {"mean": mm.Mean()}}
    model = mm.Diffusion(geometry(RING), field, sampler=mm.KarhunenLoeve(terms=1), **data)
    maps = mm.solution_maps(model)
    maps.save(tmp_path / "u.vtu")
    read = meshio.vtu.read(tmp_path / "u.vtu")
    r = np.linalg.norm(read.points[:, :2] - ORIGIN, axis=1)
    plain = (100**2 - r**2 - (100**2 - 30**2) * np.log(100 / r) / math.log(100 / 30)) / 4
    mean = plain * math.exp(0.125)
    assert (r.min(), r.max()) == pytest.approx((30, 100))
    assert len(read.cells_dict["triangle"]) > 2000
    assert not maps.warnings
    inner = plain > 1e-3
    for name, exact in [("mean", mean), ("std", mean * math.sqrt(math.expm1(0.25)))]:
        ratios = read.point_data[name][inner] / exact[inner]
        assert np.abs(ratios - 1).max() < 0.2, name
        assert np.median(ratios) == pytest.approx(1, abs=0.07), name
        assert not read.point_data[name][~inner].any()
    assert 0.005 < np.median(maps.standard_error[inner] / maps.std[inner]) < 0.025


@pytest.mark.parametrize("kind", ["finite-volume", "petsc"])
def test_maps_agree_with_a_points_statistics(kind, square):
    field = mm.Matern(smoothness=1, length=1)
    data = {"dirichlet": {"xmin": 1, "xmax": 0}, "quantities": {"u": mm.Point([0.3, 0.9])}}
    grid = mm.GridDiffusion([[0, 0], [1, 1]], field, **data)
    model = grid if kind != "petsc" else mm.Diffusion(square, field, solver=kind, **data)
    maps = mm.solution_maps(model, 0.05, max_level=2)
    result = mm.mlmc(grid, rmse=0.003, statistics={"std": mm.Std("u")})
    weights = interpolation(engine_of(model).mesh((2,) * model.directions), np.array([[0.3, 0.9]]))
    assert weights @ maps.mean == pytest.approx(result["u"].mean, abs=0.025)
    assert weights @ maps.std == pytest.approx(result["std"].mean, abs=0.02)


def test_interpolation_is_exact_for_linear_functions_and_local(aquifer):
    coarse, points = aquifer[0], aquifer[1].points
    matrix = interpolation(coarse, points)
    assert matrix @ coarse.points == pytest.approx(points)
    assert matrix.data.min() > -0.3
    assert (matrix.data < -1e-6).any()  # some points lie beyond the coarse mesh


def test_coupled_fields_are_written_in_the_users_coordinates(geometry, tmp_path):
    field = mm.Matern(smoothness=2, length=150, mean="(x - 5e5) / 10", variance=0.25)
    model = mm.Diffusion(geometry(RING), field, dirichlet=0, quantities={"mean": mm.Mean()})
    files = mm.write_fields(model, tmp_path / "z.vtu", [2, 1], samples=40)
    assert [file.name for file in files] == ["z-2.vtu", "z-1.vtu"]
    fine, coarse = map(meshio.vtu.read, files)
    noise = [
        np.array([x.point_data[f"Z_{i}"] for i in range(40)]) - (x.points[:, 0] - 5e5) / 10
        for x in (fine, coarse)
    ]
    assert noise[0].var() == pytest.approx(0.25, rel=0.3)
    assert fine.point_data["conductivity_3"] == pytest.approx(np.exp(fine.point_data["Z_3"]))
    moved = noise[1] @ interpolation(engine_of(model).mesh((1,)), fine.points[:, :2]).T
    assert (moved - noise[0]).std() < 0.1


def test_a_grids_coarse_field_is_part_of_its_fine_one(tmp_path):
    model = mm.GridDiffusion(
        [[1, 1, 1], [2, 2, 2]], mm.Matern(length=0.3), dirichlet=0, quantities={"q": mm.Mean()}
    )
    fine, coarse = map(meshio.vtu.read, mm.write_fields(model, tmp_path / "z.vtu", [(1, 0, 1), 0]))
    values = dict(zip(map(tuple, fine.points), fine.point_data["Z"], strict=True))
    assert [values[tuple(x)] for x in coarse.points] == coarse.point_data["Z"].tolist()
    corners = fine.points[fine.cells_dict["tetra"]]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]) == pytest.approx(1 / 256)


def test_bad_input(tmp_path):
    model = mm.GridDiffusion(
        [[0], [1]], mm.Matern(length=1), dirichlet=0, quantities={"q": mm.Mean()}
    )
    for call, message in [
        (lambda: mm.solution_maps(lambda level, draws: draws.normal(1)), "need a Diffusion"),
        (lambda: mm.write_fields(model, tmp_path / "z.png"), "must end in .vtu"),
        (lambda: mm.write_fields(model, tmp_path / "no" / "z.vtu"), "cannot write"),
        (lambda: mm.write_fields(model, tmp_path / "z.vtu", [1.5]), "whole number"),
        (lambda: mm.write_fields(model, tmp_path / "z.vtu", [99]), "beyond the finest"),
    ]:
        with pytest.raises(mm.InputError, match=message):
            call()
    assert not [*tmp_path.iterdir()]


def test_interpolation_finds_the_right_cells_in_a_flat_mesh():
    axes = np.linspace(0, 1000, 9), np.linspace(0, 1000, 9), np.linspace(0, 20, 129)
    mesh = regular_mesh(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3), (8, 8, 128))
    places = np.random.default_rng(0).uniform(0, [1000, 1000, 20], (300, 3))
    assert interpolation(mesh, places).data.min() > -1e-9


def test_a_map_of_one_expression_ignores_the_others():
    quantities = {"h": mm.Point([0.5]), "twice": "2 * a", "d": "h - twice", "ratio": "d / h"}
    data = {"dirichlet": {"xmin": 0, "xmax": 1}, "parameters": {"a": mm.Normal(1, 1e-9)}}
    model = mm.Diffusion(
        mm.MeshHierarchy.from_box([0], [1]),
        mm.Matern(length=1, variance=0),
        quantities=quantities,
        **data,
    )
    (found,) = engine_of(model).solutions([(0,)], mm.RandomDraws(2), of="d")
    assert (found.min(), found.max()) == pytest.approx((-2, -1))
