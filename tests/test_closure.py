"""The anisotropy, the subgrid closure and the spectral sampler."""

import logging

import numpy as np
import pytest
from scipy import special

import matern_mlmc as mm
from matern_mlmc.fields.matern import fading_distance
from matern_mlmc.fields.spectral import axes
from matern_mlmc.fields.spectral.series import WaveSeries
from matern_mlmc.fields.subgrid import effect_of
from matern_mlmc.fields.waves import spectrum
from matern_mlmc.sampling.built_model import engine_of

ENDS = {"dirichlet": {"xmin": 1, "xmax": 0}, "quantities": {"q": mm.Flux("xmax")}}
UNIFORM = mm.Matern(length=1, variance=0)
KINDS = ["batched", "petsc", "finite-volume", "finite-difference"]


def model_of(kind, extents, field, **options):
    if kind.startswith("finite"):
        return mm.GridDiffusion(
            [[0] * len(extents), extents], field, discretisation=kind, **options
        )
    box = mm.MeshHierarchy.from_box([0] * len(extents), extents)
    return mm.Diffusion(box, field, solver=kind, **options)


def values(model, level, samples=1):
    return model.evaluate([(level,) * model.directions], mm.RandomDraws(samples))[:, 0, 0]


class Given(mm.Draws):
    def __init__(self, rows):
        self.samples, self._rows = len(rows), rows

    def normal(self, count):
        return self._rows[:, :count].copy()

    def uniform(self, count):
        raise NotImplementedError


def mean_log(model, level, samples=400):
    """The mean of the outflow's logarithm. Mirrored draws cancel the noise of first order."""
    index = (level,) * model.directions
    engine = engine_of(model)
    inputs = engine.field.prepare(engine.prepare([index])).inputs
    rows = np.random.default_rng(0).standard_normal((samples // 2, inputs))
    return np.log(model.evaluate([index], Given(np.vstack([rows, -rows])))).mean()


@pytest.mark.parametrize("kind", KINDS)
def test_anisotropy_is_a_stretch_of_the_coordinates(kind):
    """With factors of 4 and 1/4, u = x² − 16 y² needs no source."""
    data = {"dirichlet": "x^2 - 16 * y^2", "quantities": {"q": mm.Point([0.4, 0.3])}}
    model = model_of(kind, [1, 1], UNIFORM, anisotropy=[4, 0.25], **data)
    assert values(model, 4) == pytest.approx(0.16 - 1.44, abs=2e-3)
    along = model_of(kind, [2, 1, 1], UNIFORM, anisotropy=[3, 1, 0.01], **ENDS)
    assert values(along, 1) == pytest.approx(1.5)


def test_both_paths_agree_with_anisotropy_by_region_and_a_closure(geometry):
    meshes = geometry("""
        Rectangle(1) = {0,0,0,10,1}; Rectangle(2) = {0,1,0,10,1}; Coherence;
        Physical Surface("low") = {1}; Physical Surface("high") = {2};""")
    field = mm.Matern(length=[4, 0.5], variance={"low": 2, "high": "0.5 + x / 10"})
    batched, plain = (
        values(mm.Diffusion(meshes, field, anisotropy={"low": [2, 0.1]}, solver=x, **ENDS), 1, 3)
        for x in ("batched", "petsc")
    )
    assert batched == pytest.approx(plain, rel=1e-8)


def test_multigrid_on_a_grid_follows_the_anisotropy():
    field, options = mm.Matern(length=0.5), {"anisotropy": [1, 1e-4], **ENDS}
    direct, iterated = (
        mm.GridDiffusion([[0, 0], [1, 1]], field, solver=x, **options)
        for x in ("direct", "multigrid")
    )
    assert values(iterated, 4, 8) == pytest.approx(values(direct, 4, 8), rel=1e-7)
    assert not iterated.hints.warnings


@pytest.mark.parametrize("kind", ["batched", "finite-volume"])
@pytest.mark.parametrize(
    ("anisotropy", "message"),
    [
        ([1, 0], "greater than 0"),
        ([1, -1], "greater than 0"),
        ([1], "2 factors"),
        (0.1, "list"),
        ([1, 1e-30], "differ"),
    ],
)
def test_bad_anisotropy_is_refused(kind, anisotropy, message):
    with pytest.raises(mm.InputError, match=f"anisotropy.*{message}"):
        model_of(kind, [1, 1], UNIFORM, anisotropy=anisotropy, **ENDS)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_waves_give_the_known_effective_conductivity(dimension):
    field = mm.Matern(length=1, smoothness=0.7)
    vectors, shares = spectrum(field, 0.1 * np.eye(dimension), 8192)
    exact = (1 / 2 - 1 / dimension) * np.eye(dimension)
    assert effect_of(vectors, shares) == pytest.approx(exact, abs=2e-3)
    offset = 0.3 * np.eye(dimension)[-1]
    assert shares @ np.cos(vectors @ offset) == pytest.approx(field.correlation(offset), abs=0.01)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("batched", {}),
        ("batched", {"sampler": "spde"}),
        ("batched", {"sampler": "circulant"}),
        ("finite-volume", {}),
        ("finite-difference", {}),
    ],
)
def test_a_coarse_level_has_the_effective_conductivity_of_beds(kind, options):
    """In a wide 2D medium of flat beds that is exp(σ² (1/2 − N)), with N = 1 / (1 + the ratio).

    This domain is 40 lengths long and deep, and its finite size takes about 1/40 off the 1/2.
    """
    field = mm.Matern(length=[1, 0.1], convention="1", variance=0.2)
    closed, bare = (
        mean_log(model_of(kind, [40, 4], field, closure=x, **options, **ENDS), 2, 200) - np.log(0.1)
        for x in (True, False)
    )
    assert closed == pytest.approx(0.2 * (1 / 2 - 1 / 11 - 1 / 40), abs=0.005)
    assert abs(bare - closed) > 0.025


