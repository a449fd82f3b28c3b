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
        *,
        other_fields: Mapping[str, Matern] | None = None,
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
        super().__init__(_build, meshes, field, equation, dict(others), options)


def _build(
    check: Callable[[], None],
    is_plain: bool,
    meshes: MeshHierarchy,
    field: Matern | None,
    equation: Callable[[Level], Equation],
    others: Mapping[str, Matern],
    options: ModelOptions,
) -> FieldModel:
    data = {"equation": equation, "other_fields": others}
    statement = Statement(lambda level: equation(Level(level)), data, field_names=[*others])
    return mesh_model(check, meshes, [field, *others.values()], statement, options)
