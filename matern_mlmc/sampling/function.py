"""A plain Python function as a model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from matern_mlmc.errors import InputError, copied
from matern_mlmc.sampling.draws import Draws, shared_draws
from matern_mlmc.sampling.model import Hints, Index, Model
from matern_mlmc.support.arrays import Floats

type LevelFunction = Callable[[Any, Draws], ArrayLike]


@dataclass(frozen=True)
class FunctionModel:
    """A model that is made from a plain function of a level and of `Draws`.

    The levels of one sample are coupled by their draws: the n-th call for draws gives the same
    numbers on each level, and a level that asks for fewer gets the first of them. So order the
    inputs from coarse to fine, as in a series or a Brownian bridge.

    Args:
        function: takes (level, draws), and returns an array (samples,) or (samples, quantities).
        cost: a function that gives the work of one evaluation on a level. The default is 2^level.
        quantity_names, max_level, attainable: as in `Hints`.
        directions: the number of levels in an index. With more than one, `function` and `cost` get
            a tuple of levels, and the default cost is 2 to the power of their sum.

    Example:
        >>> def series(level, draws):  # its mean tends to 4/3
        ...     return draws.normal(level + 1) ** 2 @ 4.0 ** -np.arange(level + 1)
        >>> model = mm.FunctionModel(series, cost=lambda level: level + 1, quantity_names=["sum"])
        >>> abs(mm.mlmc(model, rmse=0.01)["sum"].mean - 4 / 3) < 0.04
        True
    """

    function: LevelFunction
    cost: Callable[[Any], float] | None = None
    quantity_names: Sequence[str] | None = None
    max_level: int | None = None
    attainable: Callable[[float], float] = math.ceil
    directions: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "quantity_names", copied(self.quantity_names))
        if not (self.cost is None or callable(self.cost)):
            raise InputError(f"cost must be a function of the level, not {self.cost!r}")

    @property
    def hints(self) -> Hints:
        """The model's `Hints`."""
        return Hints(
            quantity_names=self.quantity_names, max_level=self.max_level, attainable=self.attainable
        )

    def evaluate(self, indices: Sequence[Index], draws: Draws) -> Floats:
        """Return the quantities as an array (samples, indices, quantities). See `Model`."""
        values = []
        for level, same in zip(
            map(self._argument, indices), shared_draws(draws, len(indices)), strict=True
        ):
            value = np.asarray(self.function(level, same), dtype=float)
            if value.ndim not in (1, 2) or len(value) != draws.samples:
                raise InputError(
                    f"the function must return a row for each of draws.samples = {draws.samples} "
                    f"samples, but on level {level} it returned shape {value.shape}"
                )
            values.append(value.reshape(draws.samples, -1))
        if len({value.shape for value in values}) > 1:
            raise InputError("the function must return as many quantities on every level")
        return np.stack(values, axis=1)

    def work(self, indices: Sequence[Index]) -> float:
        """Return the sum of the indices' costs."""
        return sum(self.cost(self._argument(x)) if self.cost else 2.0 ** sum(x) for x in indices)

    def _argument(self, index: Index) -> Any:
        return index if self.directions > 1 else index[0]


def as_model(model: Model | LevelFunction) -> Model:
    if hasattr(model, "evaluate") and hasattr(model, "work"):
        return model  # type: ignore[return-value]
    if callable(model):
        return FunctionModel(model)
    raise InputError(
        f"a model has evaluate and work methods, or is a function(level, draws); got {model!r}"
    )
