import math

import basix.ufl
import numpy as np
import own_equation
import pytest
import ufl
from conftest import BARE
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


def test_a_nonlinear_problem_equals_its_kirchhoff_transform(gmsh_square):
    """Unconfined flow, −∇·(k h ∇h) = 0, is linear in h²/2."""

    def unconfined(level):
        h, v = fem.Function(level.space), ufl.TestFunction(level.space)
        bcs = [level.dirichlet(2, "xmin"), level.dirichlet(1, "xmax")]
        residual = level.conductivity * h * stiffness(h, v) * dx
        return mm.Equation(residual, h, bcs, {"q": h**2 / 2 * dx})

    linear = mm.Diffusion(
        gmsh_square, FIELD, dirichlet={"xmin": 2, "xmax": 0.5}, quantities={"q": mm.Mean()}, **BARE
    )
    found, expected = (
        model.evaluate([(2,)], mm.RandomDraws(4))
        for model in (mm.FormModel(gmsh_square, FIELD, unconfined), linear)
    )
    assert found == pytest.approx(expected, rel=1e-3)
    assert expected.std() > 0.02


def test_a_mixed_form_gives_the_primal_ones_flux(gmsh_square):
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

    primal = mm.Diffusion(
        gmsh_square, FIELD, source=1, dirichlet=0, quantities={"q": mm.Flux("xmax")}, **BARE
    )
    found, expected = (
        model.evaluate([(2,)], mm.RandomDraws(4))
        for model in (mm.FormModel(gmsh_square, FIELD, mixed), primal)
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


HALVES = """
Rectangle(1) = {0,0,0,1,1}; Rectangle(2) = {1,0,0,1,1}; Disk(3) = {1.5,.5,0,.3};
BooleanFragments{Surface{1:3}; Delete;}{}
e = 0.01; line() = Curve In BoundingBox{1-e,-e,-e,1+e,1+e,e};
Physical Curve("line") = {line()};
Physical Curve("ring") = Curve In BoundingBox{1.1,.1,-e,1.9,.9,e};
Physical Curve("around") = Abs(CombinedBoundary{Surface{Surface In BoundingBox{1-e,-e,-e,3,2,e}};});
Physical Surface("west") = Surface In BoundingBox{-e,-e,-e,1+e,1+e,e};
Physical Surface("east") = Surface In BoundingBox{1-e,-e,-e,2+e,1+e,e};
"""


def measured(meshes, forms):
    """Some forms of u = x and of the normal, on three levels."""

    def equation(level):
        u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        normal = ufl.FacetNormal(level.mesh)
        quantities = {str(i): form for i, form in enumerate(forms(level, u, normal))}
        residual = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return mm.Equation(residual, u, [level.dirichlet("x")], quantities)

    return mm.FormModel(meshes, None, equation).evaluate([(2,), (1,), (0,)], mm.RandomDraws(1))[0]


def test_an_inner_boundary_is_seen_from_one_side(geometry):
    def forms(level, u, n):
        across = ufl.dot(ufl.grad(u), n)
        inside = level.data({"west": 1, "east": 2})
        yield from (across * level.ds("line", side) for side in (None, "west", "east"))
        yield inside * level.ds("line")
        yield u * n[0] * level.ds("ring")  # the area within, by the divergence theorem
        yield u * n[0] * level.ds("around")  # which is partly on the outline

    values = measured(geometry(HALVES), forms)
    assert values[:, :4] == pytest.approx(np.tile([1, 1, -1, 1], (3, 1)))
    assert values[:, 5] == pytest.approx(1)
    assert values[0, 4] == pytest.approx(np.pi * 0.3**2, rel=0.01)


def test_an_inner_surface_is_seen_from_one_side(geometry):
    meshes = geometry(
        "Box(1) = {0,0,0,1,1,1}; Box(2) = {1,0,0,1,1,1}; Coherence;"
        'Physical Surface("wall") = Surface In BoundingBox{.9,-1,-1,1.1,2,2};',
        coarsest_size=1,
    )
    values = measured(meshes, lambda level, u, n: [ufl.dot(ufl.grad(u), n) * level.ds("wall")])
    assert values == pytest.approx(1)


def test_a_side_that_is_not_clear_is_refused(geometry):
    with pytest.raises(mm.InputError, match="'east' is no side of 'ring'"):
        measured(geometry(HALVES), lambda level, u, n: [u * level.ds("ring", "east")])
    fork = geometry(
        "Rectangle(1) = {0,0,0,1,2}; Rectangle(2) = {1,0,0,1,1}; Rectangle(3) = {1,1,0,1,1};"
        "Coherence; all() = Curve{:}; all() -= Abs(CombinedBoundary{Surface{:};});"
        'Physical Curve("fork") = all();'
    )
    assert measured(fork, lambda level, u, n: [u * level.ds("fork")]) == pytest.approx(3.5)
    with pytest.raises(mm.InputError, match="'fork' branches"):
        measured(fork, lambda level, u, n: [n[0] * level.ds("fork")])


@pytest.mark.parametrize("how", ["subspaces", "functions", "whole"])
def test_dirichlet_values_on_the_parts_of_a_mixed_space(square, how):
    def equation(level):
        scalar = level.space.ufl_element()
        vector = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
        space = fem.functionspace(level.mesh, basix.ufl.mixed_element([vector, scalar]))
        w, v = fem.Function(space), ufl.TestFunction(space)
        head = "3 * x"
        if how == "functions":
            head = fem.Function(space.sub(1).collapse()[0])
            head.interpolate(lambda x: 3 * x[0])
        bcs = [
            level.dirichlet([1, "4 * y"], space=space.sub(0)),
            level.dirichlet(head, space=space.sub(1)),
        ]
        if how == "functions":
            bcs[:1] = (
                level.dirichlet(x, space=space.sub(0).sub(i)) for i, x in enumerate([1, "4 * y"])
            )
        if how == "whole":
            bcs = [level.dirichlet([1, "4 * y", "3 * x"], space=space)]
        means = {str(i): w[i] * ufl.dx for i in range(3)}
        return mm.Equation(ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx, w, bcs, means)

    values = mm.FormModel(square, None, equation).evaluate([(0,)], mm.RandomDraws(1))
    assert values.ravel() == pytest.approx([1, 2, 1.5])


def test_a_roller_fixes_one_component_on_the_batched_path(square):
    def equation(level):
        space = fem.functionspace(level.mesh, ("Lagrange", 1, (2,)))
        u, v = fem.Function(space), ufl.TestFunction(space)
        residual = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - (2 * v[0] + v[1]) * level.ds(
            "xmax"
        )
        bcs = [level.dirichlet(i, "xmin", space.sub(i)) for i in range(2)]
        return mm.Equation(residual, u, bcs, {str(i): u[i] * ufl.dx for i in range(2)})

    model = mm.FormModel(square, None, equation, solver="batched")
    assert model.evaluate([(0,)], mm.RandomDraws(1)).ravel() == pytest.approx([1, 1.5])


def poisson(square, conditions, space=None, **more):
    """The mean of a solution of Laplace's equation, for two samples."""

    def equation(level):
        own = fem.functionspace(level.mesh, space) if space else level.space
        u, v = fem.Function(own), ufl.TestFunction(own)
        bcs, random = conditions(level, own)
        mean = (u[1] if u.ufl_shape else u) * ufl.dx
        residual = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return mm.Equation(residual, u, bcs, {"q": mean}, random=random)

    model = mm.FormModel(square, None, equation, **more)
    return model.evaluate([(1,), (0,)], mm.RandomDraws(2))[..., 0]


@pytest.mark.parametrize("kind", ["constant", "function"])
def test_a_dirichlet_value_may_be_random(square, kind):
    def conditions(level, space):
        head = fem.Constant(level.mesh, 1.0) if kind == "constant" else fem.Function(space)
        size = 1 if kind == "constant" else len(head.x.array)
        bcs = [level.dirichlet(head, "xmin"), level.dirichlet(0, "xmax")]
        return bcs, lambda draws: {head: 2 + draws.normal(1).repeat(size, axis=1)}

    heads = 2 + mm.RandomDraws(2).normal(1)
    assert poisson(square, conditions) == pytest.approx(heads.repeat(2, axis=1) / 2)


@pytest.mark.parametrize("solver", ["batched", "petsc"])
def test_a_condition_may_be_on_a_space_like_the_solutions(square, solver):
    found = poisson(
        square, lambda level, _: ([level.dirichlet("x")], None), ("P", 1), solver=solver
    )
    assert found == pytest.approx(0.5)


@pytest.mark.parametrize("space", [("P", 2), ("P", 1, (2,))])
def test_a_condition_on_another_space_is_refused(square, space):
    with pytest.raises(mm.InputError, match="on another space than the solution"):
        poisson(square, lambda level, _: ([level.dirichlet("x")], None), space)


def test_a_function_may_give_all_components_of_a_dirichlet_value(square):
    def conditions(level, space):
        return [level.dirichlet(lambda x: [x[0], 3 * x[1]], space=space)], None

    assert poisson(square, conditions, ("P", 1, (2,))) == pytest.approx(1.5)
