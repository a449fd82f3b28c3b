"""The model of a user's own equation."""

from collections.abc import Callable, Mapping
from typing import Unpack

from matern_mlmc.errors import InputError, known_options
from matern_mlmc.fem.equation import Equation
from matern_mlmc.fem.level import Level
from matern_mlmc.fem.model import MeshModel, ModelOptions, mesh_model
from matern_mlmc.fem.statement import Statement
from matern_mlmc.fields.matern import Matern
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.physics.parameters import ParameterLaw, Parameters
from matern_mlmc.sampling.built_model import Engine


class FormModel(MeshModel):
    """The model of your own equation, which you state in UFL.

    It takes the fast batched path if the form is linear in the solution, symmetric and positive
    definite, and linear in functions of the fields alone, such as exp(Z). Otherwise it is solved by
    Newton's method, and the attribute `why_not_batched` says why.

    Args:
        meshes: the domain.
        field: Z, or None if the equation brings all its randomness itself.
        equation: a function that takes a `Level`, and returns the `Equation` on that level.
        other_fields: a dict of further `Matern` fields by name. They are independent of Z and of
            each other, and each is the same realisation on all the levels of a sample.
        parameters: a dict by name of each uncertain number's `Normal`, `Lognormal` or `Uniform`,
            for `Level.data`, `Level.dirichlet`, a well's rate and the fields' means.
        options: degree, refinement, solver, sampler, padding and graded_padding, as for
            `Diffusion`. They hold for all the fields, and the default sampler is "spde", or "auto"
            on flat cells or with measurements.

    Example:
        >>> import ufl
        >>> from dolfinx import fem
        >>> def equation(level):
        ...     u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        ...     residual = level.conductivity * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        ...     residual -= ufl.exp(level.other_fields["recharge"]) * v * ufl.dx
        ...     heads = [level.dirichlet(0, "xmax")]
        ...     return mm.Equation(residual, u, heads, {"q": mm.Flux("xmax")})
        >>> line = mm.MeshHierarchy.from_box([0], [1])
        >>> others = {"recharge": mm.Matern(length=1, conductivity_mean=2, conductivity_std=0.5)}
        >>> model = mm.FormModel(line, mm.Matern(length=1), equation, other_fields=others)
        >>> round(mm.mlmc(model, rmse=0.01)["q"].mean, 1)  # all the recharge flows out
        2.0
    """

    def __init__(
        self,
        meshes: MeshHierarchy,
        field: Matern | None,
        equation: Callable[[Level], Equation],
        *,
        other_fields: Mapping[str, Matern] | None = None,
        parameters: Mapping[str, ParameterLaw] | None = None,
        **options: Unpack[ModelOptions],
    ) -> None:
        if not callable(equation):
            raise InputError(f"the equation must be a function of a level, not {equation!r}")
        known_options(options, ModelOptions)
        others = {} if other_fields is None else other_fields
        if not isinstance(others, Mapping) or not all(
            isinstance(name, str) and isinstance(each, Matern) for name, each in others.items()
        ):
            raise InputError(
                f"other_fields must be a dict of Matern fields by name, not {others!r}"
            )
        if others and field is None:
            raise InputError("other_fields are fields beside the first: give one of them as field")
        super().__init__(
            _build, meshes, field, equation, dict(others), options, Parameters(parameters)
        )


def _build(
    check: Callable[[], None],
    is_plain: bool,
    meshes: MeshHierarchy,
    field: Matern | None,
    equation: Callable[[Level], Equation],
    others: Mapping[str, Matern],
    options: ModelOptions,
    parameters: Parameters,
) -> Engine:
    data = {"equation": equation, "other_fields": others, "parameters": parameters.laws}
    statement = Statement(
        lambda level: equation(Level(level)), data, field_names=[*others], parameters=parameters
    )
    return mesh_model(check, meshes, [field, *others.values()], statement, options)
