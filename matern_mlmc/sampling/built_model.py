"""What the package's own models share: each is built from a recipe, and sets up levels later."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError
from matern_mlmc.sampling.draws import Draws, RandomDraws
from matern_mlmc.sampling.model import Index
from matern_mlmc.signature import Signed, signature

_SAME = 1e-9  # of a value: one solver gives two set-ups of one level more alike than this


class BuiltModel(Signed, ABC):
    """A worker gets the recipe and a subclass's own attributes, and sets up its own levels."""

    directions: int

    def _build_from(self, *recipe: Any) -> None:
        before = set(vars(self))
        self._recipe, self._built = recipe, set[str]()
        self._signature = signature(recipe)
        self._is_plain = self._signature.is_plain and signature(type(self)).is_plain
        self._build(*recipe)
        self._built = set(vars(self)) - before

    @abstractmethod
    def _build(self, *recipe: Any) -> None:
        """Set up all that does not wait for a level to be asked for."""

    @abstractmethod
    def _values(self, indices: Sequence[Index], draws: Draws) -> Floats:
        """As `evaluate`, which a subclass may override."""

    def _made_of(self) -> tuple[dict[str, Any], tuple[Any, ...]]:
        return {name: x for name, x in vars(self).items() if name not in self._built}, self._recipe

    def __getstate__(self) -> object:
        self._require_unchanged()
        return self._made_of()

    def __setstate__(self, state: tuple[Mapping[str, Any], tuple[Any, ...]]) -> None:
        vars(self).update(state[0])
        self._build_from(*state[1])

    def _require_unchanged(self) -> None:
        """Each new level calls the user's functions, whose variables may have changed meanwhile.

        If that seems so, level 0 is built again to see whether it matters.
        """
        if self._signature.is_plain or not self._built:
            return
        now = signature(self._recipe)
        if now.digest is None or now.digest != self._signature.digest:
            twin = object.__new__(type(self))
            BuiltModel.__setstate__(twin, self._made_of())
            coarsest = [(0,) * self.directions]
            ours, again, theirs = (x._values(coarsest, RandomDraws(2)) for x in (self, self, twin))
            if _alike(ours, again) and not _alike(ours, theirs):
                raise InputError(
                    "a function of the model gives other values than when the model was made, so "
                    "its levels would be of different problems. Make a new model after each "
                    "change, or bind the value, as in: lambda x, rate=rate: ..."
                )
            self._signature = signature(self._recipe)


def _alike(ours: Floats, theirs: Floats) -> bool:
    return ours.shape == theirs.shape and np.allclose(ours, theirs, _SAME, 0, equal_nan=True)