def test_the_closure_follows_the_anisotropy_of_the_conductivity():
    """Round lenses in a medium that conducts 100 times better across act as beds do."""
    field = mm.Matern(length=1, convention="1", variance=0.2)
    model = model_of("batched", [40, 40], field, anisotropy=[1, 100], **ENDS)
    assert mean_log(model, 1) == pytest.approx(0.2 * (1 / 2 - 1 / 11 - 1 / 40), abs=0.005)


def test_a_thin_sheet_is_closed_as_a_plane_is():
    """Its mean log outflow is 0 by duality in 2D, and a closure for 3D would give σ² / 6."""
    field = mm.Matern(length=20, convention="1", variance=0.2)
    model = mm.Diffusion(
        mm.MeshHierarchy.from_box([0, 0, 0], [1000, 1000, 1], coarsest_size=200), field, **ENDS
    )
    assert abs(mean_log(model, 0)) < 0.006


def test_the_closure_gives_a_column_its_exact_resistance():
    data = {"neumann": {"xmin": 1}, "dirichlet": {"xmax": 0}, "quantities": {"q": mm.Point([0])}}
    model = mm.Diffusion(mm.MeshHierarchy.from_box([0], [1]), mm.Matern(length=0.02), **data)
    assert values(model, 0, 20_000).mean() == pytest.approx(np.exp(0.5), rel=0.01)


def test_the_closure_vanishes_as_the_cells_shrink():
    field = mm.Matern(length=[0.6, 0.2])
    closed, bare = (model_of("batched", [1, 1], field, closure=x, **ENDS) for x in (True, False))
    gaps = [abs(np.log(values(closed, x) / values(bare, x)).item()) for x in (2, 3, 4)]
    assert gaps[2] < 0.6 * gaps[1] < 0.4 * gaps[0]


