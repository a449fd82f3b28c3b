import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation

import matern_mlmc as mm
from matern_mlmc.batched.lanes import from_batch, to_batch
from matern_mlmc.batched.solvers import fixed_solvers
from matern_mlmc.fields.matern import decay_lengths, principal_axes
from matern_mlmc.fields.resolution import Resolutions
from matern_mlmc.fields.spde import dense, rational, sampler
from matern_mlmc.fields.spde import equation as spde


def SpdeSampler(meshes, field, degree=1, refinement="h", **options):
    return sampler.SpdeSampler(Resolutions(meshes, degree, refinement), field, **options)


def exact_covariances(sampler, levels):
    """What infinitely many samples would give: the sampler is linear in its normals."""
    coupling = sampler.prepare(levels)
    transposed = dense.responses(
        lambda z: coupling.fields(from_batch(z, 8 * len(z))), coupling.inputs
    )
    return transposed.T @ transposed


def covariance_error(meshes, field, level, **options):
    points = meshes[level].points
    covariance = exact_covariances(SpdeSampler(meshes, field, **options), [level])
    return covariance - field.correlation(points[:, None] - points)


def covariance_error_at_some_nodes(meshes, field, level, degree=1):
    """For meshes too fine for the above. The SPDE's solution operator S is symmetric, so the
    covariance S M S at a few nodes takes a few solves. Half of them are on the boundary."""
    padded = SpdeSampler(meshes, field, degree).space(level)
    mesh, rng = meshes[level], np.random.default_rng(0)
    nodes = np.append(rng.choice(mesh.outline.ravel(), 12), rng.choice(len(mesh.points), 12))
    dofs = np.empty(len(mesh.points), int)
    dofs[mesh.cells] = padded.cell_dofs[: len(mesh.cells), : mesh.dimension + 1]
    units = np.zeros((len(nodes), padded.size))
    units[np.arange(len(nodes)), dofs[nodes]] = 1
    solve = spde.Spde(padded, padded.size, field, fixed_solvers)
    rows = from_batch(solve(to_batch(units)), len(nodes))
    mass, _ = spde.matrices(padded, principal_axes(field, meshes.dimension))
    return rows @ mass @ rows.T - field.correlation(mesh.points[nodes, None] - mesh.points[nodes])


def test_closed_forms_and_conventions():
    r = np.linspace(0, 3, 7)[:, None] * [0.6, 0.8]
    x = np.linspace(0, 3, 7) / 2
    exponential = mm.Matern(length=2, convention="1")
    assert exponential.correlation(r) == pytest.approx(np.exp(-x))
    for convention, factor in [
        ("sqrt(8nu)", 12),
        ("2SQRT(NU)", 6),
        ("sqrt(2nu)", 3),
        ("sqrt(nu)", 1.5),
    ]:
        field, y = mm.Matern(smoothness=1.5, length=2, convention=convention), factor**0.5 * x
        assert field.correlation(r) == pytest.approx((1 + y) * np.exp(-y))


def test_the_angle_turns_the_first_length_counter_clockwise():
    field = mm.Matern(smoothness=0.5, length=[2, 0.5], angle=45, convention="1")
    offsets = np.array([[1, 1], [-1, 1]]) / 2**0.5
    assert field.correlation(offsets) == pytest.approx(np.exp([-0.5, -2]))


@pytest.mark.parametrize(
    "parameters",
    [
        {"smoothness": 1, "length": 0.4},
        {"smoothness": 3, "length": 0.5},
        {"smoothness": 1, "length": 30},
        {"smoothness": 1, "length": [0.8, 0.4], "angle": 30},
    ],
    ids=["rough", "smooth", "long", "rotated"],
)
def test_the_covariance_converges_to_matern_up_to_the_boundary(square, parameters):
    errors = [np.abs(covariance_error(square, mm.Matern(**parameters), n)).max() for n in (1, 3)]
    assert errors[1] < min(0.04, errors[0] / 3)


def test_the_covariance_in_3d(cube):
    field = mm.Matern(smoothness=2.5, length=3)
    errors = [np.abs(covariance_error_at_some_nodes(cube, field, n)).max() for n in (2, 3)]
    assert errors[1] < min(0.05, errors[0] / 2.5)


