"""Meshes as people save them. Each must give the clean mesh, or a message that names the cause."""

import itertools
import re
import subprocess
import sys

from matern_mlmc.support.libraries import MPI

import dolfinx
import gmsh
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.io.gmsh import model_to_mesh
from hypothesis import given
from hypothesis import strategies as st

import matern_mlmc as mm
from matern_mlmc.geometry import given as given_meshes
from matern_mlmc.geometry.cleaning import clean
from matern_mlmc.geometry.elements import Elements


@pytest.fixture
def model():
    """An open Gmsh session with a meshed 2 × 1 rectangle of two regions, and overlapping groups."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
    occ = gmsh.model.occ
    occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
    occ.synchronize()
    for number, name, x in [(5, "entrée", 0), (6, "out let", 2)]:
        ((_, line),) = gmsh.model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 1, dim=1)
        gmsh.model.addPhysicalGroup(1, [line], number, name)
    gmsh.model.addPhysicalGroup(2, [1], 1, "left")
    gmsh.model.addPhysicalGroup(2, [2], 2)
    gmsh.model.mesh.generate(2)
    yield gmsh.model
    gmsh.finalize()


def save(path, **options):
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(path))
    return path


def load(source):
    meshes = mm.MeshHierarchy.from_meshes(source)
    return meshes[meshes.given_level]


def flow(meshes, inlet="xmin", outlet="xmax", unit=1.0):
    field = mm.Matern(smoothness=1, length=unit)
    model = mm.Diffusion(
        meshes, field, dirichlet={inlet: 1, outlet: 0}, quantities={"q": mm.Flux(outlet)}
    )
    return model.evaluate([(1,), (0,)], mm.RandomDraws(4))


def assert_same(mesh, clean_mesh, inlet="entrée", left="left"):
    assert np.array_equal(mesh.cells, clean_mesh.cells)
    assert mesh.points == pytest.approx(clean_mesh.points, abs=1e-10)
    assert np.array_equal(mesh.boundary(inlet), clean_mesh.boundary(5))
    assert np.array_equal(mesh.region(left), clean_mesh.region(1))


@pytest.mark.parametrize(("version", "binary"), list(itertools.product([2.2, 4.1], [0, 1])))
def test_msh_versions_with_overlapping_groups(model, tmp_path, version, binary):
    clean_mesh = load(save(tmp_path / "clean.msh"))
    model.addPhysicalGroup(2, [1, 2], 3, "all")
    mesh = load(save(tmp_path / "maillé 1.msh", MshFileVersion=version, Binary=binary))
    assert mesh.volumes.sum() == pytest.approx(2)
    assert len(mesh.region("all")) == len(mesh.cells) == len(clean_mesh.cells)
    assert mesh.volumes[mesh.region(2)].sum() == pytest.approx(1)
    assert mesh.points[mesh.boundary("out let"), 0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\r\n"), ("utf-8-sig", "\n"), ("utf-16", "\r\n")]
)
def test_text_meshes_and_scripts_from_other_editors(model, tmp_path, encoding, newline):
    path = save(tmp_path / "clean.msh")
    (tmp_path / "other.msh").write_text(path.read_text(), encoding, newline=newline)
    assert_same(load(tmp_path / "other.msh"), load(path))
    (tmp_path / "size.geo").write_text("w = 3;\n")
    script = 'SetFactory("OpenCASCADE");\nInclude "size.geo";\nRectangle(1) = {0,0,0,w,1};\n'
    (tmp_path / "a.geo").write_text(script + 'Physical Curve("é") = 2;', encoding, newline=newline)
    mesh = mm.MeshHierarchy.from_geometry(tmp_path / "a.geo")[0]
    assert mesh.points[mesh.boundary("é"), 0] == pytest.approx(3)


def test_gaps_in_node_tags_clockwise_cells_and_height(model, tmp_path):
    clean_mesh = load(save(tmp_path / "clean.msh"))
    tags = model.mesh.getNodes()[0]
    model.mesh.renumberNodes(tags, 1000 * tags[::-1] + 7)
    model.mesh.reverse([(2, 1)])
    model.mesh.affineTransform([1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 35.5])
    assert_same(load(save(tmp_path / "other.msh", Renumber=0)), clean_mesh)


def test_second_order_cells_are_straightened_with_a_warning(model, tmp_path):
    clean_mesh = load(save(tmp_path / "clean.msh"))
    model.mesh.setOrder(2)
    meshes = mm.MeshHierarchy.from_meshes(save(tmp_path / "other.msh"))
    assert_same(meshes[0], clean_mesh)
    assert "straightened" in meshes.warnings[0]


def test_a_mesh_without_groups_has_its_sides(model, tmp_path):
    expected = flow(mm.MeshHierarchy.from_meshes(save(tmp_path / "clean.msh")), 5, "out let")
    model.removePhysicalGroups()
    assert flow(mm.MeshHierarchy.from_meshes(save(tmp_path / "bare.msh"))) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_meshio_formats(model, tmp_path, suffix):
    path = save(tmp_path / "clean.msh", MshFileVersion=2.2)
    convert = (
        "import meshio, sys; m = meshio.read(sys.argv[1], 'gmsh');"
        "meshio.Mesh(m.points, m.cells, {}, m.cell_data).write(sys.argv[2])"
    )
    subprocess.run([sys.executable, "-c", convert, path, tmp_path / f"a{suffix}"], check=True)
    assert_same(load(tmp_path / f"a{suffix}"), load(path), 5, 1)


@pytest.mark.parametrize("element", ["CPS3", "DC2D3", "cpe3h"])
def test_abaqus(model, tmp_path, element):
    clean_mesh = load(save(tmp_path / "clean.msh"))
    path = save(tmp_path / "a.inp", SaveGroupsOfNodes=1)
    path.write_text(path.read_text().replace("CPS3", element), newline="\r\n")
    mesh = load(path)
    assert len(mesh.cells) == len(clean_mesh.cells)
    assert mesh.facet_areas(mesh.boundary("entrée")).sum() == pytest.approx(1)
    assert mesh.volumes[mesh.region("left")].sum() == pytest.approx(1)


def test_dolfinx_meshes_and_their_xdmf(model, tmp_path):
    clean_mesh = load(save(tmp_path / "clean.msh"))
    data = model_to_mesh(model, MPI.COMM_SELF, 0, gdim=2)
    with XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(data.mesh)
        for tags in (data.cell_tags, data.facet_tags):
            file.write_meshtags(tags, data.mesh.geometry)
    for source, inlet in [
        (data, "entrée"),
        ((data.mesh, data.facet_tags), 5),
        (tmp_path / "a.xdmf", 5),
    ]:
        mesh = load(source)
        assert len(mesh.cells) == len(clean_mesh.cells)
        assert mesh.points[mesh.boundary(inlet), 0] == pytest.approx(0)


def test_quadrilaterals_hexahedra_and_prisms_are_split(model, tmp_path):
    model.mesh.recombine()
    square, cube = dolfinx.mesh.create_unit_square, dolfinx.mesh.create_unit_cube
    kinds = dolfinx.mesh.CellType
    flat = save(tmp_path / "quads.msh")
    model.removePhysicalGroups()
    model.occ.extrude([(2, 1), (2, 2)], 0, 0, 1, [2], recombine=True)
    model.occ.synchronize()
    model.mesh.clear()
    model.mesh.setRecombine(2, 1)
    model.mesh.generate(3)
    for source, volume, area in [
        (flat, 2, 6),
        (save(tmp_path / "layers.msh"), 2, 10),
        (square(MPI.COMM_SELF, 3, 2, kinds.quadrilateral), 1, 4),
        (cube(MPI.COMM_SELF, 2, 3, 2, kinds.hexahedron), 1, 6),
    ]:
        mesh = load(source)
        assert mesh.volumes.sum() == pytest.approx(volume)
        assert mesh.facet_areas(mesh.outline).sum() == pytest.approx(area)


def test_a_concave_quadrilateral_is_split_inside():
    for turn in range(4):
        points = np.array([[0, 0], [2, 0], [0.5, 0.5], [0, 2.0]])
        mesh = clean(points, [Elements("quad", np.roll(np.arange(4), turn)[None])], print)
        assert mesh.volumes.sum() == pytest.approx(1)


@given(st.integers(0, 10**6), st.sampled_from(["square", "cube"]))
def test_any_numbering_with_orphans_and_duplicates_gives_one_mesh(square, cube, seed, name):
    source, rng = {"square": square, "cube": cube}[name][0], np.random.default_rng(seed)
    shape = "triangle" if source.dimension == 2 else "tetra"
    expected = clean(source.points, [Elements(shape, source.cells)], print)
    count = len(source.points)
    points = np.vstack([source.points, source.points, 5 + rng.random((3, source.dimension))])
    cells = rng.permuted(source.cells + count * rng.integers(2, size=source.cells.shape), axis=1)
    order, warnings = rng.permutation(len(points)), []
    cells = np.argsort(order)[rng.permutation(np.vstack([cells, cells[:3]]))]
    assert clean(points[order], [Elements(shape, cells)], warnings.append).digest == expected.digest
    assert "duplicate" in warnings[0]


@pytest.mark.parametrize(
    ("unit", "origin"), [(1000, [0, 0]), (1e-3, [0, 0]), (50, [512e3, 5403e3])]
)
def test_other_units_and_utm_coordinates(model, tmp_path, unit, origin):
    def estimate(name, unit):
        meshes = mm.MeshHierarchy.from_meshes(save(tmp_path / name))
        field = mm.Matern(smoothness=1, length=unit, variance=0.5)
        problem = mm.Diffusion(meshes, field, dirichlet={5: 1, 6: 0}, quantities={"q": mm.Flux(6)})
        return mm.mlmc(problem, rmse=0.002)["q"]

    expected = estimate("clean.msh", 1)
    model.mesh.affineTransform([unit, 0, 0, origin[0], 0, unit, 0, origin[1], 0, 0, 1, 0])
    moved = estimate("moved.msh", unit)
    assert abs(moved.mean - expected.mean) < 3 * np.hypot(moved.rmse, expected.rmse)


TRIANGLE = [[0, 0, 0], [1, 0, 0], [0, 1, 0]]


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        ([*TRIANGLE, [1, 1, 1]], [[0, 1, 2], [1, 2, 3]], "plane of constant z"),
        ([*TRIANGLE, [0.2, 0.2, 0]], [[0, 1, 2], [1, 2, 3]], "overlap"),
        ([*TRIANGLE, [2, 0, 0]], [[0, 1, 2], [0, 1, 3]], "no volume"),
        ([*TRIANGLE, [np.nan, 0, 0]], [[0, 1, 3]], "not finite"),
        (TRIANGLE, [[0, 1, 3]], "refers to a node"),
        (
            [*TRIANGLE, [0.5, 0.5, 0], [1, 1, 0]],
            [[0, 1, 2], [1, 3, 4], [3, 2, 4]],
            "without being joined",
        ),
    ],
)
def test_unsound_meshes(points, cells, message):
    with pytest.raises(mm.InputError, match=message):
        clean(np.array(points, float), [Elements("triangle", np.array(cells))], print)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", 'Printf("ran") > "ran.txt";\n', "does not begin with"),
        ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1", "cut short"),
        ("a.vtu", "<VTKFile", "damaged"),
        ("a.xdmf", "", "damaged"),
        ("a.inp", "*Node\n1,0,0\n*Node\n1,1,1\n", "several parts"),
        ("a.inp", "*Heading\n", "no cells"),
        ("a.stl", "solid", "must end in one of"),
    ],
)
def test_broken_files(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(mm.InputError, match=f"{name}.*{message}"):
        load(tmp_path / name)


def test_a_file_of_options_beside_a_mesh_is_not_run(model, tmp_path):
    (tmp_path / "a.msh.opt").write_text(f'Printf("ran") > "{tmp_path}/ran.txt";\n')
    load(save(tmp_path / "a.msh"))
    assert not (tmp_path / "ran.txt").exists()


@pytest.mark.parametrize("suffix", [".step", ".brep"])
def test_cad_files(model, tmp_path, suffix):
    model.add("solids")
    model.occ.addBox(0, 0, 0, 1, 1, 1)
    model.occ.addBox(1, 0, 0, 1, 1, 1)
    model.occ.synchronize()
    path = save(tmp_path / f"a{suffix}")
    if suffix == ".step":  # the numbers stay as they are written, whatever the unit
        path.write_text(path.read_text().replace(".MILLI.,.METRE.", "$,.METRE."))
    mesh = mm.MeshHierarchy.from_geometry(path)[0]
    assert mesh.facet_areas(mesh.outline).sum() == pytest.approx(10)
    assert mesh.points[mesh.boundary("xmax"), 0] == pytest.approx(2)
    assert mesh.volumes[mesh.region(1)].sum() == pytest.approx(1)


def test_a_function_may_close_over_values_and_fail():
    def build(width):
        def function():
            gmsh.initialize()
            gmsh.model.occ.addRectangle(0, 0, 0, 1 / width, 1)
            gmsh.finalize()

        return mm.MeshHierarchy.from_geometry(function)

    assert [build(w)[0].volumes.sum() for w in (1, 2)] == pytest.approx([1, 0.5])
    with pytest.raises(mm.InputError, match="ZeroDivisionError on line"):
        build(0)


def test_a_list_of_meshes_is_used_as_it_is():
    sources = [dolfinx.mesh.create_unit_square(MPI.COMM_SELF, n, n) for n in (3, 5, 9)]
    meshes = mm.MeshHierarchy.from_meshes(sources)
    assert [len(meshes[level].cells) for level in range(3)] == [18, 50, 162]
    model = mm.Diffusion(
        meshes,
        mm.Matern(smoothness=1, length=1),
        source=1,
        dirichlet=0,
        quantities={"q": mm.Mean()},
    )
    reason = mm.mlmc(model, relative_rmse=1e-3).reason
    assert re.search(r"level 2 \(size 0.0\d+\), the finest that the model has", reason)
    with pytest.raises(mm.InputError, match="from coarse to fine"):
        mm.MeshHierarchy.from_meshes(sources[::-1])
    larger = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1000, 1000]], [8, 8])
    with pytest.raises(mm.InputError, match="same unit"):
        mm.MeshHierarchy.from_meshes([sources[0], larger])


@pytest.mark.parametrize(("name", "level"), [("dam", 2), ("aquifer", 3), ("borehole", 1)])
def test_coarsening_and_refining_keep_groups_and_shape(name, level, request):
    root = request.config.rootpath
    mesh = mm.MeshHierarchy.from_geometry(root / "meshes" / f"{name}.geo")[level]
    coarser = given_meshes.coarser_levels(mesh)
    finer = mm.MeshHierarchy([mesh])[1]
    assert len(coarser[-1].cells) < len(mesh.cells) / 2.5
    for other, slack in [(coarser[-1], 0.05), (finer, 1e-12)]:
        for ours, theirs in zip(mesh.boundaries, other.boundaries, strict=True):
            areas = mesh.facet_areas(ours.members).sum(), other.facet_areas(theirs.members).sum()
            assert areas[1] == pytest.approx(areas[0], rel=slack)
        for ours, theirs in zip(mesh.regions, other.regions, strict=True):
            volumes = mesh.volumes[ours.members].sum(), other.volumes[theirs.members].sum()
            assert volumes[1] == pytest.approx(volumes[0], rel=slack)


def test_one_fine_mesh_gives_the_answer_of_its_geometry(square):
    def estimate(meshes):
        field = mm.Matern(smoothness=1, length=0.5)
        model = mm.Diffusion(meshes, field, source=1, dirichlet=0, quantities={"q": mm.Mean()})
        return mm.mlmc(model, relative_rmse=0.004)

    meshes = mm.MeshHierarchy.from_meshes(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 48, 48))
    derived, expected = estimate(meshes), estimate(square)["q"]
    assert derived.levels[0].cells < 400
    assert 2 * 48 * 48 in [level.cells for level in derived.levels]
    assert abs(derived["q"].mean - expected.mean) < 3 * np.hypot(derived["q"].rmse, expected.rmse)


def test_local_refinement_carries_to_every_level(request):
    meshes = mm.MeshHierarchy.from_geometry(request.config.rootpath / "meshes" / "l_shape.geo")
    for level in range(4):
        mesh = meshes[level]
        at_corner = mesh.volumes[mesh.locate(np.array([0.499, 0.499]))[0]]
        assert at_corner < mesh.volumes.max() / 8
