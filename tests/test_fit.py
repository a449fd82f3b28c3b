"""Fitting a field to its measurements, and maps of the field that honours them."""

import tomllib

import matplotlib.image
import numpy as np
import pytest
import rasterio
from measurements import covered
from scipy import optimize, stats
from test_measurements import CELL, SQUARE, field, kriged

import matern_mlmc as mm
from matern_mlmc.app.cli import main
from matern_mlmc.fields.fit import likelihood
from matern_mlmc.fields.measured import moments


def sampled(count, dimension=2, error=0.0, seed=0, **truth):
    rng, z = np.random.default_rng(seed), mm.Matern(**{"variance": 1} | truth)
    points = rng.uniform(size=(count, dimension))
    covariance = z.variance * z.correlation(points[:, None] - points)
    factor = np.linalg.cholesky(covariance + ((z.nugget or 0) + error**2) * np.eye(count))
    return mm.Measurements(
        points, log_conductivity=3 + factor @ rng.standard_normal(count), error=error
    )


def deviance(data, z):
    """The restricted one by its definition: that of the values' differences from the first."""
    contrasts = np.eye(len(data))[1:] - np.eye(len(data))[0]
    covariance = z.variance * z.correlation(data.points[:, None] - data.points)
    covariance += np.diag(data.error**2 + (z.nugget or 0))
    law = stats.multivariate_normal(cov=contrasts @ covariance @ contrasts.T)
    return -2 * law.logpdf(contrasts @ data.log_conductivity)


def test_the_estimate_and_its_interval_are_those_of_the_restricted_likelihood():
    data = sampled(60, error=0.2, length=0.3, smoothness=1)
    found = mm.fit_field(data, smoothness=1, nugget=0)

    def profile(length):
        def at(x):
            return deviance(data, mm.Matern(smoothness=1, length=length, variance=np.exp(x)))

        return optimize.minimize_scalar(at, bounds=(-3, 4), options={"xatol": 1e-3}).fun

    least = deviance(data, found.field)
    assert all(profile(found.field.length * x) > least for x in (0.95, 1.05))
    rises = [profile(x) - least for x in found.intervals["length"]]
    assert rises == pytest.approx([stats.chi2(1).ppf(0.95)] * 2, abs=0.3)


def test_with_all_else_held_the_mean_is_that_of_generalised_least_squares():
    data = sampled(30, length=0.5)
    found = mm.fit_field(data, variance=2, length=0.5, smoothness=0.5, nugget=0)
    inverse = np.linalg.inv(2 * found.field.correlation(data.points[:, None] - data.points))
    mean, error = (inverse @ data.log_conductivity).sum() / inverse.sum(), inverse.sum() ** -0.5
    assert found.intervals == {"mean": pytest.approx((mean - 1.96 * error, mean + 1.96 * error))}


def test_the_intervals_hold_the_truth_over_seeds():
    hits = [[*covered("40 places, ν held", seed).values()] for seed in range(16)]
    assert np.sum(hits, axis=0).min() >= 13


def test_two_lengths_and_their_angle_are_found():
    data = sampled(150, length=[0.8, 0.15], angle=30, smoothness=1)
    z = mm.fit_field(data, smoothness=1, nugget=0, anisotropic=True).field
    turns = np.radians([30, 120])
    offsets = np.array([[0.4], [0.075]]) * np.column_stack([np.cos(turns), np.sin(turns)])
    assert z.correlation(offsets) == pytest.approx(0.44, abs=0.15)


def test_nearest_neighbours_give_nearly_the_exact_fit(monkeypatch):
    data = sampled(260, 3, length=[0.8, 0.8, 0.3], nugget=0.1)
    exact = mm.fit_field(data, smoothness=0.5, nugget=0.1, variance=1)
    monkeypatch.setattr(likelihood, "EXACT_UP_TO", 200)
    near = mm.fit_field(data, smoothness=0.5, nugget=0.1, variance=1)
    assert near.field.length != exact.field.length
    assert near.field.length == pytest.approx(exact.field.length, rel=0.08)
    assert [*near.intervals] == ["mean", "length 1", "length 3"]
    assert np.std(near._predictions - exact._predictions) < 0.1 * exact._deviations.mean()


