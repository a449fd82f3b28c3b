"""What is built on the four seams: a field, a quantity, a solver path, and a statistic."""

import dataclasses
import math

import matern_mlmc.support.libraries

import numpy as np
import pytest
import ufl
from conftest import BARE
from dolfinx import fem, mesh
from ufl import dot, dx, grad

import matern_mlmc as mm
from matern_mlmc.estimators.statistics.kinds import Linearisation, linearisation
from matern_mlmc.physics.readings import reading
from matern_mlmc.sampling.built_model import engine_of

FIELD = mm.Matern(smoothness=1, length=0.5, variance=0.5)
OTHER = mm.Matern(smoothness=2, length=0.8, variance=0.3, mean=1)
PAIR = [(2,), (1,)]


def reacting(level):
    u, v = fem.Function(level.space), ufl.TestFunction(level.space)
    rate = ufl.exp(level.other_fields["rate"])
    form = (level.conductivity * dot(grad(u), grad(v)) + rate * u * v - rate * level.field * v) * dx
    return mm.Equation(form, u, [level.dirichlet(1)], {"u": mm.Mean(), "in": mm.Flux("xmin")})


@pytest.mark.parametrize("degree", [1, 2])
def test_two_fields_take_the_batched_path_and_agree_with_the_plain_one(square, degree):
    batched, plain = (
        mm.FormModel(square, FIELD, reacting, other_fields={"rate": OTHER}, degree=degree, solver=x)
        for x in (None, "petsc")
    )
    assert batched.hints.solver == "batched"
    values = [model.evaluate(PAIR, mm.RandomDraws(11)) for model in (batched, plain)]
    assert values[0] == pytest.approx(values[1], rel=1e-7)


@pytest.mark.parametrize("sampler", ["spde", "kl", "circulant"])
def test_a_second_field_has_its_own_law_is_independent_and_is_coupled(square, sampler):
    def equation(level):
        a, b = level.field, level.other_fields["rate"] - 1
        moments = {"a²": a * a * dx, "b": b * dx, "b²": b * b * dx, "ab": a * b * dx}
        return dataclasses.replace(reacting(level), quantities=moments)

    model = mm.FormModel(square, FIELD, equation, other_fields={"rate": OTHER}, sampler=sampler)
    fine, coarse = model.evaluate([(3,), (2,)], mm.RandomDraws(600)).swapaxes(0, 1)
    exact, errors = np.array([0.5, 0, 0.3, 0]), fine.std(axis=0) / math.sqrt(600)
    assert (np.abs(fine.mean(axis=0) - exact) < 4 * errors + 0.1 * exact).all()  # 10% is truncated
    assert ((fine - coarse).std(axis=0) < 0.1 * fine.std(axis=0)).all()


def test_two_fields_give_a_known_mean_with_every_kind_of_draws():
    """With a flow of 1 and a source exp(W) in a column, u(0) = ∫ exp(−Z) (1 + ∫ exp(W))."""

    def equation(level):
        u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        form = level.conductivity * dot(grad(u), grad(v)) - ufl.exp(level.other_fields["w"]) * v
        form = form * dx - v * level.ds("xmin")
        return mm.Equation(form, u, [level.dirichlet(0, "xmax")], {"q": mm.Point([0])})

    line = mm.MeshHierarchy.from_box([0], [1])
    model = mm.FormModel(line, FIELD, equation, other_fields={"w": OTHER})
    results = [each(model, rmse=0.01) for each in (mm.mlmc, mm.mlqmc)]
    for result in results:
        assert result["q"].mean == pytest.approx(
            math.exp(0.25) * (1 + math.exp(1.15) / 2), abs=0.04
        )
        assert not result.warnings
    assert results[1].levels[0].samples < results[0].levels[0].samples / 3


def test_the_gradient_in_the_inputs_of_two_fields_equals_a_difference(square):
    engine = engine_of(mm.FormModel(square, FIELD, reacting, other_fields={"rate": OTHER}))
    coupling, level = engine.field.prepare(engine.prepare([(0,)])), engine.equations.levels[0]
    normals, step = np.random.default_rng(0).normal(size=(2, 8, coupling.inputs))
    read = level.quantities["in"]
    above, below = (
        level.path.solve(*coupling.fields(normals + x * step), 8) for x in (1e-5, -1e-5)
    )
    gradient = coupling.transposed([level.path.gradient(read)(*coupling.fields(normals))[None]])
    assert np.vecdot(gradient, step) == pytest.approx((read(above) - read(below)) / 2e-5, rel=1e-3)


def test_a_short_second_field_sets_the_level_that_a_run_must_reach(square):
    short = mm.Matern(smoothness=1, length=0.05)
    first, second = (
        mm.FormModel(square, a, reacting, other_fields={"rate": b}).hints.trusted_level
        for a, b in [(short, FIELD), (FIELD, short)]
    )
    assert first == second >= 4


