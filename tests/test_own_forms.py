import math

import basix.ufl
import numpy as np
import own_equation
import pytest
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import matern_mlmc as mm
from matern_mlmc.batched import solvers

FIELD = mm.Matern(smoothness=1, length=0.5, variance=0.5)


def scalar_problem(residual):
    def equation(level):
        u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        quantities = {
            "linear": u * dx,
            "with the field": level.conductivity * dot(grad(u), grad(u)) * dx,
            "cubic": u**3 * dx,
            "quadratic": (u - 1) ** 2 * level.ds("xmax") + u * dx,
            "point": mm.Point([0.3, 0.4]),
        }
        return mm.Equation(residual(level, u, v), u, [level.dirichlet("y", "xmin")], quantities)

    return equation


def values(model, samples=3):
    return model.evaluate([(1,), (0,)], mm.RandomDraws(samples))


def stiffness(u, v):
    return dot(grad(u), grad(v))


BATCHED = {
    "reaction": lambda at, u, v: (stiffness(u, v) + at.conductivity * u * v - v) * dx,
    "two functions": lambda at, u, v: (
        (stiffness(u, v) / at.conductivity + at.field**2 * u * v - at.field * v) * dx
    ),
    "threshold": lambda at, u, v: (
        ufl.conditional(ufl.gt(at.field, 0), 10, 1) * stiffness(u, v) * dx - v * at.ds("ymax")
    ),
    "tensor": lambda at, u, v: (
        dot(ufl.as_matrix([[at.conductivity, 0], [0, 2]]) * grad(u), grad(v)) * dx
        - at.data("x") * v * dx
    ),
    "a == L": lambda at, u, v: (
        at.conductivity * stiffness(ufl.TrialFunction(at.space), v) * dx == 2 * v * dx
    ),
}
PLAIN = {
    "not linear in the solution": lambda at, u, v: ((1 + u**2) * stiffness(u, v) - v) * dx,
    "not symmetric": lambda at, u, v: (at.conductivity * stiffness(u, v) + u.dx(0) * v - v) * dx,
    "not positive definite": lambda at, u, v: (stiffness(u, v) - 7 * at.conductivity * u * v) * dx,
    "functions of the field alone": lambda at, u, v: (
        ufl.exp(at.field * ufl.SpatialCoordinate(at.mesh)[0]) * stiffness(u, v) * dx - v * dx
    ),
}


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", BATCHED)
def test_linear_forms_are_batched_and_agree_with_the_plain_path(square, name, degree):
    equation = scalar_problem(BATCHED[name])
    model = mm.FormModel(square, FIELD, equation, degree=degree)
    plain = mm.FormModel(square, FIELD, equation, degree=degree, solver="petsc")
    assert (model.hints.solver, plain.hints.solver) == ("batched", "petsc")
    assert values(model) == pytest.approx(values(plain), rel=1e-8)


@pytest.mark.parametrize("reason", PLAIN)
def test_other_forms_take_the_plain_path_and_say_why(square, reason):
    model = mm.FormModel(square, FIELD, scalar_problem(PLAIN[reason]))
    assert reason in model.why_not_batched
    assert mm.mlmc(model, rmse=1, max_seconds=1e-9).solver == "petsc"
    with pytest.raises(mm.InputError, match=reason):
        mm.FormModel(square, FIELD, scalar_problem(PLAIN[reason]), solver="batched")


def test_a_nonlinear_problem_equals_its_kirchhoff_transform(square):
    """Unconfined flow, −∇·(k h ∇h) = 0, is linear in h²/2."""

    def unconfined(level):
        h, v = fem.Function(level.space), ufl.TestFunction(level.space)
        bcs = [level.dirichlet(2, "xmin"), level.dirichlet(1, "xmax")]
        residual = level.conductivity * h * stiffness(h, v) * dx
        return mm.Equation(residual, h, bcs, {"q": h**2 / 2 * dx})

    linear = mm.Diffusion(
        square, FIELD, dirichlet={"xmin": 2, "xmax": 0.5}, quantities={"q": mm.Mean()}
    )
    found, expected = (
        model.evaluate([(2,)], mm.RandomDraws(4))
        for model in (mm.FormModel(square, FIELD, unconfined), linear)
    )
    assert found == pytest.approx(expected, rel=1e-3)
    assert expected.std() > 0.02


def test_a_mixed_form_gives_the_primal_ones_flux(square):
    def mixed(level):
        parts = [
            basix.ufl.element(*each) for each in [("RT", "triangle", 1), ("DG", "triangle", 0)]
        ]
        w = fem.Function(fem.functionspace(level.mesh, basix.ufl.mixed_element(parts)))
        (q, u), (r, v) = ufl.split(w), ufl.TestFunctions(w.function_space)
        residual = (dot(q, r) / level.conductivity - u * ufl.div(r) + (ufl.div(q) - 1) * v) * dx
        return mm.Equation(
            residual, w, [], {"q": dot(q, ufl.FacetNormal(level.mesh)) * level.ds("xmax")}
        )

    primal = mm.Diffusion(square, FIELD, source=1, dirichlet=0, quantities={"q": mm.Flux("xmax")})
    found, expected = (
        model.evaluate([(2,)], mm.RandomDraws(4))
        for model in (mm.FormModel(square, FIELD, mixed), primal)
    )
    assert found == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("iterative", [False, True])
def test_a_vector_problem_on_both_paths(monkeypatch, iterative):
    if iterative:
        monkeypatch.setattr(solvers, "_analyse", lambda *_, **__: None)
    meshes, field = (
        mm.MeshHierarchy.from_geometry(own_equation.soil),
        mm.Matern(smoothness=1, length=5),
    )
    batched, plain = (
        mm.FormModel(meshes, field, own_equation.elasticity, solver=s).evaluate(
            [(2,)], mm.RandomDraws(3)
        )
        for s in ("batched", "petsc")
    )
    assert batched == pytest.approx(plain, rel=1e-8)


def test_an_equation_without_a_solution_is_a_failed_sample(square):
    def singular(level):
        u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        return mm.Equation((level.conductivity * stiffness(u, v) - v) * dx, u, [], {"q": u * dx})

    with pytest.raises(mm.SampleError, match="did not converge"):
        values(mm.FormModel(square, FIELD, singular))


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        (lambda at, u, v: u * dx, "one test function"),
        (lambda at, u, v: v * dx, "does not depend on the solution"),
        (lambda at, u, v: -ufl.div(at.conductivity * grad(u)) * v * dx, "differentiates the field"),
        (lambda at, u, v: u * v * at.ds("top"), "unknown boundary"),
    ],
)
def test_mistakes_in_a_form(square, residual, message):
    with pytest.raises(mm.InputError, match=message):
        mm.FormModel(square, FIELD, scalar_problem(residual))


def test_the_fields_own_norm_has_its_variance(square):
    def equation(level):
        u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        return mm.Equation((u - 1) * v * dx, u, [], {"q": level.field**2 * dx})

    field = mm.Matern(smoothness=2, length=0.5, variance=0.5)
    estimate = mm.mlmc(mm.FormModel(square, field, equation, degree=2), rmse=0.005)["q"]
    assert math.isclose(estimate.mean, 0.5, abs_tol=3 * estimate.rmse)
    assert np.isfinite(estimate.interval).all()
