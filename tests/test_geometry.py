import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import matern_mlmc as mm
from matern_mlmc.geometry import gmsh_process
from matern_mlmc.geometry.embedding import embed
from matern_mlmc.support import cache


def assert_embeds(mesh, width=0.3):
    lower, upper = mesh.points.min(axis=0) - width, mesh.points.max(axis=0) + width
    padded = embed(mesh, lower, upper, width)
    assert np.array_equal(padded.cells[: len(mesh.cells)], mesh.cells)
    assert padded.points[: len(mesh.points)] + (lower + upper) / 2 == pytest.approx(mesh.points)
    assert padded.volumes.sum() == pytest.approx(np.prod(upper - lower))
    # It conforms: the only facets with one cell are on the box.
    outer = np.abs(padded.points[padded.outline]) / ((upper - lower) / 2)
    assert np.isclose(outer, 1).all(axis=1).any(axis=1).all()


def test_the_sides_of_a_box_are_named(square, cube):
    for meshes in (square, cube):
        mesh = meshes[1]
        for axis, letter in enumerate("xyz"[: mesh.dimension]):
            for side, value in [("min", 0), ("max", 1)]:
                facets = mesh.boundary(letter + side)
                assert mesh.points[facets][..., axis] == pytest.approx(value)
                assert mesh.facet_areas(facets).sum() == pytest.approx(1)


def test_levels_refine_and_are_not_nested(aquifer):
    counts = [len(aquifer[level].cells) for level in range(4)]
    assert all(3 < ratio < 5 for ratio in np.divide(counts[1:], counts[:-1]))
    shared = set(map(tuple, aquifer[2].points.round(6))) & set(
        map(tuple, aquifer[3].points.round(6))
    )
    assert len(shared) < len(aquifer[2].points) / 3


def test_a_small_curved_feature_converges_at_second_order(aquifer):
    errors = [
        40 * math.pi - aquifer[n].facet_areas(aquifer[n].boundary("well")).sum() for n in (1, 3)
    ]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.3)
    assert np.array_equal(aquifer[1].boundary(3), aquifer[1].boundary("well"))


@pytest.mark.parametrize(
    "script",
    [
        "Disk(1) = {0,0,0,1}; Disk(2) = {0,0,0,.6}; Disk(3) = {0,0,0,.3};"
        "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}",
        "Rectangle(1) = {0,0,0,1,1}; Rectangle(2) = {2,0,0,1,1};",
        "Box(1) = {0,0,0,1,1,1}; Sphere(2) = {.5,.5,.5,.25};"
        "BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}",
        "Box(1) = {0,0,0,1,1,1}; Cylinder(2) = {.5,.5,-1,0,0,3,.1};"
        "BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}",
    ],
    ids=["island in a hole", "two parts", "cavity", "borehole"],
)
def test_holes_and_gaps_are_padded(geometry, script):
    assert_embeds(geometry(script)[0])


@settings(max_examples=10)
@given(st.lists(st.floats(0.2, 1), min_size=3, max_size=9))
def test_any_star_shaped_polygon_is_meshed_and_padded(tmp_path_factory, radii):
    n = len(radii)
    corners = np.exp(2j * np.pi * np.arange(n) / n) * radii
    script = [f"Point({i}) = {{{z.real}, {z.imag}, 0}};" for i, z in enumerate(corners, 1)]
    script += [f"Line({i}) = {{{i}, {i % n + 1}}};" for i in range(1, n + 1)]
    path = tmp_path_factory.mktemp("star") / "star.geo"
    path.write_text("\n".join([*script, f"Curve Loop(1) = {{1:{n}}}; Plane Surface(1) = {{1}};\n"]))
    mesh = mm.MeshHierarchy.from_geometry(path)[1]
    assert mesh.volumes.sum() == pytest.approx(
        (corners.conj() * np.roll(corners, -1)).imag.sum() / 2
    )
    assert_embeds(mesh)


def test_a_script_cannot_freeze_the_mesh(geometry):
    meshes = geometry(
        "Rectangle(1) = {0,0,0,1,1}; Transfinite Curve{1:4} = 3; Transfinite Surface{1};"
        "Recombine Surface{1}; Mesh.ElementOrder = 2; Mesh 2;"
    )
    assert meshes[1].cells.shape[1] == 3
    assert len(meshes[1].cells) > 3 * len(meshes[0].cells)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("Rectangle(1) = {0,0,0,1,1", "syntax error"),
        ("Point(1) = {0,0,0};", "no surface or volume"),
        ("Rectangle(1) = {0,0,0,1,1}; Exit;", "Exit"),
        ("Rectangle(1) = {0,0,0,1,1}; Rectangle(2) = {1,0,0,1,1};", "without being joined"),
        ("Disk(1) = {0,0,0,1}; Rotate{{1,0,0},{0,0,0},1}{Surface{1};}", "plane of constant z"),
    ],
)
def test_broken_geometries(geometry, script, message):
    with pytest.raises(mm.InputError, match=message):
        geometry(script)[0]


def test_an_unknown_boundary_lists_the_valid_ones(aquifer):
    with pytest.raises(mm.InputError, match=r"Did you mean 'well'\? Valid: bedrock, river, well"):
        aquifer[0].boundary("wel")


def test_a_cached_mesh_needs_no_gmsh(geometry, empty_cache, monkeypatch):
    first = geometry("Disk(1) = {0,0,0,1};")[1]
    monkeypatch.setattr(gmsh_process, "run_job", None)
    assert geometry("Disk(1) = {0,0,0,1};")[1].digest == first.digest


def test_the_cache_follows_included_files_and_sizes(geometry, tmp_path):
    script = 'Include "width.geo";\nRectangle(1) = {0,0,0,width,1};'
    for width in (1, 2):
        (tmp_path / "width.geo").write_text(f"width = {width};\n")
        assert geometry(script)[0].volumes.sum() == pytest.approx(width)
    assert len(geometry(script, coarsest_size=0.1)[0].cells) > 2 * len(geometry(script)[0].cells)


def test_a_damaged_entry_is_made_again(empty_cache, caplog):
    def make():
        return {"x": np.arange(1000)}

    cache.cached_arrays("test", "key", make)
    (path,) = empty_cache.glob("*.npz")
    path.write_bytes(path.read_bytes()[:500])
    assert cache.cached_arrays("test", "key", make)["x"].sum() == 499500
    assert "made again" in caplog.text
    assert cache.cached_arrays("test", "key", None)["x"].sum() == 499500


def test_an_interrupted_write_leaves_no_entry(empty_cache, monkeypatch):
    def fail(file, **entry):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", fail)
    assert cache.cached_arrays("test", "key", lambda: {"x": np.ones(1)})["x"] == 1
    assert not list(empty_cache.rglob("test*.*"))
