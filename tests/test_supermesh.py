import itertools

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from matern_mlmc.assembly.domain import Domain
from matern_mlmc.assembly.forms import assemble_matrix, compile_form
from matern_mlmc.assembly.space import Space
from matern_mlmc.fields.spde.dense import responses
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.supermesh import intersections
from matern_mlmc.supermesh.factors import mass_factor
from matern_mlmc.supermesh.intersections import intersect


def grid(*ticks):
    """Boxes between the ticks, each cut into simplices around its diagonal."""
    shape = tuple(map(len, ticks))
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(ticks))
    number = np.arange(len(points)).reshape(shape)
    strides = np.array(number.strides) // number.itemsize
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    origins = number[(slice(-1),) * len(ticks)].ravel()
    return Mesh(points, (origins[:, None, None] + paths).reshape(-1, len(ticks) + 1))


def uniform(cells, dimension):
    return grid(*[np.linspace(0, 1, cells + 1)] * dimension)


def scattered(count, dimension, seed):
    corners = list(itertools.product([0.0, 1.0], repeat=dimension))
    points = np.vstack([corners, np.random.default_rng(seed).random((count, dimension))])
    if dimension == 1:
        return grid(np.sort(points.ravel()))
    mesh = Mesh(points, Delaunay(points).simplices)
    return Mesh(points, mesh.cells[mesh.volumes > 1e-15])


def mirrored(mesh):
    return Mesh(np.column_stack([1 - mesh.points[:, 0], mesh.points[:, 1:]]), mesh.cells)


def joint_mass_factor(*meshes, degree=1):
    return mass_factor([Space(mesh, degree) for mesh in meshes])


def covariance(factor):
    transposed = responses(lambda normals: [factor.apply(normals)], factor.columns)
    return transposed.T @ transposed


def dolfinx_mass(mesh, degree=1):
    space, dofs = Domain(mesh).matching(degree, Space(mesh, degree).cell_dofs)
    form = compile_form(ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)
    return assemble_matrix(form).toarray()[np.ix_(dofs, dofs)]


def basis_at(mesh, points):
    """Every P1 basis function at every point, by brute force."""
    values = np.zeros((len(points), len(mesh.points)))
    for row, point in zip(values, points, strict=True):
        cell, coordinates = mesh.locate(point)
        row[mesh.cells[cell]] = coordinates
    return values


def assert_coupled(fine, coarse):
    covered = np.zeros(len(fine.cells)), np.zeros(len(coarse.cells))
    for chunk in intersect(fine, coarse):
        np.add.at(covered[0], chunk.fine_cells, chunk.volumes)
        np.add.at(covered[1], chunk.coarse_cells, chunk.volumes)
    joint, split = covariance(joint_mass_factor(fine, coarse)), len(fine.points)
    close = {"rel": 0, "abs": 1e-12 * joint.max()}
    assert covered[0] == pytest.approx(fine.volumes, **close)
    assert covered[1] == pytest.approx(coarse.volumes, **close)
    masses = dolfinx_mass(fine), dolfinx_mass(coarse)
    assert np.abs(joint[:split, :split] - masses[0]).max() < close["abs"]
    assert np.abs(joint[split:, split:] - masses[1]).max() < close["abs"]
    # Both meshes hold the affine functions, so the mixed block must integrate these as they do.
    affine = [np.column_stack([np.ones(len(m.points)), m.points]) for m in (fine, coarse)]
    assert joint[:split, split:] @ affine[1] == pytest.approx(masses[0] @ affine[0], **close)
    assert joint[split:, :split] @ affine[0] == pytest.approx(masses[1] @ affine[1], **close)
    return joint[:split, split:]


