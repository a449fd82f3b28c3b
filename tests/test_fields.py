import numpy as np
import pytest

import matern_mlmc as mm
from matern_mlmc.batched.lanes import from_batch, to_batch
from matern_mlmc.batched.solvers import FixedSolver
from matern_mlmc.fields import dense, spde
from matern_mlmc.fields.sampler import SpdeSampler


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


def covariance_error_at_some_nodes(meshes, field, level):
    """For meshes too fine for the above. The SPDE's solution operator S is symmetric, so the
    covariance S M S at a few nodes takes a few solves. Half of them are on the boundary."""
    mesh, padded = meshes[level], SpdeSampler(meshes, field).padded[level]
    rng = np.random.default_rng(0)
    nodes = np.append(rng.choice(mesh.outline.ravel(), 12), rng.choice(len(mesh.points), 12))
    units = np.zeros((len(nodes), len(padded.points)))
    units[np.arange(len(nodes)), nodes] = 1
    solve = spde.Spde(padded, len(padded.points), field, FixedSolver)
    rows = from_batch(solve(to_batch(units)), len(nodes))
    mass, _ = spde._matrices(padded, field.axes(meshes.dimension))
    return rows @ mass @ rows.T - field.correlation(mesh.points[nodes, None] - mesh.points[nodes])


def test_closed_forms_and_conventions():
    r = np.linspace(0, 3, 7)[:, None] * [0.6, 0.8]
    x = np.linspace(0, 3, 7) / 2
    exponential = mm.Matern(smoothness=0.5, length=2, convention="1")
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


def test_sampled_variance_and_covariance_around_a_hole(aquifer):
    field, samples = mm.Matern(smoothness=1, length=800), 4000
    mesh = aquifer[3]
    nodes = np.unique(mesh.outline)[::8]
    chunks = SpdeSampler(aquifer, field).sample([3, 2], mm.RandomDraws(samples))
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
        ({"mean": "1"}, "mean must be a number"),
        ({"convention": "range"}, "unknown convention"),
    ],
)
def test_bad_fields(square, parameters, message):
    with pytest.raises(mm.InputError, match=message):
        SpdeSampler(square, mm.Matern(**{"smoothness": 1, "length": 1} | parameters))
