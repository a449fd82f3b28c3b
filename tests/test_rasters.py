"""Rasters and values along a line, as data."""

import numpy as np
import pyproj
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st

import matern_mlmc as mm
from matern_mlmc.geometry.hierarchy import levels_of
from matern_mlmc.gis.raster import Raster
from matern_mlmc.physics.spatial import Datum

STILL = mm.Matern(length=1, variance=0)
BOX = [[0, 0], [100, 60]]


def write(path, function, *, corner=(-10, 70), step=1.0, shape=(80, 120), **profile):
    """Write a function of x and y at the pixels' centres."""
    rows, columns = np.indices(shape) + 0.5
    values = function(corner[0] + step * columns, corner[1] - step * rows) + np.zeros(shape)
    if path.suffix == ".asc":
        bottom = corner[1] - step * shape[0]
        header = f"ncols {shape[1]}\nnrows {shape[0]}\nxllcorner {corner[0]}\nyllcorner {bottom}"
        np.savetxt(path, values, header=f"{header}\ncellsize {step}", comments="")
        return path
    transform = rasterio.Affine(step, 0, corner[0], 0, -step, corner[1])
    profile |= {"height": shape[0], "width": shape[1], "count": 1, "transform": transform}
    with rasterio.open(path, "w", driver="GTiff", dtype="float64", **profile) as file:
        file.write(values, 1)
    return path


def plane(x, y):
    return 2 + x / 50 - y / 200


def values(model, *levels):
    return model.evaluate([(level,) * model.directions for level in levels], mm.RandomDraws(1))[0]


def build(kind, field=STILL, **data):
    if kind == "grid":
        return mm.GridDiffusion(BOX, field, **data)
    return mm.Diffusion(mm.MeshHierarchy.from_box(*BOX), field, **data)


@pytest.mark.parametrize("name", ["r.tif", "r.asc"])
@pytest.mark.parametrize("kind", ["mesh", "grid"])
def test_a_raster_of_a_plane_is_that_expression_in_every_datum(tmp_path, name, kind):
    file = write(tmp_path / name, plane, corner=(-40, 100), step=2.0, shape=(70, 90))

    def model(datum, scaled):
        data = {"dirichlet": {"xmin": datum}, "neumann": {"ymin": scaled}, "source": scaled}
        data["robin"] = {"xmax": mm.Robin(datum, datum)}
        quantities = {"head": mm.Point([40, 25]), "out": mm.Flux("xmax")}
        return build(
            kind, mm.Matern(length=1, variance=0, mean=datum), quantities=quantities, **data
        )

    text = "(2 + x / 50 - y / 200)"
    ours, exact = model(file, f"{str(file)!r} / 100"), model(text, f"{text} / 100")
    assert values(ours, 1) == pytest.approx(values(exact, 1), rel=1e-8)


@given(st.sampled_from([0.1, 1, 2.2, 4.7, 9]), st.floats(4.5, 11.5), st.floats(4.5, 7.5))
def test_a_windows_mean_is_that_of_the_pixels_that_it_covers(tmp_path_factory, size, x, y):
    pixels = np.random.default_rng(0).uniform(size=(12, 16))
    path = tmp_path_factory.getbasetemp() / "noise.tif"
    raster = Raster(write(path, lambda *_: pixels, corner=(0, 12), shape=pixels.shape))

    def overlaps(centre, count):
        return np.diff(
            np.arange(count + 1).clip(*(centre + np.array([-0.5, 0.5]) * max(round(size), 1)))
        )

    expected = overlaps(12 - y, 12) @ pixels @ overlaps(x, 16) / max(round(size), 1) ** 2
    assert raster.at(np.array([[x, y]]), None, size).item() == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["mesh", "grid"])
def test_coarse_levels_have_the_whole_of_a_patchy_recharge(tmp_path, kind):
    """Point values would miss it by 30% or more on level 0, and at random."""
    pixels = np.random.default_rng(0).uniform(size=(60, 100)) ** 8
    file = write(tmp_path / "r.tif", lambda *_: pixels, corner=(0, 60), shape=pixels.shape)
    model = build(kind, dirichlet={"xmin": 0}, source=file, quantities={"q": mm.Flux("xmin")})
    assert values(model, 3, 2, 1, 0)[:, 0] == pytest.approx(pixels.sum(), rel=0.015)


