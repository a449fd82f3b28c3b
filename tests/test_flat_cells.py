"""Cells that fit the medium: flat ones in columns, from a box, a geometry or layers."""

import itertools
import math
import re

import numpy as np
import pytest
import ufl
from conftest import ROOT
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import matern_mlmc as mm
from matern_mlmc.geometry.columns import Blocks, Columns, Spacing, on_lines
from matern_mlmc.geometry.hierarchy import levels_of
from matern_mlmc.geometry.mesh import Mesh, among
from matern_mlmc.geometry.validation import validate

BEDS = {2: mm.Matern(length=[40, 1]), 3: mm.Matern(length=[40, 40, 1])}
ENDS = {"xmin": 1, "xmax": 0}
SCRIPTS = {
    "a dam with a core": """
        Point(1) = {0,0,0}; Point(2) = {100,0,0}; Point(3) = {60,20,0}; Point(4) = {45,20,0};
        Line(1) = {1,2}; Line(2) = {2,3}; Line(3) = {3,4}; Line(4) = {4,1};
        Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Rectangle(2) = {50,0,0,4,15};
        BooleanFragments{Surface{1,2}; Delete;}{}""",
    "a pile and a drain": """
        Rectangle(1) = {0,0,0,100,10}; Point(9) = {40,2,0}; Point(10) = {40,7.3,0};
        Point(11) = {60,3,0}; Point(12) = {80,4,0}; Line(9) = {9,10}; Line(10) = {11,12};
        Curve{9,10} In Surface{1}; Physical Curve("pile") = {9}; Physical Curve("drain") = {10};""",
    "a lens and a pit": """
        Box(1) = {0,0,0,100,80,10}; Box(2) = {20,20,3,30,30,2}; Box(3) = {60,50,6,20,20,4};
        BooleanDifference(4) = {Volume{1}; Delete;}{Volume{3}; Delete;};
        BooleanFragments{Volume{4,2}; Delete;}{}""",
    "a wedge": "Wedge(1) = {0,0,0,100,60,10,30};",
    "a turned lens": """
        Box(1) = {0,0,0,100,80,10}; Box(2) = {40,10,3,30,30,2};
        Rotate{{0,0,1},{40,10,0},0.4}{Volume{2};} BooleanFragments{Volume{1,2}; Delete;}{}""",
}


def measures(mesh):
    areas = [
        mesh.facet_areas(x).sum() for x in [mesh.outline, *(g.members for g in mesh.boundaries)]
    ]
    return [mesh.volumes.sum(), *areas, *(mesh.volumes[g.members].sum() for g in mesh.regions)]


def largest_angle(mesh):
    """Between two facets of a cell, in degrees."""
    corners = mesh.points[mesh.cells]
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1]).mT
    normals = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    pairs = itertools.combinations(normals.swapaxes(0, 1), 2)
    return 180 - math.degrees(math.acos(max(np.vecdot(a, b).max() for a, b in pairs)))


def solved(model, level):
    index = level if isinstance(level, tuple) else (level,) * model.directions
    return model.evaluate([index], mm.RandomDraws(1))[0, 0]


