"""Gmsh scripts as people write them. What one asks for is done or refused, and never dropped."""

import itertools
import math
import re

import gmsh
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import matern_mlmc as mm
from matern_mlmc.geometry import comparison, gmsh_process, scripts
from matern_mlmc.geometry.step_units import shape_units

UNIFORM = mm.Matern(smoothness=1, length=10, variance=0)
PLAN = """
Point(1) = {0, 0, 0}; Point(2) = {6, 0, 0}; Point(3) = {6, 3, 0}; Point(4) = {0, 3, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""
SIDES = 'Physical Curve("west") = {4}; Physical Curve("east") = {2};\n'
DITCH = """
Point(5) = {1, 1, 0}; Point(6) = {3, 1, 0}; Point(7) = {4, 1, 0};
Line(5) = {5, 6}; Line(6) = {6, 7}; Physical Curve("ditch") = {5, 6};
"""
GRID = "Transfinite Curve{1:4} = 3; Transfinite Surface{1};"


@pytest.fixture
def script(tmp_path):
    def make(text, name="site.geo", **options):
        (tmp_path / name).write_text(text)
        return mm.MeshHierarchy.from_geometry(tmp_path / name, **options)

    return make


def solve(meshes, quantity, tolerance=0.005, **flow):
    model = mm.Diffusion(meshes, UNIFORM, quantities={"q": quantity}, **flow)
    result = mm.mlmc(model, relative_rmse=tolerance)
    assert (result.converged, result.solver) == (True, "batched")
    return result["q"]


def assert_halves(meshes, volume):
    """Each level covers the domain, and its cells are smaller along each axis."""
    levels = [meshes[level] for level in range(3)]
    assert [mesh.volumes.sum() for mesh in levels] == pytest.approx([volume] * 3)
    spans = [np.ptp(mesh.points[mesh.cells], axis=1).max(axis=0) for mesh in levels]
    assert (spans[2] < 0.65 * spans[0]).all()


@pytest.mark.parametrize(
    "recipe",
    [
        GRID,
        "Recombine Surface{1};",
        "Transfinite Line {1, -3} = 2 Using Progression 1.2; // one side only",
        f"{GRID} Recombine Surface {{:}}; Mesh.RecombineAll = 1; Mesh.Algorithm = 8;",
        "MeshAlgorithm Surface{1} = 3;",
        "Field[1] = BoundaryLayer; Field[1].CurvesList = {1}; Field[1].Size = 0.05;"
        "Field[1].Thickness = 0.5; Field[1].Quads = 1; BoundaryLayer Field = 1;",
    ],
)
def test_a_recipe_for_the_built_in_kernel_leaves_levels_that_converge(script, recipe):
    meshes = script(PLAN + SIDES + recipe)
    assert_halves(meshes, 18)
    mean = solve(meshes, mm.Mean(), source=1, dirichlet={"west": 0, "east": 0})
    assert abs(mean.mean - 3) < 2 * mean.rmse  # u = x (6 − x) / 2


@pytest.mark.parametrize("kernel", ["Built-in", "OpenCASCADE"])
@pytest.mark.parametrize("recipe", ["Layers{1};", "Layers{{1, 2}, {0.3, 1}}; Recombine;"])
def test_an_extrusion_refines_across_its_layers(script, kernel, recipe):
    extrusion = f"Extrude {{0, 0, 2}} {{ Surface{{1}}; {recipe} }}"
    assert_halves(script(f'SetFactory("{kernel}");{PLAN}{GRID}{extrusion}', coarsest_size=2), 36)


def test_a_layered_sweep_keeps_its_shape_and_is_split(script):
    sweep = "Extrude {{0, 1, 0}, {-1, 0, 0}, Pi / 2} { Surface{1}; Layers{4}; Recombine; }"
    meshes = script(PLAN + GRID + sweep)
    errors = [math.pi / 4 * (7**2 - 1) * 3 - meshes[level].volumes.sum() for level in range(3)]
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(4, rel=0.05)
    assert not comparison.unshrunk(meshes[1], meshes[2])


def test_a_function_may_have_a_recipe_too():
    def block():
        geo = gmsh.model.geo
        corners = [geo.addPoint(x, y, 0) for x, y in [(0, 0), (2, 0), (2, 1), (0, 1)]]
        lines = [geo.addLine(*ends) for ends in itertools.pairwise([*corners, corners[0]])]
        plan = geo.addPlaneSurface([geo.addCurveLoop(lines)])
        for line in lines:
            geo.mesh.set_transfinite_curve(line, 40)
        geo.mesh.setRecombine(2, plan)
        geo.extrude([(2, plan)], 0, 0, 1, numElements=[1], recombine=True)

    meshes = mm.MeshHierarchy.from_geometry(block, coarsest_size=1)
    assert_halves(meshes, 2)
    assert len(meshes[0].cells) < 500


@pytest.mark.parametrize("length", [12, 30, 50, 90, 400])
@pytest.mark.parametrize("fixed", [["ymin", "ymax"], ["ymin"]])
def test_a_thin_domain_shows_the_error_across_it(length, fixed):
    meshes = mm.MeshHierarchy.from_box([0, 0], [length, 1])
    model = mm.Diffusion(
        meshes, UNIFORM, source=1, dirichlet=dict.fromkeys(fixed, 0), quantities={"q": mm.Mean()}
    )
    exact = 1 / 12 if len(fixed) == 2 else 1 / 3
    for tolerance in (0.02, 0.002):
        result = mm.mlmc(model, rmse=tolerance)
        assert result.converged
        assert abs(result["q"].mean - exact) < tolerance


def test_a_domain_one_cell_thick_has_no_unknowns_on_level_0():
    meshes, field = mm.MeshHierarchy.from_box([0, 0], [250, 1]), mm.Matern(smoothness=1, length=50)
    flow = {"dirichlet": {"ymin": 0, "ymax": 2}, "quantities": {"q": mm.Flux("ymin")}}
    assert np.isin(meshes[0].points[:, 1], [0, 1]).all()
    batched, plain = (
        mm.Diffusion(meshes, field, solver=solver, **flow).evaluate([(1,), (0,)], mm.RandomDraws(2))
        for solver in ("batched", "petsc")
    )
    assert batched == pytest.approx(plain)
    outflow = mm.mlqmc(mm.Diffusion(meshes, field, **flow), relative_rmse=0.05)["q"]
    assert abs(outflow.mean - 500 * math.exp(0.5)) < 3 * outflow.rmse


def test_a_thin_region_shows_the_error_across_it(geometry):
    meshes = geometry(
        "Rectangle(1) = {0,0,0,10,4}; Rectangle(2) = {0,4,0,10,.1}; Rectangle(3) = {0,4.1,0,10,4};"
        'Coherence; Physical Surface("sand") = {1, 3}; Physical Surface("clay") = {2};'
    )
    field = mm.Matern(length=10, variance=0, mean={"sand": 12, "clay": 0})
    flow = {"dirichlet": {"ymin": 0, "ymax": 0}, "quantities": {"q": mm.Mean("clay")}}
    result = mm.mlmc(mm.Diffusion(meshes, field, source={"clay": 1200}, **flow), rmse=0.02)
    assert result["q"].mean == pytest.approx(1, abs=0.02)  # source × thickness² / 12


def test_a_thin_ring_is_resolved_before_a_run_stops(geometry):
    meshes = geometry(
        "Disk(1) = {0,0,0,1}; Disk(2) = {0,0,0,.97};"
        "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}",
        coarsest_size=0.4,
    )
    model = mm.Diffusion(meshes, UNIFORM, source=1, dirichlet=0, quantities={"q": mm.Mean()})
    assert mm.mlmc(model, rmse=1e-5)["q"].mean == pytest.approx(0.03**2 / 12, abs=1e-5)


def test_the_scaling_factor_sets_the_unit(script):
    meshes = script(f"{PLAN}{SIDES}Mesh.ScalingFactor = 0.01;")
    assert meshes.size(0) == pytest.approx(script(PLAN, "other.geo").size(0) / 100)
    outflow = solve(meshes, mm.Flux("west"), source=1, dirichlet={"west": 0})
    assert outflow.mean == pytest.approx(18e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Mesh 2; Plugin(Crack).Dimension = 1; Plugin(Crack).Run;", r"Plugin\(Crack\) splits"),
        ("Mesh 2; TransformMesh {2,0,0,0, 0,1,0,0, 0,0,1,0};", "would be lost"),
        ("General.AbortOnError = 0; Line(9) = {1, 77};", "Unknown control point 77"),
        ("Mesh.ScalingFactor = 0;", "ScalingFactor must be greater than 0"),
        ('Include "absent.geo";', "absent.geo"),
        (
            "Point(5) = {1,1,0}; Point(6) = {2,1,0}; Point(7) = {2,2,0}; Line(5) = {5,6};"
            "Line(6) = {6,7}; Line(7) = {7,5}; Curve Loop(2) = {5:7}; Plane Surface(2) = {2};",
            r"overlap at \(1\.\d+, 1\.\d+\)",
        ),
    ],
)
def test_what_cannot_be_done_is_refused(script, text, message):
    with pytest.raises(mm.InputError, match=message):
        script(PLAN + text)


def test_a_crack_is_refused_only_if_it_is_reached(script):
    assert script(f"{PLAN}If (0)\n Plugin(Crack).Run;\nEndIf\n")[0].volumes.sum() == pytest.approx(
        18
    )
    with pytest.raises(mm.InputError, match="Crack"):
        mm.MeshHierarchy.from_geometry(lambda: gmsh.plugin.run("Crack"))


def test_a_boundary_must_be_embedded_all_along(script):
    flow = {"dirichlet": {"west": 0}, "neumann": {"ditch": 1}}
    half = script(PLAN + SIDES + DITCH + "Curve{5} In Surface{1};")
    with pytest.raises(mm.InputError, match=r"'ditch' is not joined .* at \(3.5, 1\). Embed"):
        solve(half, mm.Flux("west"), **flow)
    assert solve(half, mm.Flux("west"), dirichlet={"west": 0, "east": 2}).mean == pytest.approx(1)
    whole = script(PLAN + SIDES + DITCH + "Curve{5, 6} In Surface{1};")
    assert solve(whole, mm.Flux("west"), **flow).mean == pytest.approx(3)
    with pytest.raises(mm.InputError, match=r"'ditch' lies inside the domain, .* no barrier"):
        solve(whole, mm.Flux("west"), dirichlet={"west": 0}, neumann={"ditch": 0})


def test_an_entity_that_a_group_lacks_is_warned_of(script):
    (warning,) = script(PLAN + 'Physical Curve("river") = {4, 44};').warnings
    assert "unknown curve 44" in warning


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        ({"dirichlet": {"well": 0}}, "'well' is a group of points, .* use wells"),
        ({"dirichlet": {"soil": 0}}, "'soil' is a group of surfaces, but a boundary in 2D"),
        ({"dirichlet": 0, "source": {"west": 1}}, "'west' is a group of curves, but a region"),
    ],
)
def test_a_group_of_the_wrong_dimension_is_named_as_such(script, flow, message):
    groups = 'Point(5) = {3, 1, 0}; Physical Point("well") = {5}; Physical Surface("soil") = {1};'
    with pytest.raises(mm.InputError, match=message):
        solve(script(PLAN + SIDES + groups), mm.Mean(), **flow)


def test_a_pinch_point_is_named_as_such(geometry):
    meshes = geometry("Rectangle(1) = {0,0,0,1,1}; Rectangle(2) = {1,1,0,1,1}; Coherence;")
    assert "touches itself at (1, 1), a pinch point" in meshes.warnings[0]
    meshes = geometry(
        "Rectangle(1) = {0,0,0,4,3}; Point(11) = {2,0,0}; Point(12) = {3,1,0}; Point(13) = {1,1,0};"
        "Line(11) = {11,12}; Line(12) = {12,13}; Line(13) = {13,11}; Curve Loop(11) = {11:13};"
        "Plane Surface(2) = {11}; BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
    )
    with pytest.raises(mm.InputError, match=r"touches itself at \(2, 0\), a pinch point"):
        solve(meshes, mm.Mean(), dirichlet=0)
    cubes = geometry("Box(1) = {0,0,0,1,1,1}; Box(2) = {1,1,1,1,1,1}; Coherence;")
    assert "touches itself at (1, 1, 1)" in cubes.warnings[0]
    assert not geometry("Box(1) = {0,0,0,1,1,1};").warnings


def test_a_closing_batch_of_commands_neither_meshes_nor_writes(script, tmp_path):
    (tmp_path / "old.msh").write_text("mine")
    batch = (
        f'Mesh 2; RefineMesh; Save "old.msh";\n'
        f'Save "{tmp_path}/new.vtk"; Save StrCat(StrPrefix(General.FileName), ".msh"); Exit;'
    )
    (tmp_path / "site.geo").write_text(PLAN + batch)
    assert not re.search(r"Mesh |Refine|Save|Exit", scripts.prepare(tmp_path / "site.geo").text)
    assert script(PLAN + batch)[1].volumes.sum() == pytest.approx(18)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old.msh", "site.geo"]
    assert (tmp_path / "old.msh").read_text() == "mine"


@pytest.mark.parametrize(
    "include",
    [
        '"../common/plan.geo"',
        '"{root}/common/plan.geo"',
        'StrCat("../common/", "plan.geo")',
        'StrCat("{root}/common/", "plan.geo")',
    ],
)
def test_an_included_script_is_prepared_like_the_first(script, tmp_path, include):
    for folder in ("common", "site"):
        (tmp_path / folder).mkdir()
    (tmp_path / "common" / "plan.geo").write_bytes(
        f"// côté\n{PLAN}{GRID}\nMesh 2; Save 'plan.msh';\n{SIDES}".strip().encode("latin-1")
    )
    text = f'Include {include.format(root=tmp_path)};\nPhysical Curve("south") = {{1}};'
    meshes = script(text, "site/site.geo")
    assert [group.name for group in meshes[0].boundaries] == ["west", "east", "south"]
    assert_halves(meshes, 18)
    assert len([*tmp_path.rglob("*.*")]) == 2


def test_an_error_names_the_users_own_file_and_line(script, tmp_path):
    with pytest.raises(mm.InputError, match=f"'{tmp_path}/site.geo', line 8"):
        script(f"{PLAN}Transfinite\nSurface{{1}};\n/* Mesh 2; */\nPoint(9) = oops;")


@given(
    st.lists(st.sampled_from(["Mesh 2;", GRID, 'Save "a;b";', "Layers{2};", "\n", " "])), st.data()
)
def test_preparing_touches_nothing_else(tmp_path_factory, removed, data):
    kept = ['Printf("Mesh 2; // no comment");', "Mesh.Algorithm = 6;", "nLayers = 2;"]
    kept += ["Field[1].Layers = 1;", "MeshSize{1} = 1;", 'Physical Curve("Recombine") = {1};']
    text = "".join(data.draw(st.permutations([*kept, *removed, "/* Save ' */"])))
    (path := tmp_path_factory.mktemp("script") / "a.geo").write_text(text)
    prepared = scripts.prepare(path).text
    assert prepared.count("\n") == text.count("\n") + 1
    assert "".join(prepared.split()) == "".join("".join(sorted(kept, key=text.index)).split())


@pytest.fixture
def step_file(tmp_path):
    """A cube whose side is written as 2, in millimetres."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addBox(0, 0, 0, 2, 2, 2)
    gmsh.model.occ.synchronize()
    gmsh.write(str(tmp_path / "cube.step"))
    gmsh.finalize()
    return tmp_path / "cube.step"