@pytest.mark.parametrize(
    "field",
    [
        mm.Matern(smoothness=2, length=0.6),
        mm.Matern(smoothness=1.5, length=[1, 0.5], angle=35),
        mm.Matern(smoothness=3, length=[1.5, 1, 0.8], angle=[20, 30, 10]),
    ],
)
def test_the_spectral_field_converges_to_the_matern_covariance(field):
    dimension = 3 if np.size(field.length) == 3 else 2
    box = mm.MeshHierarchy.from_box([0] * dimension, [1] * dimension, nested=True)
    model = mm.Diffusion(box, field, sampler="spectral", **ENDS)
    errors = []
    for level in (1, 2) if dimension == 3 else (2, 3):
        coupling = engine_of(model).field.samplers[0].prepare([level])
        points = box[level].points
        picks = np.random.default_rng(0).choice(len(points), 8)
        rows = coupling.transposed([(np.arange(len(points))[:, None] == picks)[None] * 1.0])
        (covariances,) = coupling.fields(rows)[0]
        errors.append(
            np.abs(covariances - field.correlation(points[:, None] - points[picks])).max()
        )
    assert errors[1] < min(errors[0] / 2.5, 0.03)


@pytest.mark.parametrize("extent", [1e-3, 0.5, 8, 40])
@pytest.mark.parametrize("smoothness", [0.5, 2.5, 10])
def test_the_waves_along_an_axis_lack_only_the_spectrum_beyond_their_cutoff(extent, smoothness):
    field = mm.Matern(smoothness=smoothness, length=1, convention="1")
    axis = axes.axis_for(0, extent, step := extent / 128, 1, fading_distance(smoothness))
    line = axis.line(step)
    first = round(-line.origin / step)
    values = axis.values(line, first, first + 128)
    density = (
        2
        * np.sqrt(np.pi)
        * special.poch(smoothness, 0.5)
        / (1 + line.numbers**2) ** (smoothness + 0.5)
    )
    lags = step * np.subtract.outer(np.arange(129), np.arange(129))[..., None]
    errors = values * density * line.weights @ values.T - field.correlation(lags)
    assert np.abs(errors).max() < 2e-5 + 1.1 * special.betainc(
        smoothness, 0.5, 1 / (1 + line.cutoff**2)
    )


def test_fast_transforms_agree_with_matrices():
    rng, first, last = np.random.default_rng(0), np.array([2, 0]), np.array([10, 20])
    roots, normals = rng.random((12, 20)), rng.normal(size=(3, 14, 20))
    weights, found = rng.normal(size=(3, 9 * 21)), []
    x, y = (
        np.cos(np.pi / m * np.outer(range(a, b + 1), range(m)))
        for a, b, m in zip(first, last, roots.shape, strict=True)
    )
    for matrices in ([x, y], [x, None], [None, None]):
        each = WaveSeries(roots.copy(), matrices, first, last)
        each.add_transposed(weights, back := np.zeros_like(normals))
        found.append(each(normals))
        assert (back * normals).sum() == pytest.approx((weights * found[-1]).sum())
        assert found[-1] == pytest.approx(found[0])


def test_a_level_that_loses_much_variance_says_how_much(caplog):
    box = mm.MeshHierarchy.from_box([0, 0], [250, 50])
    sampler = mm.FieldSampler(box, mm.Matern(length=[500, 5], convention="1"))
    with caplog.at_level(logging.WARNING):
        (z,) = sampler.values([2], mm.RandomDraws(400))
    (warning,) = sampler.warnings
    assert warning in caplog.text
    assert float(warning.split("about ")[1].split("%")[0]) == pytest.approx(100 * z.var(), abs=12)
    fitted = mm.FieldSampler(mm.fitted_meshes(box, field := mm.Matern(length=[1000, 10])), field)
    assert fitted.values([2], mm.RandomDraws(400))[0].var() > 0.85
    assert not fitted.warnings