@pytest.mark.parametrize(
    ("smoothness", "bound", "gain"),
    [(0.5, 0.06, 1.7), (1, 0.02, 2), (1.5, 0.01, 2.5), (3, 0.01, 2.5)],
)
def test_any_smoothness_in_2d(square, smoothness, bound, gain):
    """The largest error is in the variance, and falls as h^2ν or h², with a logarithm at ν = 1."""
    field = mm.Matern(smoothness=smoothness, length=0.4)
    errors = [np.abs(covariance_error_at_some_nodes(square, field, n)).max() for n in (3, 4)]
    assert errors[1] < min(bound, errors[0] / gain)


def test_the_exponential_covariance_in_3d(cube):
    """Away from the diagonal, where so rough a field loses variance at first order."""
    field = mm.Matern(smoothness=0.5, length=[3, 2, 2], angle=[30, 20, 10])
    errors = [np.abs(covariance_error_at_some_nodes(cube, field, n)) for n in (2, 3)]
    assert errors[1].max() < min(0.1, errors[0].max() / 1.5)
    assert np.median(errors[1]) < 0.015


@pytest.mark.parametrize("smoothness", [0.5, 0.8, 1.5, 2.5])
def test_any_smoothness_in_1d(smoothness):
    line, field = mm.MeshHierarchy.from_box([0], [1]), mm.Matern(smoothness=smoothness, length=0.4)
    assert np.abs(covariance_error(line, field, 5)).max() < (0.01 if smoothness < 0.6 else 2e-3)


def test_quadratic_elements_give_a_smooth_field_far_more_accurately(square):
    field = mm.Matern(smoothness=3.4, length=0.4)
    errors = [np.abs(covariance_error_at_some_nodes(square, field, 3, p)).max() for p in (1, 2)]
    assert errors[1] < errors[0] / 10


@pytest.mark.parametrize("power", [0.01, 0.25, 0.5, 0.75, 0.99])
@pytest.mark.parametrize("largest", [5, 1e4, 1e9])
def test_partial_fractions_hold_between_the_fitted_points(power, largest):
    weights, shifts = rational.partial_fractions(power, largest, 1.5, 1)
    eigenvalues = np.geomspace(1, largest, 3001)
    error = (weights / (eigenvalues[:, None] + shifts)).sum(axis=1) * eigenvalues**power - 1
    assert (np.abs(error) < 1.1 * rational.tolerance(eigenvalues, largest, 1.5, 1)).all()


@pytest.mark.parametrize("smoothness", [0.5, 1.5])
def test_the_rational_error_is_well_under_the_discretisations(square, smoothness):
    field = mm.Matern(smoothness=smoothness, length=0.4)
    space, nodes = SpdeSampler(square, field).space(2), len(square[2].points)
    mass, operator = (each.toarray() for each in spde.matrices(space, principal_axes(field, 2)))
    eigenvalues, modes = scipy.linalg.eigh(operator, mass)
    scale = 4 * np.pi * smoothness * decay_lengths(field, 2).prod()
    discrete = scale * (modes[:nodes] * eigenvalues ** -(smoothness + 1)) @ modes[:nodes].T
    ours = exact_covariances(SpdeSampler(square, field), [2])
    assert np.abs(ours - discrete).max() < np.abs(covariance_error(square, field, 2)).max() / 10


def test_three_angles_turn_about_z_then_y_then_x():
    field = mm.Matern(smoothness=1, length=[3, 2, 1], angle=[30, 20, 10], convention="1")
    rotation = Rotation.from_euler("ZYX", [30, 20, 10], degrees=True).as_matrix()
    assert principal_axes(field, 3) == pytest.approx(rotation * [3, 2, 1])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", ["nonnested", "nested", "p"])