def test_one_scripts_unit_does_not_reach_the_next(script, step_file):
    merge = 'SetFactory("OpenCASCADE"); {} Merge "cube.step";'
    in_metres = script(merge.format('Geometry.OCCTargetUnit = "M";'))
    assert in_metres[0].volumes.sum() == pytest.approx(8e-9)
    assert script(merge.format(""))[0].volumes.sum() == pytest.approx(8)


@pytest.mark.parametrize(("name", "millimetres"), [("INCH", 25.4), ("YARD", 914.4)])
def test_a_step_files_numbers_are_in_the_unit_of_its_shape(step_file, name, millimetres):
    text = step_file.read_text()
    unit = re.search(r"#(\d+) = (\( LENGTH_UNIT[^;]*);", text)
    other = (
        f"( CONVERSION_BASED_UNIT('{name}',#9002) LENGTH_UNIT() NAMED_UNIT(#9003) );\n"
        f"#9002 = LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE({millimetres}),#9004);\n"
        f"#9003 = DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.);\n#9004 = {unit[2]};"
    )
    unused = text.replace("DATA;", f"DATA;\n#9001 = {other}")
    for content, metres in [
        (unused, 1e-3),
        (text.replace(unit[0], f"#{unit[1]} = {other}"), millimetres / 1e3),
    ]:
        step_file.write_text(content)
        assert shape_units(content) == pytest.approx([metres])
        assert mm.MeshHierarchy.from_geometry(step_file)[0].volumes.sum() == pytest.approx(8)