@pytest.mark.parametrize(
    ("field", "others", "message"),
    [
        (FIELD, [OTHER], "dict of Matern"),
        (FIELD, {"a": 1}, "dict of Matern"),
        (None, {"a": OTHER}, "beside"),
    ],
)
def test_bad_other_fields(square, field, others, message):
    with pytest.raises(mm.InputError, match=message):
        mm.FormModel(square, field, reacting, other_fields=others)


SIDES = {side: mm.Flux(side) for side in ["xmin", "xmax", "ymin", "ymax"]}
WELLS = [mm.Well([0.3, 0.6], -0.7), mm.Well([0.8, 0.2], 0.2)]


def flow(level, *, by_dolfinx=False, conductivity=lambda u: 1, sign=1):
    u, v = fem.Function(level.space), ufl.TestFunction(level.space)
    top, bottom = level.ds("ymax"), level.ds("ymin")
    bcs = [level.dirichlet(1, "xmin"), level.dirichlet(0, "xmax")]
    if by_dolfinx:
        facets = np.concatenate([level.facets("ymax"), level.facets("ymin")])
        marks = np.repeat(np.int32([1, 2]), [len(level.facets(x)) for x in ("ymax", "ymin")])
        tags = mesh.meshtags(level.mesh, 1, np.sort(facets), marks[np.argsort(facets)])
        top, bottom = (ufl.Measure("ds", level.mesh, x, subdomain_data=tags) for x in (1, 2))
        dofs = (
            fem.locate_dofs_topological(level.space, 1, level.facets(x)) for x in ("xmin", "xmax")
        )
        bcs = [
            fem.dirichletbc(x, each, level.space) for x, each in zip((1.0, 0.0), dofs, strict=True)
        ]
    form = (conductivity(u) * level.conductivity * dot(grad(u), grad(v)) - 2 * v) * dx
    form += 3 * (u - 0.5) * v * top - 0.25 * v * bottom
    return mm.Equation(sign * form, u, bcs, SIDES, wells=WELLS)


@pytest.mark.parametrize("by_dolfinx", [False, True])
def test_flux_and_wells_in_a_form_equal_those_of_diffusion(gmsh_square, by_dolfinx):
    data = {"dirichlet": {"xmin": 1, "xmax": 0}, "neumann": {"ymin": 0.25}, "source": 2}
    data |= {"robin": {"ymax": mm.Robin(3, 0.5)}, "wells": WELLS, "quantities": SIDES}
    own = mm.FormModel(gmsh_square, FIELD, lambda level: flow(level, by_dolfinx=by_dolfinx))
    ours, theirs = (
        x.evaluate(PAIR, mm.RandomDraws(3))
        for x in (own, mm.Diffusion(gmsh_square, FIELD, **data, **BARE))
    )
    assert own.hints.solver == "batched"
    assert ours == pytest.approx(theirs, rel=1e-9)
    assert ours[..., 2] == pytest.approx(-0.25)


def test_a_nonlinear_forms_fluxes_add_up_to_its_sources(square):
    model = mm.FormModel(square, FIELD, lambda level: flow(level, conductivity=lambda u: 1 + u**2))
    assert model.evaluate(PAIR, mm.RandomDraws(3)).sum(axis=2) == pytest.approx(
        2 - 0.7 + 0.2, rel=1e-6
    )


def test_a_form_of_the_opposite_sign_is_refused(square):
    with pytest.raises(mm.InputError, match="multiply it by -1"):
        mm.FormModel(square, FIELD, lambda level: flow(level, sign=-1))


def test_a_head_near_a_forms_well_needs_fine_levels(square):
    def model(at):
        near = {"q": mm.Point(at)}
        return mm.FormModel(square, FIELD, lambda x: dataclasses.replace(flow(x), quantities=near))

    assert model([0.301, 0.6]).hints.trusted_level >= 7
    with pytest.raises(mm.InputError, match="infinite"):
        model([0.3, 0.6])


@dataclasses.dataclass(frozen=True)
class Rise:
    """A new quantity: the head at one point less that at another."""

    start: tuple
    end: tuple


@reading.register
def _rise(quantity: Rise, probes):
    start, end = probes.point(quantity.start), probes.point(quantity.end)
    return lambda solutions: end(solutions) - start(solutions)


