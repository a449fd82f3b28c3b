"""What an estimator asks of a model."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from matern_mlmc.errors import InputError, integer, sequence
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.columns import NEVER, Account, Moment
from matern_mlmc.support.signature import Signed

# A resolution: one level for each direction. Levels are whole unless `Hints.attainable` says more.
type Index = tuple[Any, ...]

FINER_LEVELS = "Allow finer levels"
SHORT_LENGTH = "Is the correlation length in the domain's unit?"


class Model(Protocol):
    """What an estimator needs of a model: the same random realisations at several resolutions.

    Any object with these members is a model, and need not inherit from this class. An index is a
    tuple with one level for each direction. The law of the value at an index must not depend on
    which other indices are asked for with it, or the estimate is biased; `check` tests this. All
    randomness must come from the draws. A model may also have an attribute `hints`, which is a
    `Hints`.

    Example:
        >>> class Series:
        ...     directions = 1
        ...     def evaluate(self, indices, draws):
        ...         value = 1 + 0.2 * draws.normal(1)  # one realisation for all the indices
        ...         return np.stack([value * (1 + 4.0**-level) for (level,) in indices], axis=1)
        ...     def work(self, indices):
        ...         return sum(2.0**level for (level,) in indices)
        >>> round(mm.mlmc(Series(), rmse=0.01)["q"].mean, 1)
        1.0
    """

    @property
    def directions(self) -> int:
        """The number of levels in an index, usually 1. A plain attribute will do."""
        ...

    def evaluate(self, indices: Sequence[Index], draws: Draws) -> Floats:
        """Return the quantities as an array (draws.samples, len(indices), quantities)."""
        ...

    def work(self, indices: Sequence[Index]) -> float:
        """Return the cost of one sample at these indices, in any unit, without using a clock."""
        ...


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What a model may tell an estimator beyond its values. Every argument is optional.

    Args:
        quantity_names: the quantities' names. The default is q for one, and else q0, q1, and so on.
        max_level: the finest level that the model has.
        trusted_level: the level that a run must reach, since coarser ones may only seem converged.
        order: the bias is known to fall no faster than 2^(−order × level).
        attainable: a function that gives the first level that exists from any real number on. With
            `float`, `cmlmc` may ask for any level.
        coarsest_size: the size of level 0's cells. Level l has the size coarsest_size / 2^l.
        deterministic: whether nothing is random, so that values which do not vary need no warning.
        prepare: a function that sets some indices up, so that this is timed apart from sampling.
        decay: the largest effect of each random input, for which points="cbc" builds a lattice.
        setup_samples: the number of samples that cost about as much as setting their level up.
        block_work: the work of a block of samples that takes about 0.1 s.
        memory: a function that forecasts the bytes in use once some indices, and all coarser ones,
            are sampled.
        description: a dict of plain values, by which a store recognises its problem. The store also
            compares the model's code.
        cells: a function that gives the number of cells at an index, for the result's table.
        warnings: sentences for the result. They are read at the end too, so a list may grow in a
            run.

    Example:
        >>> class Series:
        ...     directions = 1
        ...     hints = mm.Hints(quantity_names=["yield"], order=2)
        ...     def evaluate(self, indices, draws):
        ...         value = 1 + 0.2 * draws.normal(1)  # one realisation for all the indices
        ...         return np.stack([value * (1 + 4.0**-level) for (level,) in indices], axis=1)
        ...     def work(self, indices):
        ...         return sum(2.0**level for (level,) in indices)
        >>> list(mm.mlmc(Series(), rmse=0.01).quantities)
        ['yield']
    """

    quantity_names: Sequence[str] | None = None
    max_level: int | None = None
    trusted_level: int = 0
    order: float | None = None
    attainable: Callable[[float], float] = math.ceil
    coarsest_size: float | None = None
    deterministic: bool = False
    prepare: Callable[[Sequence[Index]], object] = lambda indices: None
    decay: Sequence[float] | None = None
    setup_samples: float = 0.0
    block_work: float | None = None
    memory: Callable[[Sequence[Index]], float] = lambda indices: 0.0
    description: Mapping[str, object] = field(default_factory=dict)
    cells: Callable[[Index], int | None] = lambda index: None
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        given = () if self.quantity_names is None else self.quantity_names
        names = [*given] if isinstance(given, Iterable) else sequence("quantity_names", given)
        if len({*names}) < len(names):
            raise InputError(f"the quantity_names must differ, and are {names}")
        if isinstance(self.max_level, str):
            integer("max_level", self.max_level)


@dataclass(frozen=True, kw_only=True)
class FullHints(Hints, Signed):
    """The `Hints`, extended with what only the package's own models can tell."""

    order_inputs: Callable[[Sequence[Index]], object] = lambda indices: None  # `prepare` for QMC
    fingerprint: Callable[[Index], str | None] = lambda index: None  # a hash of a level's mesh
    advice: str = SHORT_LENGTH  # for a run whose limits are far short of `trusted_level`
    # What sets `max_level`, in words that follow "the finest that", and what a user can do then.
    level_limit: tuple[str, str] = "the model has", FINER_LEVELS
    first_level: int = 0  # the default `min_level`, below which levels are of another problem
    required_level: int = 0  # short of this, the meshes lack a part of the domain's shape
    unrefined: str | None = None  # why the differences between levels cannot show the bias
    solver: str | None = None
    details: Callable[[Index], Mapping[str, float]] = lambda index: {}
    # The relative change in a quantity that the field's truncation at an index may cause.
    truncation: Callable[[Index], float] = lambda index: 0.0
    accounts: Sequence[Account] = ()
    moments: Mapping[str, Moment] = field(default_factory=dict)  # from lists of times
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # of some quantities
    study: Callable[[float], Any] = lambda level: None  # gives the `Study`, with a level's plan
    calibration: Callable[[], Any] | None = None  # gives the `Calibration` to any observations

    @property
    def travel_times(self) -> list[str]:
        """The quantities that may be `NEVER`, or have no mean."""
        return [name for name, (_, most) in self.bounds.items() if most == NEVER]

    def __made_of__(self) -> object:
        return self.description


SOLVED_AGAIN = "Some solves failed, and were done again with a slower, robust solver."


class Warnings(list[str]):
    """A model's list of warnings. Calling it adds those messages that it does not have yet."""

    def __call__(self, *messages: str) -> None:
        self.extend([each for each in dict.fromkeys(messages) if each not in self])


def directions_of(model: Model) -> int:
    return integer("a model's directions", getattr(model, "directions", 1), least=1)


def hints_of(model: Model) -> FullHints:
    hints = getattr(model, "hints", None) or FullHints()
    if not hasattr(hints, "__dict__"):  # any object with some of the attributes will do
        raise InputError(f"a model's hints must be Hints, not {hints!r}")
    return hints if isinstance(hints, FullHints) else FullHints(**vars(hints))
