"""The Karhunen-Loève and circulant samplers."""

import math

import numpy as np
import pytest
from test_field_functions import Units

import matern_mlmc as mm
from matern_mlmc.fields.circulant.embedding import Embedding
from matern_mlmc.fields.kl import eigenpairs


def covariance_error(meshes, field, level, sampler):
    sampler = mm.FieldSampler(meshes, field, sampler=sampler)
    (values,) = sampler.values([level], Units())
    points = sampler.space(level).tabulate_dof_coordinates()[:, : meshes.dimension]
    return values.T @ values - field.correlation(points[:, None] - points), sampler.details(level)


@pytest.mark.parametrize("dense_points", [3000, 10])
def test_nystrom_finds_the_exponential_kernels_exact_eigenpairs(
    monkeypatch, empty_cache, dense_points
):
    monkeypatch.setattr(eigenpairs, "DENSE_POINTS", dense_points)
    points = np.linspace([1], [3], 1601)[1::2]
    exact = eigenpairs.exponential(0.4, 1, 3, 20)
    found = eigenpairs.nystrom(0.5, np.array([[0.4]]), points, np.full(800, 2 / 800), 20)
    assert found.eigenvalues == pytest.approx(exact.eigenvalues, rel=5e-3)
    x = np.linspace([1], [3], 7)
    assert np.abs(found.at(x, 5)) == pytest.approx(np.abs(exact.at(x, 5)), abs=1e-3)


def test_products_are_the_largest():
    factors = [eigenpairs.exponential(scale, 0, 1, 40) for scale in (0.1, 1, 0.5)]
    every = np.einsum("i,j,k", *(each.eigenvalues for each in factors))
    assert eigenpairs.products(factors, 40).eigenvalues == pytest.approx(
        np.sort(every, None)[:-41:-1]
    )


@pytest.mark.parametrize(
    ("domain", "parameters"),
    [
        ("line", {"smoothness": 0.5, "length": 1}),
        ("line", {"smoothness": 1.3, "length": 0.3}),
        ("square", {"smoothness": 2, "length": [1.5, 0.6], "angle": 30}),
        ("square", {"smoothness": 0.5, "length": [9, 6], "separable": True}),
        ("cube", {"smoothness": 1.5, "length": 2, "separable": True}),
        ("cube", {"smoothness": 2.5, "length": 2}),
        ("aquifer", {"smoothness": 1.5, "length": 1500}),
    ],
)
def test_the_expansion_lacks_just_the_variance_that_it_reports(request, domain, parameters):
    meshes = (
        mm.MeshHierarchy.from_box([0], [1]) if domain == "line" else request.getfixturevalue(domain)
    )
    sampler = mm.KarhunenLoeve(captured_variance=0.99)
    error, details = covariance_error(meshes, mm.Matern(**parameters), 1, sampler)
    assert 0.99 <= details["captured_variance"] < 0.996
    assert np.linalg.eigvalsh(error).max() < 1e-6  # nothing is added, in any direction
    # These are nodes, many of them on the boundary, where an expansion is poorer.
    assert 0.7 < -error.diagonal().mean() / (1 - details["captured_variance"]) < 2.5


def test_terms_by_level_and_the_truncation_warning(square):
    model = mm.Diffusion(
        square,
        mm.Matern(smoothness=1, length=0.5),
        sampler=mm.KarhunenLoeve(terms=[4, 8, 16]),
        dirichlet={"xmin": 1, "xmax": 0},
        quantities={"q": mm.Flux("xmax")},
    )
    assert [model.hints.details((level,))["terms"] for level in range(4)] == [4, 8, 16, 16]
    result = mm.mlqmc(model, rmse=0.01, points="cbc")
    assert 0.5 < result.details["captured_variance"] < 0.95
    assert "truncation may change 'q'" in result.warnings[0]
    assert "captured variance" in str(result)
    assert not mm.mlmc(model, rmse=0.2).warnings