@given(st.integers(0, 2**32), st.integers(1, 2), st.integers(1, 3), st.booleans())
def test_columns_fill_random_layers_that_pinch_out(seed, plan_dimension, splits, has_beds):
    rng = np.random.default_rng(seed)
    points, cells = on_lines([np.cumsum(rng.uniform(1, 9, 4)) for _ in range(plan_dimension)])
    thickness = rng.uniform(0.1, 2, (3, len(points))) * (rng.random((3, len(points))) < 0.7)
    thickness[1] += 0.1
    heights = np.cumsum([rng.normal(size=len(points)), *thickness], axis=0)[:, cells]
    blocks = Blocks(np.tile(cells, (3, 1)), *map(np.concatenate, (heights[:-1], heights[1:])))
    bed = (lambda x: x[:, -1] + 0.1 * x[:, 0]) if has_beds else None
    columns = Columns(points, blocks, Spacing(0.5, splits, 1e-12, bed))
    mesh = Mesh(columns.points, columns.simplices(columns.floors, columns.ceilings)[0])
    plan = Mesh(points, cells)
    assert mesh.volumes.sum() == pytest.approx(plan.volumes @ thickness.sum(0)[cells].mean(1))
    assert mesh.volumes.min() > 0
    # A facet without a neighbour is on the floor, on the ceiling or over the plan's outline.
    corners = mesh.points[mesh.outline][..., :-1]
    on_wall = np.isclose(corners[:, :, None], plan.bounds).all(axis=1).any(axis=(1, 2))
    assert (~on_wall).sum() == 2 * len(cells)


@pytest.mark.parametrize("name", SCRIPTS)
def test_flat_cells_keep_every_face_of_a_geometry(geometry, name):
    meshes = geometry(SCRIPTS[name])
    fitted = mm.fitted_meshes(meshes, BEDS[meshes.dimension])
    assert levels_of(fitted).is_flat
    for level in (0, 0.5, 1):
        validate(fitted[level])
        assert measures(fitted[level]) == pytest.approx(measures(meshes[0]))
    assert len(fitted[1].cells) == pytest.approx(len(fitted[0].cells) << meshes.dimension, rel=0.1)
    assert largest_angle(fitted[1]) < 155


@settings(max_examples=10)
@given(st.floats(-90, 90), st.sampled_from([(100, 100), (400, 10)]), st.sampled_from([0, 5e6]))
def test_cells_lie_along_the_beds_at_any_dip(dip, extents, offset):
    box = mm.MeshHierarchy.from_box([offset] * 2, np.add(offset, extents))
    fitted = mm.fitted_meshes(box, mm.Matern(length=[40, 1], angle=dip))
    mesh = fitted[math.ceil(math.log2(fitted.size(0) / 5))]
    along, across = (
        np.ptp(mesh.points[mesh.cells] @ [math.cos(x), math.sin(x)], axis=1)
        for x in np.radians([dip, dip + 90])
    )
    assert mesh.volumes.sum() == pytest.approx(np.prod(extents))
    assert np.median(across) < 0.5
    assert np.median(along / across) > 2
    assert largest_angle(mesh) < 140


def test_a_curved_outline_is_followed_ever_more_closely(geometry):
    fitted = mm.fitted_meshes(geometry("Disk(1) = {0,0,0,100,5};"), BEDS[2])
    missing = [500 * math.pi - fitted[level].volumes.sum() for level in range(3)]
    assert levels_of(fitted).is_flat
    assert 0 < missing[2] < missing[0] / 8


ISLAND = """
    Cylinder(1) = {0,0,0,0,0,4,100}; Cylinder(2) = {0,0,4,0,0,1,100};
    Cylinder(3) = {30,0,-1,0,0,7,2}; BooleanDifference{Volume{1,2}; Delete;}{Volume{3}; Delete;}
    BooleanFragments{Volume{:}; Delete;}{}"""


@pytest.mark.parametrize("dip", [0, 0.3])
def test_layers_within_curved_walls_get_flat_cells(geometry, dip):
    meshes = geometry(f"{ISLAND} Rotate{{{{0,1,0}},{{0,0,0}},{dip}}}{{Volume{{:}};}}")
    fitted = mm.fitted_meshes(
        meshes, mm.Matern(length=[80, 80, 2], angle=[0, math.degrees(dip), 0])
    )
    assert levels_of(fitted).is_flat
    validate(mesh := fitted[2])
    assert largest_angle(mesh) < 155
    plan, rims = math.pi * (100**2 - 2**2), 2 * math.pi * np.array([2, 8, 100, 400])
    volumes = sorted(mesh.volumes[group.members].sum() for group in mesh.regions)
    areas = sorted(mesh.facet_areas(x.members).sum() for x in mesh.boundaries if not x.name)
    assert volumes == pytest.approx([plan, 4 * plan], rel=0.004)
    assert areas == pytest.approx([*rims, plan, plan, plan], rel=0.004)


