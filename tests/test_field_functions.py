"""The field and white noise as other FEniCSx programs use them."""

from matern_mlmc.support.libraries import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import matern_mlmc as mm
from matern_mlmc.assembly.forms import assemble_matrix, compile_form


class Units(mm.Draws):
    """Each normal in turn. Then the sum of outer products of samples is the exact covariance."""

    samples = 1
    uniform = normal = None

    def normal_chunks(self, count, samples):
        yield np.eye(count)


@pytest.mark.parametrize("degree", [1, 3])
def test_samples_live_on_the_users_own_mesh(degree):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 14, 14)
    field = mm.Matern(smoothness=2, length=0.8, mean="10 * x")
    sampler = mm.FieldSampler(mm.MeshHierarchy.from_meshes(mesh), field, degree=degree)
    first, second = sampler.samples(2, seed=1)
    assert first.function_space.mesh is mesh
    assert not np.allclose(first.x.array, second.x.array)

    points = sampler.space().tabulate_dof_coordinates()[::37, :2]
    z = np.array([each.x.array[::37] for each in sampler.samples(1500)]) - 10 * points[:, 0]
    error = z.T @ z / len(z) - field.correlation(points[:, None] - points)
    assert np.abs(error).max() < 4.5 * np.sqrt(2 / len(z))


def test_functions_coupled_over_a_hierarchy(aquifer):
    sampler = mm.FieldSampler(aquifer, mm.Matern(smoothness=1.5, length=900))
    forms = [
        [compile_form(z * ufl.dx) for z in functions]
        for functions in sampler.samples(12, [0, 1, 2, 3])
    ]
    integrals = np.array([[fem.assemble_scalar(form) for form in row] for row in forms])
    gaps = np.abs(integrals[:, :3] - integrals[:, 3:]).mean(axis=0)
    assert gaps[2] < gaps[1] / 2 < gaps[0] / 4 < integrals[:, 3].std() / 10


def test_the_lognormal_has_its_own_mean_and_deviation_in_each_region(request):
    meshes = mm.MeshHierarchy.from_geometry(request.config.rootpath / "meshes" / "dam.geo")
    moments = {
        "conductivity_mean": {"clay": 0.1, "*": 5},
        "conductivity_std": {"clay": 0.03, "*": 2.5},
    }
    sampler = mm.FieldSampler(meshes, mm.Matern(smoothness=2, length=60, **moments))
    k = np.exp(sampler.values([1], mm.RandomDraws(3000))[0])
    y = sampler.space(1).tabulate_dof_coordinates()[:, 1]
    for where, mean, deviation in [((y < -10.1) & (y > -14.9), 0.1, 0.03), (y < -17, 5, 2.5)]:
        assert k[:, where].mean() == pytest.approx(mean, abs=3 * deviation / np.sqrt(3000))
        assert k[:, where].std() == pytest.approx(deviation, rel=0.06)


@pytest.mark.parametrize("degree", [1, 2])
def test_white_noise_has_the_mass_matrix_of_each_curved_level(geometry, degree):
    noise = mm.WhiteNoise(geometry("Disk(1) = {0,0,0,1};"), degree=degree)
    loads = noise.values([0, 1], Units())
    for level, b in enumerate(loads):
        space = noise.space(level)
        mass = assemble_matrix(
            compile_form(ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)
        )
        assert np.abs(b.T @ b - mass).max() < 1e-12 * mass.max()
    coarse, fine = (b.sum(axis=1) for b in loads)  # the noise's integral over each polygon
    assert coarse @ fine == pytest.approx(coarse @ coarse, rel=0.01)
