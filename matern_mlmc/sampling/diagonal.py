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
        self.inner = model

    @property
    def hints(self) -> FullHints:
        own, widen = hints_of(self.inner), self.widen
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
        return self.inner.evaluate(self.widen(indices), draws)

    def work(self, indices: Sequence[Index]) -> float:
        return self.inner.work(self.widen(indices))

    def widen(self, indices: Sequence[Index]) -> list[Index]:
        return [index * directions_of(self.inner) for index in indices]