@pytest.mark.parametrize(
    ("cells", "parameters"),
    [
        ([9], {"smoothness": 2.5, "length": 2}),
        ([4, 6], {"smoothness": 1.5, "length": [2, 0.4], "angle": 30}),
        ([5, 3], {"smoothness": 0.5, "length": 1, "separable": True}),
        ([2, 3, 2], {"smoothness": 0.5, "length": [0.9, 0.5, 0.3], "angle": [20, 30, 40]}),
    ],
)
def test_an_embedding_is_exact_on_its_grid(cells, parameters):
    field, cells = mm.Matern(**parameters), np.array(cells)
    embedding = Embedding(field, cells, 1 / cells)
    covariance = 0
    for start in range(0, embedding.inputs, 256):
        values = embedding(np.eye(256, embedding.inputs, start)).reshape(256, -1)
        covariance += values.T @ values
    assert (np.diff(embedding._roots[np.argsort(embedding._input_at)]) < 1e-7).all()
    points = np.indices(cells + 1).reshape(len(cells), -1).T / cells
    assert np.abs(covariance - field.correlation(points[:, None] - points)).max() < 1e-10


def test_padding_grows_as_needed_and_is_never_clipped(monkeypatch):
    def embed(length):
        return Embedding(
            mm.Matern(smoothness=2, length=length), np.array([8, 8]), np.full(2, 1 / 8)
        )

    assert embed(0.1).shape == (18, 18)
    assert embed(2).shape > (40, 40)
    monkeypatch.setattr("matern_mlmc.fields.circulant.embedding.MAX_POINTS", 1000)
    with pytest.raises(mm.InputError, match="no non-negative circulant embedding"):
        embed(2)


def test_a_circulant_level_has_one_law_in_any_pair(square):
    sampler = mm.FieldSampler(square, mm.Matern(smoothness=1, length=0.4), sampler="circulant")
    alone, paired = sampler.values([1], Units())[0], sampler.values([2, 1], Units())[1]
    assert np.abs(alone.T @ alone - paired.T @ paired).max() < 1e-10


def test_the_three_samplers_agree(square):
    estimates = [
        mm.mlqmc(
            mm.Diffusion(
                square,
                mm.Matern(smoothness=2, length=[0.8, 0.5], angle=20),
                sampler=sampler,
                source=1,
                dirichlet={"xmin": 0},
                quantities={"q": mm.Mean()},
            ),
            relative_rmse=0.002,
        )["q"]
        for sampler in ("spde", "circulant", mm.KarhunenLoeve(captured_variance=0.999))
    ]
    for a, b in zip(estimates, estimates[1:] + estimates[:1], strict=True):
        assert abs(a.mean - b.mean) < 3 * math.hypot(a.rmse, b.rmse)


@pytest.mark.parametrize(
    ("domain", "parameters", "sampler", "message"),
    [
        ("aquifer", {"length": 500}, "circulant", "needs a domain that is a box"),
        ("square", {"separable": True}, "spde", "no such SPDE"),
        (
            "square",
            {"smoothness": 20, "length": 30},
            {"terms": 90},
            "90 terms are asked for, but only",
        ),
        ("square", {}, {"terms": 10**6}, "only 2,000"),
        ("square", {}, {"terms": [8, 4]}, "must not fall"),
        ("square", {}, {"captured_variance": 1.5}, "at most"),
        ("square", {"smoothness": 0.5, "length": 0.05}, "kl", "out of reach"),
        ("square", {}, "fourier", "unknown sampler"),
    ],
)
def test_bad_samplers(request, domain, parameters, sampler, message):
    meshes = request.getfixturevalue(domain)
    field = mm.Matern(**{"smoothness": 1, "length": 1} | parameters)
    with pytest.raises(mm.InputError, match=message):
        mm.FieldSampler(
            meshes,
            field,
            sampler=sampler if isinstance(sampler, str) else mm.KarhunenLoeve(**sampler),
        )


def test_in_a_problem_file(tmp_path):
    (tmp_path / "z.txt").write_text("1\n433\n229\n")
    (tmp_path / "p.toml").write_text(
        """
        domain.box = [[0], [1]]
        field = { smoothness = 2, length = 1, sampler = "KL", terms = [6, 12] }
        equation = { source = 1, dirichlet = 0 }
        quantities.q = { kind = "mean" }
        estimator = { method = "mlqmc", rmse = 1e-3, generating_vector = "z.txt", shifts = 8 }
        """
    )
    problem = mm.Problem.load(tmp_path / "p.toml")
    quasi, plain = problem.run()["q"], problem.run("mlmc")["q"]
    assert abs(quasi.mean - plain.mean) < 3 * math.hypot(quasi.rmse, plain.rmse)