def test_a_raster_in_degrees_is_projected_or_refused(tmp_path):
    to_utm = pyproj.Transformer.from_crs(4326, 32633, always_xy=True).transform
    where = {"corner": (14.9, 52.1), "step": 0.002, "shape": (100, 100), "crs": "EPSG:4326"}
    file = write(tmp_path / "r.tif", lambda *degrees: to_utm(*degrees)[1] / 1000, **where)
    box, quantities = (
        [[498_000, 5_760_000], [502_000, 5_763_000]],
        {"q": mm.Point([5e5, 5_761_000])},
    )
    data = {"dirichlet": file, "quantities": quantities}
    model = mm.GridDiffusion(box, STILL, crs="EPSG:32633", **data)
    assert values(model, 1).item() == pytest.approx(5761, abs=0.002)
    with pytest.raises(mm.InputError, match=r"in degrees.*Give the domain a crs"):
        mm.GridDiffusion(box, STILL, **data)
    with pytest.raises(mm.InputError, match="in degrees, and a domain needs lengths"):
        mm.GridDiffusion(box, STILL, crs=4326, **data)


def test_measurements_in_degrees_are_projected():
    meshes = mm.MeshHierarchy.from_box([498_000, 5_760_000], [502_000, 5_763_000])
    levels_of(meshes).locate("EPSG:32633")
    data = mm.Measurements([[15, 52]], conductivity=[2], crs="epsg:4326")
    sampler = mm.FieldSampler(meshes, mm.Matern(length=2000, measurements=data))
    assert sampler._sampler.places.points[0] == pytest.approx([500_000, 5_761_038.2], abs=0.1)


@pytest.mark.parametrize(("marker", "profile"), [(-1, {"nodata": -1}), (-9999, {}), (np.nan, {})])
def test_no_data_inside_the_domain_is_refused_by_its_place(tmp_path, marker, profile):
    def holed(x, y):
        return np.where((abs(x - 50.5) < 0.1) & (abs(y - 30.5) < 0.1), marker, 1.0)

    file = write(tmp_path / "r.tif", holed, **profile)
    with pytest.raises(
        mm.InputError, match=r"source: the raster r.tif has no data at \(50.5, 30.5"
    ):
        values(build("mesh", dirichlet=0, source=file, quantities={"q": mm.Mean()}), 2)


def test_no_data_outside_the_domain_does_no_harm(tmp_path):
    file = write(tmp_path / "r.tif", lambda x, y: np.where((x < 0.9) | (y > 60), np.nan, 3.0))
    model = build("mesh", dirichlet={"xmin": file}, source=file, quantities={"q": mm.Flux("xmin")})
    assert values(model, 4, 0)[:, 0] == pytest.approx(3 * 6000)


def test_layers_follow_rasters(tmp_path):
    file = write(tmp_path / "top.tif", plane)
    site = mm.extrude(mm.MeshHierarchy.from_box(*BOX), file, {"sand": f"{str(file)!r} - 5"})
    assert site[1].volumes.sum() == pytest.approx(5 * 6000)
    assert site.bounds[:, 2] == pytest.approx([plane(0, 60) - 5, plane(100, 0)])


