"""What a run may not exceed."""

import math
from dataclasses import dataclass

from matern_mlmc.errors import InputError, integer, number
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.resources import usable_bytes
from matern_mlmc.sampling.model import Hints

_DEEPEST = 20  # the default for a model with no limit of its own


@dataclass(frozen=True)
class Limits:
    min_level: int
    max_level: int
    cause: str  # of `max_level`, to follow "the finest that"
    max_seconds: float

    @classmethod
    def of(
        cls,
        hints: Hints,
        min_level: int = 0,
        max_level: int | None = None,
        max_seconds: float | None = None,
        max_memory: float | None = None,
    ) -> "Limits":
        """The user's limits, tightened by the model's last level and by memory, which is in GB."""
        min_level = integer("min_level", min_level)
        seconds = math.inf if max_seconds is None else number("max_seconds", max_seconds, above=0)
        memory = usable_bytes() / 1e9
        if max_memory is not None:
            memory = number("max_memory", max_memory, above=0)
        top = _DEEPEST if max_level is None else integer("max_level", max_level)
        cause = f"max_level = {top} allows"
        if hints.max_level is not None and hints.max_level <= top:
            top, cause = hints.max_level, "the model has"
        for level in range(min(top, 64) + 1):
            needed = hints.memory((Term.difference if level else Term.value)(level).indices) / 1e9
            if needed > memory:
                top = level - 1
                cause = (
                    f"fits in {memory:.3g} GB of memory (level {level} needs about {needed:.3g})"
                )
                break
        if top < 0:
            raise InputError(f"no level {cause}")
        if min_level > top:
            raise InputError(
                f"min_level is {min_level}, but level {top} is the finest that {cause}"
            )
        return cls(min_level, min(top, 64), cause, seconds)