def test_a_round_lens_that_no_plan_shows_keeps_the_cells_of_gmsh(geometry):
    lens = "Box(1) = {0,0,0,90,90,30}; Cylinder(2) = {40,40,9,0,0,5,9}; Coherence;"
    assert mm.fitted_meshes(meshes := geometry(lens), BEDS[3]) is meshes


def test_a_polygon_that_the_built_in_kernel_extrudes_is_not_curved(tmp_path):
    (script := tmp_path / "prism.geo").write_text("""
        Point(1) = {0,0,0}; Point(2) = {90,0,0}; Point(3) = {30,70,0};
        Line(1) = {1,2}; Line(2) = {2,3}; Line(3) = {3,1}; Curve Loop(1) = {1:3};
        Plane Surface(1) = {1}; Extrude{0,0,5}{Surface{1};}""")
    fitted = mm.fitted_meshes(mm.MeshHierarchy.from_geometry(script), BEDS[3])
    assert levels_of(fitted).is_flat
    assert not levels_of(fitted).curved


def test_given_cells_are_left_alone(square):
    for meshes in (
        mm.MeshHierarchy.from_box([0, 0], [1, 1], nested=False),
        mm.MeshHierarchy.from_box([0, 0], [1, 1], nested=True),
        mm.MeshHierarchy.from_meshes(ROOT / "tests" / "released" / "halves.msh"),
    ):
        assert mm.fitted_meshes(meshes, BEDS[meshes.dimension]) is meshes
    sampler = mm.FieldSampler(square, mm.Matern(length=[1, 0.05]))
    assert sampler.space(1).dofmap.index_map.size_local == len(square[1].points)


def test_flat_cells_do_not_lock():
    """Recharge to a thin, tilted strip raises its mean head by L² / 12."""
    box = mm.MeshHierarchy.from_box([0, 0], [1000, 5])
    meshes = mm.fitted_meshes(box, mm.Matern(length=[400, 2], angle=0.3))
    data = {"dirichlet": {"xmin": 0, "xmax": 0}, "source": 12e-6, "quantities": {"q": mm.Mean()}}
    model = mm.Diffusion(meshes, mm.Matern(length=1, variance=0), **data)
    errors = [1 - solved(model, level)[0] for level in range(3)]
    assert errors[0] < 0.1
    assert errors[2] == pytest.approx(errors[0] / 16, rel=0.3)


def test_the_spde_has_the_right_covariance_on_flat_cells():
    field = mm.Matern(smoothness=1, length=[600, 12], angle=0.5)
    meshes = mm.fitted_meshes(mm.MeshHierarchy.from_box([0, 0], [1000, 20]), field)
    sampler = mm.FieldSampler(meshes, field, sampler="spde")
    fine, coarse = sampler.values([2, 1], mm.RandomDraws(4000))
    points = sampler.space(2).tabulate_dof_coordinates()[:, :2]
    middle = np.linalg.norm(points - [500, 10], axis=1).argmin()
    exact = field.correlation(points - points[middle])
    assert np.abs(fine.T @ fine[:, middle] / len(fine) - exact).max() < 0.1
    assert np.corrcoef(fine.mean(axis=1), coarse.mean(axis=1))[0, 1] > 0.99


@pytest.fixture(scope="module")
def plan():
    return mm.MeshHierarchy.from_box([0, 0], [100, 50])


