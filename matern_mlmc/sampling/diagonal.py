"""Turns a multi-index model into a multilevel one, whose levels refine all directions."""

from collections.abc import Sequence
from dataclasses import replace

from matern_mlmc.sampling.draws import Draws
from matern_mlmc.sampling.function import LevelFunction, as_model
from matern_mlmc.sampling.model import FullHints, Index, Model, directions_of, hints_of
from matern_mlmc.support.arrays import Floats


def with_levels(source: Model | LevelFunction) -> Model:
    model = as_model(source)
    return model if directions_of(model) == 1 else Diagonal(model)


class Diagonal:
    directions = 1

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def hints(self) -> FullHints:
        own, widen = hints_of(self._model), self._widen
        return replace(
            own,
            prepare=lambda indices: own.prepare(widen(indices)),
            order_inputs=lambda indices: own.order_inputs(widen(indices)),
            memory=lambda indices: own.memory(widen(indices)),
            fingerprint=lambda index: own.fingerprint(*widen([index])),
            cells=lambda index: own.cells(*widen([index])),
            details=lambda index: own.details(*widen([index])),
            truncation=lambda index: own.truncation(*widen([index])),
        )

    def evaluate(self, indices: Sequence[Index], draws: Draws) -> Floats:
        return self._model.evaluate(self._widen(indices), draws)

    def work(self, indices: Sequence[Index]) -> float:
        return self._model.work(self._widen(indices))

    def _widen(self, indices: Sequence[Index]) -> list[Index]:
        return [index * directions_of(self._model) for index in indices]