def test_each_value_is_predicted_from_the_others_alone():
    data = sampled(12, length=0.6, error=0.1)
    found = mm.fit_field(data, mean=3, variance=1, length=0.6, smoothness=0.5, nugget=0)
    rest = field(
        0.1, data.points[1:], data.log_conductivity[1:], mean=3, variance=1, smoothness=0.5
    )
    mean, variance = (x.item() for x in kriged(rest, data.points[:1]))
    assert (found._predictions[0], found._deviations[0] ** 2) == pytest.approx(
        (mean, variance + 0.01)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, z: np.random.default_rng(1).standard_normal(len(z)), "no spatial correlation"),
        (lambda x, z: 0.2 * z + 9 * x[:, 0], "no upper limit to the length"),
        (lambda x, z: z + 9 * (np.arange(len(z)) == 6), "The worst is measurement 7"),
    ],
)
def test_it_says_what_the_data_cannot_tell(change, message):
    data = sampled(50, length=0.4)
    changed = mm.Measurements(
        data.points, log_conductivity=change(data.points, data.log_conductivity)
    )
    assert message in " ".join(mm.fit_field(changed, smoothness=0.5).notes)


@pytest.mark.parametrize(
    ("points", "values", "held", "message"),
    [
        (np.arange(5.0)[:, None], range(5), {}, "5 measurements are too few"),
        (np.arange(9.0)[:, None], [1] * 9, {}, "whose values differ"),
        ([[i, i, 0] for i in range(12)], range(12), {}, "all the measurements have the same z"),
        (np.arange(9.0)[:, None] % 8, range(9), {"nugget": 0}, "measurement 1 and measurement 9"),
        (np.arange(9.0)[:, None], range(9), {"smoothness": -1}, "smoothness must be greater"),
    ],
)
def test_bad_fits(points, values, held, message):
    with pytest.raises(mm.InputError, match=message):
        mm.fit_field(mm.Measurements(points, log_conductivity=[*values]), **held)