def test_layers_carry_flow_side_by_side_and_in_series(plan):
    site = mm.extrude(plan, 0, {"sand": -10, "clay": -12, "gravel": -20})
    k, depths = np.array([10, 0.1, 50]), np.array([10, 2, 8])
    means = dict(zip(["sand", "clay", "gravel"], np.log(k).tolist(), strict=True))
    field = mm.Matern(length=50, variance=0, mean=means)
    for heads, outlet, exact in [
        (ENDS, "xmax", k @ depths * 50 / 100),
        ({"top": 1, "bottom": 0}, "bottom", 5000 / (depths / k).sum()),
    ]:
        model = mm.Diffusion(site, field, dirichlet=heads, quantities={"q": mm.Flux(outlet)})
        for index in [(0, 0), (1, 0), (0, 2)]:
            assert solved(model, index) == pytest.approx([exact])


def test_a_layer_pinches_out_under_a_curved_top(aquifer):
    top = "5 + 2 * sin(x / 300)"
    site = mm.extrude(aquifer, top, {"lens": f"min({top}, 6 - y / 100)", "base": -20})
    for level in (0, 1, (2, 0)):
        validate(mesh := site[level])
        named = np.concatenate(
            [mesh.boundary(x) for x in ["top", "bottom", "river", "well", "bedrock"]]
        )
        assert len(named) == len(mesh.outline)
        assert among(named, mesh.outline).all()
    plan = aquifer[3]
    x, y = plan.centroids().T
    exact = plan.volumes @ np.maximum(2 * np.sin(x / 300) - 1 + y / 100, 0)
    assert mesh.volumes[mesh.region("lens")].sum() == pytest.approx(exact, rel=0.01)


def test_a_lens_between_the_coarsest_nodes_is_on_level_0(plan):
    lens = "min(0, (hypot(x - 37, y - 21) - 5) / 5)"
    assert len(mm.extrude(plan, 0, {"lens": lens, "rest": -9})[0].region("lens"))


@pytest.mark.parametrize(
    ("top", "clay"),
    [
        (20, "11 - min(2, max(0, hypot(x - 43, y - 27) - 1))"),
        ("min(20, 11 + 40 * abs(x - 17.1))", 9),
    ],
    ids=["a window", "a gully"],
)
def test_a_narrow_place_that_coarse_levels_miss_is_not_taken_for_convergence(plan, top, clay):
    site = mm.extrude(plan, top, {"sand": 11, "clay": clay, "gravel": 0})
    field = mm.Matern(length=50, variance=0, mean={"clay": -12, "*": 0})
    model = mm.Diffusion(
        site, field, dirichlet={"top": 1, "bottom": 0}, quantities={"q": mm.Flux("bottom")}
    )
    result = mm.mlmc(model, rmse=1e3, max_level=2)
    assert not result.converged
    assert re.search(r"'(clay|sand)' thins or swells sharply near \((4[234]|1[67])", str(result))


def test_a_wedge_is_no_narrow_place_and_its_end_has_no_wall(plan):
    site = mm.extrude(plan, "max(0, 9 - x / 10)", {"sand": 0})
    data = {"field": mm.Matern(length=50, variance=0), "quantities": {"q": mm.Mean()}}
    assert mm.Diffusion(site, dirichlet={"xmin": 0}, **data).hints.trusted_level == 0
    with pytest.raises(mm.InputError, match="'xmax' has no wall, since all layers pinch out"):
        mm.Diffusion(site, dirichlet=ENDS, **data)


def test_a_form_on_sloping_layers_is_the_same_as_diffusion(plan):
    def darcy(level):
        u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        form = level.conductivity * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        bcs = [level.dirichlet(head, side) for side, head in ENDS.items()]
        return mm.Equation(form, u, bcs, {"q": mm.Flux("xmax")})

    site, field = mm.extrude(plan, "10 + x / 30", {"a": "5 + x / 60", "b": 0}), BEDS[3]
    own = mm.FormModel(mm.fitted_meshes(site, field), field, darcy)
    usual = mm.Diffusion(
        site, field, dirichlet=ENDS, quantities={"q": mm.Flux("xmax")}, closure=False
    )
    assert solved(own, (0, 1)) == pytest.approx(solved(usual, (0, 1)))


