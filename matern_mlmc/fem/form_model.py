"""The model of a user's own equation."""

from collections.abc import Callable
from typing import Unpack

from matern_mlmc.errors import InputError, known_options
from matern_mlmc.fem.equation import Equation
from matern_mlmc.fem.level import Level
from matern_mlmc.fem.model import MeshModel, ModelOptions, mesh_model
from matern_mlmc.fem.statement import Statement
from matern_mlmc.fields.matern import Matern
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.models.field_model import FieldModel


class FormModel(MeshModel):
    """The model of your own equation. `equation(level)` states it on a `Level`, as an `Equation`.

    It takes the batched path if it is linear in the solution, symmetric and positive definite, and
    linear in functions of the field alone. The options are those of `Diffusion`. If the equation
    brings all its randomness itself, the field is None.
    """

    def __init__(
        self,
        meshes: MeshHierarchy,
        field: Matern | None,
        equation: Callable[[Level], Equation],
        **options: Unpack[ModelOptions],
    ) -> None:
        if not callable(equation):
            raise InputError(f"the equation must be a function of a level, not {equation!r}")
        known_options(options, ModelOptions)
        super().__init__(_build, meshes, field, equation, options)


def _build(
    check: Callable[[], None],
    is_plain: bool,
    meshes: MeshHierarchy,
    field: Matern | None,
    equation: Callable[[Level], Equation],
    options: ModelOptions,
) -> FieldModel:
    statement = Statement(lambda level: equation(Level(level)), {"equation": equation})
    return mesh_model(check, meshes, [field], statement, options)