SLIVERS = [0, 1e-9, 0.5, 0.5 + 1e-12, 1]
PAIRS = {
    "identical": lambda d: (scattered(15, d, 0), scattered(15, d, 0)),
    "shared faces": lambda d: (uniform(2, d), mirrored(uniform(2, d))),
    "shared vertices": lambda d: (uniform(4, d), mirrored(uniform(2, d))),
    "slivers": lambda d: (grid(*[SLIVERS] * d), mirrored(uniform(2, d))),
    "slivers on both": lambda d: (grid(*[SLIVERS] * d), mirrored(grid(*[SLIVERS] * d))),
    "almost identical": lambda d: (grid(*[[0, 0.5 + 1e-15, 1]] * d), uniform(2, d)),
    "coarse one first": lambda d: (uniform(1, d), scattered(40, d, 1)),
}


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("pair", PAIRS)
def test_degenerate_pairs(pair, dimension):
    assert_coupled(*PAIRS[pair](dimension))


@given(st.sampled_from([2, 3]), st.integers(0, 30), st.integers(0, 30), st.integers(0, 1000))
def test_random_pairs(dimension, fine, coarse, seed):
    assert_coupled(scattered(fine, dimension, seed), scattered(coarse, dimension, seed + 1))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_nested_meshes_couple_by_interpolation(dimension):
    fine, coarse = uniform(4, dimension), uniform(2, dimension)
    expected = dolfinx_mass(fine) @ basis_at(coarse, fine.points)
    assert np.abs(assert_coupled(fine, coarse) - expected).max() < 1e-12 * expected.max()


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_mixed_block_of_nonnested_meshes_equals_that_on_a_common_refinement(dimension):
    fine, coarse, common = (uniform(cells, dimension) for cells in (3, 2, 6))
    to_fine, to_coarse = basis_at(fine, common.points), basis_at(coarse, common.points)
    expected = to_fine.T @ dolfinx_mass(common) @ to_coarse
    assert np.abs(assert_coupled(fine, coarse) - expected).max() < 1e-12 * expected.max()


@pytest.mark.parametrize(("dimension", "degree"), [(1, 4), (2, 1), (2, 2), (2, 3), (3, 1), (3, 2)])
def test_three_meshes_and_any_degree(dimension, degree):
    meshes = [uniform(cells, dimension) for cells in (3, 2, 1)]
    common = Space(uniform(6, dimension), degree)
    blocks = []
    for mesh in meshes:
        cells, coordinates = zip(*map(mesh.locate, common.points()), strict=True)
        blocks.append(
            Space(mesh, degree).evaluation(np.array(cells), np.array(coordinates)).toarray()
        )
    expected = np.hstack(blocks).T @ dolfinx_mass(common.mesh, degree) @ np.hstack(blocks)
    joint = covariance(joint_mass_factor(*meshes, degree=degree))
    assert np.abs(joint - expected).max() < 1e-12 * expected.max()


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("pair", PAIRS)
def test_degenerate_pairs_with_quadratic_elements(pair, dimension):
    fine, coarse = PAIRS[pair](dimension)
    joint, mass = covariance(joint_mass_factor(fine, coarse, degree=2)), dolfinx_mass(coarse, 2)
    assert np.abs(joint[-len(mass) :, -len(mass) :] - mass).max() < 1e-12 * joint.max()


def test_gmsh_levels_in_small_chunks(square, cube, monkeypatch):
    monkeypatch.setattr(intersections, "_CHUNK", 16)
    assert_coupled(square[2], square[1])
    assert_coupled(cube[1], cube[0])


def test_one_mesh(cube):
    mass = dolfinx_mass(cube[1])
    assert np.abs(covariance(joint_mass_factor(cube[1])) - mass).max() < 1e-12 * mass.max()


def test_the_size_of_a_coupling_is_linear_in_the_cells(square):
    sizes = [
        len(joint_mass_factor(square[level], square[level - 1]).values) / len(square[level].cells)
        for level in (2, 4)
    ]
    assert sizes[1] < 1.15 * sizes[0]


def test_meshes_of_different_domains_are_refused():
    with pytest.raises(ValueError, match="same domain"):
        joint_mass_factor(uniform(3, 2), grid([0, 0.9], [0, 1]))
