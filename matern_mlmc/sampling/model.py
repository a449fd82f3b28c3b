"""What an estimator asks of a model."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from matern_mlmc.errors import integer
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.signature import Signed

# A resolution: one level for each direction. Levels are whole unless `Hints.attainable` says more.
type Index = tuple[Any, ...]

SHORT_LENGTH = "Is the correlation length in the domain's unit?"


class Model(Protocol):
    """Evaluates the same random realisations at several resolutions.

    The law of the value at an index must not depend on which other indices are asked for with it,
    or the telescoping sum is biased; `check` tests this. All randomness comes from the draws.

    A model may also have an attribute `hints`, of the class `Hints`.
    """

    @property
    def directions(self) -> int:
        """1 for levels. A plain attribute will do."""
        ...

    def evaluate(self, indices: Sequence[Index], draws: Draws) -> Floats:
        """Quantities of shape (samples, len(indices), quantities)."""
        ...

    def work(self, indices: Sequence[Index]) -> float:
        """The cost of one such sample, in any unit. It must not depend on a clock."""
        ...


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What a model may tell an estimator beyond its values."""

    quantity_names: Sequence[str] | None = None  # by default q, or q0, q1, ...
    max_level: int | None = None  # the finest level that exists
    trusted_level: int = 0  # coarser levels may seem converged when they are not
    order: float | None = None  # the bias is known to fall no faster than 2**(-order * level)
    # Level l has the size coarsest_size / 2**l. This gives the first that exists from any l on.
    attainable: Callable[[float], float] = math.ceil
    coarsest_size: float | None = None
    deterministic: bool = False  # values that do not vary are then no cause for doubt

    # Builds what `evaluate` needs for some indices, so that this is timed apart from sampling.
    prepare: Callable[[Sequence[Index]], object] = lambda indices: None
    decay: Sequence[float] | None = None  # the largest effect of each input, to build a lattice for
    setup_samples: float = 0.0  # `prepare` costs about as much as this many samples
    block_work: float | None = None  # the work of a block of samples that takes about 0.1 s
    # A forecast of the bytes in use once some indices, and all coarser ones, are sampled.
    memory: Callable[[Sequence[Index]], float] = lambda indices: 0.0

    # Plain values, by which a store recognises its problem. It also compares the model's code.
    description: Mapping[str, object] = field(default_factory=dict)
    cells: Callable[[Index], int | None] = lambda index: None  # for the report
    warnings: Sequence[str] = ()  # read at the end too, so a list may grow during a run


@dataclass(frozen=True, kw_only=True)
class FullHints(Hints, Signed):
    """With what only the package's own models tell."""

    order_inputs: Callable[[Sequence[Index]], object] = lambda indices: None  # `prepare` for QMC
    fingerprint: Callable[[Index], str | None] = lambda index: None  # of a level's mesh
    advice: str = SHORT_LENGTH  # for a run whose limits are far short of `trusted_level`
    unrefined: str | None = None  # why the differences between levels cannot show the bias
    solver: str | None = None
    details: Callable[[Index], Mapping[str, float]] = lambda index: {}
    # What the field's truncation at an index may change of a quantity, as a share of it.
    truncation: Callable[[Index], float] = lambda index: 0.0

    def __made_of__(self) -> object:
        return self.description


SOLVED_AGAIN = "Some solves failed, and were done again with a slower, robust solver."


class Warnings(list[str]):
    """A model's. Calling it adds those that are new."""

    def __call__(self, *messages: str) -> None:
        self.extend([each for each in dict.fromkeys(messages) if each not in self])


def directions_of(model: Model) -> int:
    return integer("a model's directions", getattr(model, "directions", 1), least=1)


def hints_of(model: Model) -> FullHints:
    hints = getattr(model, "hints", None) or FullHints()
    return hints if isinstance(hints, FullHints) else FullHints(**vars(hints))
