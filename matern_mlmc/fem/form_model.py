"""The model of a user's own equation."""

from collections.abc import Callable
from typing import Unpack

from matern_mlmc.errors import InputError
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.equation import Discrete, Equation
from matern_mlmc.fem.level import Level
from matern_mlmc.fem.model import FieldModel, ModelOptions
from matern_mlmc.fields.matern import Matern
from matern_mlmc.geometry.hierarchy import MeshHierarchy


class FormModel(FieldModel):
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
        super().__init__(meshes, field, equation, **options)

    def _discrete(self, level: Discretisation) -> Discrete:
        return Discrete.of(self._statement(Level(level)), level)

    def _data(self) -> dict[str, object]:
        return {"equation": self._statement}