def test_the_cache_and_the_store_know_a_raster_by_its_content(tmp_path):
    def run(name, rate, **options):
        write(tmp_path / name, lambda *_: rate)
        text = f'domain.box = {BOX}\nfield.length = 50\nequation.source = "{name}"\n'
        text += 'equation.dirichlet = 0\nquantities.q = { kind = "mean" }'
        (tmp_path / "p.toml").write_text(text)
        return mm.Problem.load(tmp_path / "p.toml").run(relative_rmse=0.1, **options)

    first = run("a.tif", 1.0, store=tmp_path / "s")
    assert run("b #2.asc", 1.0, store=tmp_path / "s").reused_samples > 0
    assert run("a.tif", 2.0)["q"].mean == pytest.approx(2 * first["q"].mean)
    with pytest.raises(mm.InputError, match="source is"):
        run("a.tif", 2.0, store=tmp_path / "s")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("missing.tif", "does not exist"),
        ("'notes.txt' + 1", "must end in one of"),
        ("linked.tif", "cannot be read as a GeoTIFF"),
        ("far.tif", r"no data at .* It covers x from 5000 to 5120"),
    ],
)
def test_bad_rasters(tmp_path, monkeypatch, text, message):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "far.tif", plane, corner=(5000, 70))
    (tmp_path / "linked.tif").write_text('<VRTDataset rasterXSize="1" rasterYSize="1"/>')
    with pytest.raises(mm.InputError, match=message):
        build("mesh", dirichlet=0, source=text, quantities={"q": mm.Mean()})


def test_values_along_a_boundary_follow_it_round_its_bends():
    """The two places are half of the outline apart, both ways round."""
    quantities = {"corner": mm.Point([100, 0]), "side": mm.Point([50, 60])}
    model = build("mesh", dirichlet=[[0, 0, 0], [100, 60, 160]], quantities=quantities)
    assert values(model, 0) == pytest.approx(np.array([[100, 110]]), abs=1e-5)


def test_values_along_a_line_are_constant_beyond_its_ends():
    mesh = mm.MeshHierarchy.from_box(*BOX)[0]
    facets, stages = mesh.boundary("ymin"), Datum("river", [[41, 1, 5], [43, -1, 7], [75, 0, 3]])
    points = mesh.points[facets]
    expected = np.interp(points[..., 0], [41, 43, 75], [5, 7, 3])
    assert stages.on_facets(mesh, facets, points) == pytest.approx(expected)
    assert stages.at(np.array([[0.0, 9], [99, -5], [42, 0]])) == pytest.approx([5, 3, 6])
    with pytest.raises(mm.InputError, match=r"river: the place \(500, 0\) is far"):
        Datum("river", [[0, 0, 1], [500, 0, 2]]).on_facets(mesh, facets, points)
    with pytest.raises(mm.InputError, match="rows, each of x, y and a value"):
        Datum("river", [[0, 1, 2, 3, 4], [1, 2, 3, 4, 5]])


def test_a_river_keeps_to_its_valley_and_has_the_mean_of_its_ripples(tmp_path):
    def ground(x, y):
        return 5 + np.abs(y - 30.5) + np.sin(x) ** 2

    lines = {"river": [[0, 30.5], [100, 30.5]]}
    site = mm.MeshHierarchy.from_outline([[0, 0], [100, 0], [100, 60], [0, 60]], lines=lines)
    mesh = levels_of(site)[1]
    facets = mesh.boundary("river")
    stage = Datum("stage", write(tmp_path / "dem.tif", ground))
    ends = stage.on_facets(mesh, facets, mesh.points[facets])
    assert np.average(ends.mean(axis=1), weights=mesh.facet_areas(facets)) == pytest.approx(
        5.5, abs=0.03
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_ascii_grid_may_come_from_any_editor(tmp_path, encoding):
    text = write(tmp_path / "plain.asc", plane).read_text()
    (tmp_path / "saved.asc").write_text(text, encoding=encoding, newline="\r\n")
    assert Raster(tmp_path / "saved.asc") == Raster(tmp_path / "plain.asc")


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-17, reason="no wider floats")
def test_clay_keeps_its_digits_beside_gravel(tmp_path):
    def ground(x, y):
        return np.where(x > 200, 1e-12, 1e-2) * (1 + np.sin(x * y) ** 2)

    write(tmp_path / "k.tif", ground, corner=(0, 300), shape=(300, 300))
    places = np.arange(250, 290)[:, None] + np.array([0.5, -239.5])
    assert Raster(tmp_path / "k.tif").at(places, None) == pytest.approx(
        ground(*places.T), rel=1e-3, abs=0
    )
