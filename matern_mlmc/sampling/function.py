"""A plain Python function as a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.sampling.model import Hints, Index, Model

type LevelFunction = Callable[[int, Draws], ArrayLike]


@dataclass(frozen=True)
class FunctionModel:
    """The model of `function(level, draws)`, which returns (samples,) or (samples, quantities).

    The levels of one sample are coupled by their draws: the n-th call for draws gives the same
    numbers on each, and a level that asks for fewer gets the first of them. So order the inputs
    from coarse to fine, as in a series or a Brownian bridge.

    `cost(level)` is the work of one evaluation, by default 2**level.
    """

    function: LevelFunction
    cost: Callable[[int], float] | None = None
    quantity_names: Sequence[str] | None = None
    max_level: int | None = None
    directions = 1

    @property
    def hints(self) -> Hints:
        return Hints(quantity_names=self.quantity_names, max_level=self.max_level)

    def evaluate(self, indices: Sequence[Index], draws: Draws) -> Floats:
        record: _Record = {}
        values = []
        for (level,) in indices:
            value = np.asarray(self.function(level, _Replay(draws, record)), dtype=float)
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
        return sum(self.cost(level) if self.cost else 2.0**level for (level,) in indices)


def as_model(model: Model | LevelFunction) -> Model:
    if hasattr(model, "evaluate") and hasattr(model, "work"):
        return model  # type: ignore[return-value]
    if callable(model):
        return FunctionModel(model)
    raise InputError(
        f"a model has evaluate and work methods, or is a function(level, draws); got {model!r}"
    )


type _Record = dict[tuple[str, int], Floats]  # by kind of variate and number of the call


class _Replay(Draws):
    """Gives one level the draws that the others had, and new ones where it asks for more."""

    def __init__(self, source: Draws, record: _Record) -> None:
        self.samples = source.samples
        self._source, self._record = source, record
        self._calls = {"normal": 0, "uniform": 0}

    def normal(self, count: int) -> Floats:
        return self._next("normal", count)

    def uniform(self, count: int) -> Floats:
        return self._next("uniform", count)

    def _next(self, kind: str, count: int) -> Floats:
        self._calls[kind] += 1
        key = kind, self._calls[kind]
        known = self._record.get(key, np.empty((self.samples, 0)))
        if known.shape[1] < count:
            more = getattr(self._source, kind)(count - known.shape[1])
            known = self._record[key] = np.hstack([known, more]) if known.size else more
        return known[:, :count].copy()  # the function may change it in place