def test_a_whole_hierarchy_is_coupled_and_each_level_keeps_its_law(kind, degree):
    meshes = mm.MeshHierarchy.from_box([0, 0], [1, 1], coarsest_size=0.7, nested=kind == "nested")
    field = mm.Matern(smoothness=1.5, length=1.5)
    coupled = SpdeSampler(meshes, field, degree, "p" if kind == "p" else "h")
    joint = exact_covariances(coupled, [2, 1, 0])
    ends = np.cumsum([0, *(coupled.resolutions.space(level).size for level in (2, 1, 0))])
    for level, start, end in zip((2, 1, 0), ends, ends[1:], strict=False):
        assert (
            np.abs(joint[start:end, start:end] - exact_covariances(coupled, [level])).max() < 1e-10
        )
    assert np.abs(joint[ends[1] :, ends[1] :] - exact_covariances(coupled, [1, 0])).max() < 1e-10


def test_nested_levels_need_no_supermesh(monkeypatch, empty_cache):
    monkeypatch.setattr("matern_mlmc.supermesh.factors.intersect", None)
    monkeypatch.setattr("matern_mlmc.supermesh.factors.overlay", None)
    meshes = mm.MeshHierarchy.from_box([0, 0, 0], [1, 1, 1], coarsest_size=1, nested=True)
    sampler = mm.FieldSampler(meshes, mm.Matern(smoothness=2.5, length=2))
    fine, coarse = sampler.values([2, 1], mm.RandomDraws(50))
    assert np.corrcoef(fine.mean(axis=1), coarse.mean(axis=1))[0, 1] > 0.95


def test_sampled_variance_and_covariance_around_a_hole(aquifer):
    field, samples = mm.Matern(smoothness=1, length=800), 4000
    mesh = aquifer[3]
    nodes = np.unique(mesh.outline)[::8]
    chunks = SpdeSampler(aquifer, field).prepare([3, 2]).sample(mm.RandomDraws(samples))
    values = np.vstack([from_batch(fine, count)[:, nodes] for count, (fine, _) in chunks])
    exact = field.correlation(mesh.points[nodes, None] - mesh.points[nodes])
    errors = np.sqrt((1 + exact**2) / samples)
    assert (np.abs(values.T @ values / samples - exact) < 4.5 * errors + 0.01).all()


def test_thin_padding_shows_at_the_corners_and_is_reported(square):
    field = mm.Matern(smoothness=1, length=0.4)
    assert covariance_error(square, field, 2, padding=0.05).max() > 1
    assert "thin" in SpdeSampler(square, field, padding=0.05).padded.warnings[0]
    assert not SpdeSampler(square, field).padded.warnings


@pytest.mark.parametrize("compress", [True, False])
def test_a_level_has_the_same_law_alone_and_in_either_pair(square, compress):
    field = mm.Matern(smoothness=1, length=0.3)
    alone = exact_covariances(SpdeSampler(square, field, compress=False), [1])
    sampler, n = SpdeSampler(square, field, compress=compress), len(alone)
    assert np.abs(exact_covariances(sampler, [1, 0])[:n, :n] - alone).max() < 1e-12
    assert np.abs(exact_covariances(sampler, [2, 1])[-n:, -n:] - alone).max() < 1e-12


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"smoothness": 0}, "smoothness must be greater than 0"),
        ({"length": -1}, "length must be greater than 0"),
        ({"length": [1, 2, 3]}, "one number or 2"),
        ({"variance": float("inf")}, "variance must be finite"),
        ({"mean": [1]}, "mean must be a number"),
        ({"angle": [1, 2, 3]}, "in 2D the angle must be one number"),
        ({"conductivity_mean": 1}, "together"),
        ({"conductivity_mean": 1, "conductivity_std": 1, "mean": 0}, "neither"),
        ({"length": 1e9}, "too long"),
        ({"convention": "range"}, "unknown convention"),
    ],
)
def test_bad_fields(square, parameters, message):
    with pytest.raises(mm.InputError, match=message):
        SpdeSampler(square, mm.Matern(**{"smoothness": 1, "length": 1} | parameters))


def test_the_correlation_vanishes_at_any_great_distance():
    assert mm.Matern(length=1).correlation([[0], [1e9], [1e100]]).tolist() == [1, 0, 0]
    with pytest.raises(mm.InputError, match="not distances"):
        mm.Matern(length=1).correlation([0, 1, 2, 3])