def test_the_command_prints_a_table_that_a_problem_file_takes(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    data = sampled(40, length=0.4)
    rows = np.column_stack([data.points, np.exp(data.log_conductivity)])
    np.savetxt("wells.csv", rows, delimiter=",", header="E,N,T", comments="")
    source = 'measurements = { file = "wells.csv", x = "E", y = "N", conductivity = "T" }\n'
    (tmp_path / "site.toml").write_text(f"[field]\nsmoothness = 0.5\n{source}")
    assert main(["fit", "site.toml", "--hold", "smoothness", "nugget=0"]) == 0
    printed = capfd.readouterr().out
    columns = ["--x", "E", "--y", "N", "--conductivity", "T"]
    assert main(["fit", "wells.csv", *columns, "--hold", "smoothness=0.5", "nugget=0"]) == 0
    assert capfd.readouterr().out == printed
    expected = mm.fit_field(data, smoothness=0.5, nugget=0).field
    assert mm.Matern(**tomllib.loads(printed)["field"]).length == pytest.approx(
        expected.length, rel=0.01
    )
    assert matplotlib.image.imread("site-fit.png")[..., :3].std() > 0.05
    assert main(["fit", "site.toml", "--hold", "variance"]) == 2
    assert "give the value at which to hold variance" in capfd.readouterr().err


@pytest.mark.parametrize("nearest", [1000, 160])
def test_the_maps_have_the_kriged_mean_and_spread(nearest, monkeypatch, tmp_path):
    monkeypatch.setattr(moments, "_EXACT_UP_TO", nearest)
    data = sampled(200, length=0.6, smoothness=1, variance=2, error=0.1)
    z = field(0.1, data.points, data.log_conductivity, mean=3)
    maps = mm.solution_maps(mm.Diffusion(mm.MeshHierarchy.from_box(*SQUARE), z, **CELL), 0.5)
    mean, covariance = kriged(z, maps.points[::9])
    assert maps.others["field_mean"][::9] == pytest.approx(mean, abs=1e-6)
    spread = np.sqrt(covariance.diagonal())
    assert maps.others["field_std"][::9] == pytest.approx(
        spread, rel=1e-6 if nearest > 200 else 0.02
    )


def test_maps_are_written_as_geotiff_in_the_domains_system(tmp_path):
    box = [[500_000, 5_760_000], [500_400, 5_760_200]]
    data = mm.Measurements([[500_105, 5_760_155]], log_conductivity=[2])
    (tmp_path / "k.csv").write_text("x,y,z\n500105,5760155,2\n")
    text = f'[domain]\nbox = {box}\ncrs = "EPSG:32633"\ndiscretisation = "finite-volume"\n'
    text += "[field]\nlength = 300\nsmoothness = 2\n"
    text += 'measurements = { file = "k.csv", x = "x", y = "y", log_conductivity = "z" }\n'
    text += '[equation]\ndirichlet = "y - 5760000"\n[quantities]\nq = { kind = "mean" }\n'
    (tmp_path / "p.toml").write_text(text)
    mm.Problem.load(tmp_path / "p.toml").run(rmse=5, maps=0.2).save(tmp_path / "r.json")
    files = mm.write_report(tmp_path / "r.json", tmp_path, pixel_size=10)
    assert {"maps.tif", "field.png"} <= {file.name for file in files}
    with rasterio.open(tmp_path / "maps.tif") as file:
        assert (file.crs.to_epsg(), [*file.bounds]) == (32633, [*box[0], *box[1]])
        bands = dict(zip(file.descriptions, next(file.sample(data.points)), strict=True))
        assert file.read(1)[[0, -1], 0] == pytest.approx([195, 5], abs=2)
    assert (bands["field_mean"], bands["field_std"]) == pytest.approx((2, 0), abs=0.1)


def test_a_geotiff_shows_a_solids_top_and_no_data_around_it(tmp_path):
    mesh = mm.extrude(mm.MeshHierarchy.from_box([0, 0], [4, 2.4]), "x", {"sand": -1})[0]
    heights = mesh.points[:, 2]
    mm.Maps(mesh.points, mesh.cells, heights, heights, heights, 0).save(
        tmp_path / "m.tif", pixel_size=1
    )
    with rasterio.open(tmp_path / "m.tif") as file:
        expected = [[np.nan] * 4, [0.5, 1.5, 2.5, 3.5], [0.5, 1.5, 2.5, 3.5]]
        assert file.read(1) == pytest.approx(np.array(expected), nan_ok=True)
    line = np.arange(2.0)
    with pytest.raises(mm.InputError, match="needs a domain in x and y"):
        mm.Maps(line[:, None], np.array([[0, 1]]), line, line, line, 0).save(tmp_path / "m.tif")


def test_a_row_that_is_listed_twice_does_not_rule_out_the_nugget():
    data, rows = sampled(60, length=0.4, nugget=0.3), [*range(60), 0, 1, 2]
    twice = mm.Measurements(data.points[rows], log_conductivity=data.log_conductivity[rows])
    once, found = (mm.fit_field(x, smoothness=0.5, length=0.4) for x in (data, twice))
    assert found.field.nugget == once.field.nugget > 0.1
    assert "3 of the values repeat" in str(found)


def test_an_interval_that_reaches_no_nugget_starts_at_zero_exactly():
    fits = (
        mm.fit_field(sampled(40, length=0.5, seed=x), smoothness=0.5, length=0.5) for x in range(12)
    )
    assert not any(0 < each.intervals["nugget"][0] < 1e-9 for each in fits)


def test_a_held_length_is_not_read_in_another_convention(tmp_path, capsys):
    (tmp_path / "z.csv").write_text("x,y,z\n0,0,1\n1,0,2\n0,1,3\n")
    (path := tmp_path / "p.toml").write_text(
        "[field]\nlength = 1\n"
        'measurements = { file = "z.csv", x = "x", y = "y", log_conductivity = "z" }'
    )
    assert main(["fit", str(path), "--hold", "length", "--convention", "sqrt(2nu)"]) == 2
    assert "Omit --convention" in capsys.readouterr().err