@pytest.mark.parametrize(
    ("damage", "message"),
    [("gap", "Gmsh left a gap"), ("size", "the domain is not the same on level 1 as on level 0")],
)
def test_each_level_is_checked_against_its_geometry(
    script, monkeypatch, empty_cache, damage, message
):
    def faulty(job, **arguments):
        mesh, faces = run(job, **arguments)
        if damage == "gap":
            return type(mesh)(mesh.points, mesh.cells[1:], mesh.boundaries, ()), faces
        mesh.points[:] *= 1.1
        return mesh, faces

    meshes, run = script(PLAN), gmsh_process.run_job
    monkeypatch.setattr(gmsh_process, "run_job", faulty)
    with pytest.raises(mm.InputError, match=message):
        meshes[1]


def test_meshes_that_the_release_cached_are_not_read(script, empty_cache):
    script(PLAN)
    assert {path.name.split("-")[1] for path in empty_cache.glob("*.npz")} == {"v3"}


def test_a_thin_wavy_layer_gets_a_level_0_that_can_be_split(script):
    waves = [
        f"Point({start + i}) = {{{50 * i}, {base + 8 * (i % 2)}, 0}};"
        for start, base in [(1, 0), (11, 1)]
        for i in range(9)
    ]
    meshes = script(
        "\n".join(waves) + "Spline(1) = {1:9}; Spline(2) = {11:19}; Line(3) = {1, 11};"
        "Line(4) = {9, 19}; Curve Loop(1) = {1, 4, -2, -3}; Plane Surface(1) = {1};"
    )
    assert [len(meshes[n + 1].cells) / len(meshes[n].cells) for n in range(3)] == [4, 4, 4]
    mean = solve(meshes, mm.Mean(), 0.01, source=12, dirichlet={1: 0, 2: 0})
    assert mean.mean == pytest.approx(0.97, abs=0.03)  # thickness², less 3% for the slope