@pytest.mark.parametrize("kind", ["batched", "petsc", "grid"])
def test_one_new_quantity_serves_both_paths_and_grids(square, kind):
    a, b = (0.2, 0.3), (0.7, 0.9)
    data = {
        "dirichlet": "x",
        "quantities": {"rise": Rise(a, b), "a": mm.Point(a), "b": mm.Point(b)},
    }
    if kind == "grid":
        values = mm.GridDiffusion([[0, 0], [1, 1]], FIELD, **data).evaluate(
            [(1, 1)], mm.RandomDraws(9)
        )
    else:
        values = mm.Diffusion(square, FIELD, solver=kind, **data).evaluate(
            [(1,)], mm.RandomDraws(9)
        )
    assert values[..., 0] == pytest.approx(values[..., 2] - values[..., 1])
    assert values[..., 0].std() > 0.01


@dataclasses.dataclass(frozen=True)
class Ratio:
    """A new statistic: the mean of one quantity over that of another."""

    of: tuple


@linearisation.register
def _ratio(statistic: Ratio):
    def linearise(top, bottom):
        ratio = top.mean / bottom.mean
        return lambda a, b: (ratio + (a.values - ratio * b.values) / bottom.mean)[..., None]

    return Linearisation(statistic.of, linearise)


@pytest.mark.parametrize("estimator", [mm.mlmc, mm.unbiased])
def test_a_statistic_of_two_quantities_has_the_error_that_their_covariance_gives(estimator):
    def two(level, draws):
        z = draws.normal(2)
        return np.column_stack([6 + 3 * z[:, 0] + 0.3 * z[:, 1], 2 + z[:, 0]]) * (
            1 + 4.0**-level / 20
        )

    result = estimator(two, rmse={"r": 0.002}, statistics={"r": Ratio(("q0", "q1"))})
    assert result["r"].mean == pytest.approx(3, abs=0.008)
    # Its variance is (0.3 / 2)², where two independent means would give 200 times as much.
    samples = result.levels[0].samples
    assert result["r"].standard_error == pytest.approx(0.15 / math.sqrt(samples), rel=0.2)


class Rod:
    """A model of a user's own: u = exp(ξ / 2) sin(πx), with an error that falls as h²."""

    directions = 1

    def mesh(self, index):
        count = 4 << index[0]
        return np.linspace(0, 1, count + 1), np.column_stack([range(count), range(1, count + 1)])

    def solutions(self, indices, draws):
        size = np.exp(draws.normal(1) / 2)
        return [size * np.sin(np.pi * self.mesh(x)[0]) * (1 + 4.0 ** -x[0]) for x in indices]

    def work(self, indices):
        return sum(2.0**level for (level,) in indices)


@pytest.mark.parametrize("workers", [1, 2])
def test_maps_of_ones_own_model(workers):
    maps = mm.solution_maps(Rod(), 0.01, workers=workers)
    mean = math.exp(1 / 8) * np.sin(np.pi * maps.points[:, 0])
    assert (np.abs(maps.mean - mean) <= 4 * maps.standard_error + 2 * maps.bias).all()
    assert maps.std == pytest.approx(mean * math.sqrt(math.expm1(1 / 4)), abs=0.04)
    assert np.mean(maps.standard_error**2) < 1.1e-4 * np.mean(maps.std**2)
    assert not maps.warnings


@pytest.mark.parametrize(
    ("method", "value", "message"),
    [
        ("mesh", None, "pair of arrays"),
        ("mesh", ([0, 1, 2], [[1, 2], [2, 3]]), "from 0"),
        ("mesh", ([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2, 3]]), "triangles"),
        ("mesh", ([0, 0, 1], [[0, 1], [1, 2]]), "flat"),
        ("mesh", ([0, math.nan], [[0, 1]]), "finite"),
        ("solutions", [np.zeros((3, 3))], "shapes must be"),
        ("solutions", [np.zeros((8, 5), complex)], "complex"),
    ],
)
def test_mistakes_in_ones_own_maps_are_named(method, value, message):
    model = Rod()
    setattr(model, method, lambda *_: value)
    with pytest.raises(mm.InputError, match=message):
        mm.solution_maps(model)


def test_a_mesh_that_changes_is_refused():
    model, ends = Rod(), iter([1, 2])
    model.mesh = lambda index: ([0, next(ends)], [[0, 1]])
    with pytest.raises(mm.InputError, match="the same each time"):
        mm.solution_maps(model)


@pytest.mark.parametrize("measure", ["ds", "dx"])
def test_a_numbered_measure_without_tags_is_refused(square, measure):
    def equation(level):
        stated = flow(level)
        extra = stated.form.arguments()[0] * getattr(ufl, measure)(3)
        return dataclasses.replace(stated, form=stated.form - extra)

    with pytest.raises(mm.InputError, match=rf"Write level.{measure}\(3\)"):
        mm.FormModel(square, FIELD, equation)


def test_a_mistyped_field_is_named(square):
    with pytest.raises(mm.InputError, match="rates"):
        mm.FormModel(square, FIELD, reacting, other_fields={"rates": OTHER})