def test_a_point_on_a_surface_that_varies_is_on_every_level(plan):
    site, at = (
        mm.extrude(plan, "sin(x / 9)", {"all": "sin(x / 9) - 0.2"}),
        [41, 20, math.sin(41 / 9)],
    )
    data = {"dirichlet": {"top": 3, "bottom": 0}, "quantities": {"head": mm.Point(at)}}
    model = mm.Diffusion(site, mm.Matern(length=50, variance=0), **data)
    assert [solved(model, level)[0] for level in range(2)] == pytest.approx([3, 3])
    with pytest.raises(mm.InputError, match="outside the domain, which there lies between"):
        mm.Diffusion(
            site, mm.Matern(length=50), dirichlet=0, quantities={"h": mm.Point([41, 20, 0])}
        )


@pytest.mark.parametrize("method", [mm.mimc, mm.miqmc])
def test_the_plan_and_the_layers_are_two_directions(plan, method):
    site = mm.extrude(plan, "x / 50", {"upper": -3, "lower": -6})
    field = mm.Matern(smoothness=1.5, length=[400, 400, 24], mean={"upper": 1, "lower": 0})
    model = mm.Diffusion(site, field, dirichlet=ENDS, quantities={"q": mm.Flux("xmax")})
    ours, theirs = method(model, relative_rmse=0.02), mm.mlmc(model, relative_rmse=0.02, seed=1)
    assert ours.converged
    assert {(1, 0), (0, 1), (1, 1)} <= {x.index for x in ours.levels}
    assert abs(ours["q"].mean - theirs["q"].mean) < 3 * math.hypot(ours["q"].rmse, theirs["q"].rmse)


@pytest.mark.parametrize(
    ("top", "layers", "message"),
    [
        (0, {"a": -5, "b": "-9 + x / 10"}, "layers cross at .* 'b' is at .* bottom of 'a'"),
        (-9, {"a": -5}, "above the top"),
        (0, {"a": -5, "b": -5}, "'b' has no thickness anywhere"),
        (0, {}, "at least one layer"),
        (lambda x, y: 0, {"a": -5}, "must take one array"),
        ("z", {"a": -5}, "top: .*'z'"),
        (0, {"a": "-1 / x"}, "the bottom of 'a'"),
    ],
)
def test_bad_layers_are_refused(plan, top, layers, message):
    with pytest.raises(mm.InputError, match=message):
        mm.extrude(plan, top, layers)


def test_layers_in_a_problem_file(tmp_path):
    (file := tmp_path / "site.toml").write_text("""
        [domain]
        box = [[0, 0], [100, 50]]
        top = 0
        layers = [{ name = "sand", bottom = -4 }, { name = "clay", bottom = -10 }]
        [field]
        length = 30
        variance = 0
        [equation]
        dirichlet = { xmin = 1, xmax = 0 }
        anisotropy = { clay = [0.5, 1, 0.01] }
        [quantities]
        q = { kind = "flux", boundary = "xmax" }""")
    assert mm.Problem.load(file).run(rmse=0.01)["q"].mean == pytest.approx(2 + 1.5)
    file.write_text(file.read_text().replace('"clay", b', '"sand", b'))
    with pytest.raises(mm.InputError, match="a name of its own"):
        mm.Problem.load(file)


def test_a_layer_may_not_take_the_name_of_a_region():
    pytest.importorskip("shapely")
    square, lens = [[0, 0], [9, 0], [9, 9], [0, 9]], [[3, 3], [6, 3], [6, 6], [3, 6]]
    plan = mm.MeshHierarchy.from_outline(square, regions={"clay": lens})
    with pytest.raises(mm.InputError, match="a region named 'clay'"):
        mm.extrude(plan, 0, {"sand": -1, "clay": -2})
