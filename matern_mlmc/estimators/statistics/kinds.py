"""Statistics beyond the mean, as further quantities of the same samples.

Each is linearised about its estimate, so that it is the mean of a function of the quantity. Its
error, and the samples that a tolerance on it needs, then follow as for any mean.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, asdict, dataclass
from statistics import NormalDist
from typing import ClassVar

import numpy as np

from matern_mlmc.errors import InputError, number
from matern_mlmc.estimators.statistics.empirical import Empirical, Part
from matern_mlmc.support.arrays import Floats

type Function = Callable[[Part], Floats]  # to (samples, indices, columns)

_IN_THE_TAIL = 20  # samples beyond a quantile
PROBES = np.array([*map(NormalDist().cdf, np.linspace(-2, 2, 7))])


@dataclass(frozen=True)
class Statistic(ABC):
    of: str  # the quantity's name

    _bounds: ClassVar[tuple[float, ...]] = ()
    _columns = 1

    def __post_init__(self) -> None:
        if not isinstance(self.of, str):
            raise InputError(f"a statistic is of a quantity's name, not of {self.of!r}")

    @property
    def _fewest_samples(self) -> float:
        """Of the coarsest level, without which its error cannot be estimated."""
        return 0.0

    def _described(self) -> dict[str, str | float]:
        """As in a problem file."""
        given = {key: x for key, x in asdict(self).items() if x is not None}
        numbers = {key: float(x) for key, x in given.items() if key != "of"}
        return {"kind": type(self).__name__.lower(), "of": self.of, **numbers}

    @abstractmethod
    def _linearised(self, law: Empirical) -> Function: ...


@dataclass(frozen=True)
class Variance(Statistic):
    """The variance of the quantity named `of`."""

    _bounds = (0.0,)

    def _linearised(self, law: Empirical) -> Function:
        return lambda part: (part.values[..., None] - law.mean) ** 2


@dataclass(frozen=True)
class Std(Statistic):
    """The standard deviation of the quantity named `of`."""

    _bounds = (0.0,)

    def _linearised(self, law: Empirical) -> Function:
        std = math.sqrt(law.variance) if law.variance > 0 else float(law.parts[0].values.std())
        slope = 1 / (2 * std) if std else 0.0
        return lambda part: std / 2 + slope * (part.values[..., None] - law.mean) ** 2


@dataclass(frozen=True)
class Probability(Statistic):
    """The probability that the quantity named `of` is `above` a threshold, or `below` or at one, or
    both."""

    _: KW_ONLY
    above: float | None = None
    below: float | None = None

    _bounds = 0.0, 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.above is None and self.below is None:
            raise InputError("a probability needs a threshold: above, below or both")
        least = -math.inf if self.above is None else number("above", self.above)
        if self.below is not None:
            number("below", self.below, above=least)

    def _linearised(self, law: Empirical) -> Function:
        def inside(part: Part) -> Floats:
            upper = 1.0 if self.below is None else law.below(part, [self.below])
            return np.subtract(upper, 0.0 if self.above is None else law.below(part, [self.above]))

        return inside


@dataclass(frozen=True)
class Quantile(Statistic):
    """The value that the quantity named `of` stays below with this `probability`."""

    probability: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < number("a quantile's probability", self.probability) < 1:
            raise InputError(
                "a quantile's probability must lie between 0 and 1, both excluded, not "
                f"{self.probability:g}"
            )

    @property
    def _fewest_samples(self) -> float:
        return _IN_THE_TAIL / min(self.probability, 1 - self.probability)

    def _linearised(self, law: Empirical) -> Function:
        p = self.probability
        tail = min(p, 1 - p)
        beyond = tail * len(law.parts[0].values)
        reach = tail * min(max(beyond**-0.2, 3 * beyond**-0.5), 0.7)  # 3 standard errors at least
        low, value, high = law.quantiles([p - reach, p, p + reach])
        slope = (high - low) / (2 * reach)
        # The estimate stays `value`, even where the law has atoms.
        centre = law.expectation(lambda part: law.below(part, [value]))
        return lambda part: value + slope * (centre - law.below(part, [value]))


@dataclass(frozen=True)
class Distribution(Statistic):
    """The distribution function of the quantity named `of`. A tolerance on it holds at seven points
    from its 2% to its 98% quantile."""

    _columns = len(PROBES)

    def _linearised(self, law: Empirical) -> Function:
        places = law.quantiles(PROBES)
        return lambda part: law.below(part, places)


def checked(statistics: object) -> dict[str, Statistic]:
    if not isinstance(statistics, Mapping | None):
        raise InputError(f"statistics must be a dict by name, not {statistics!r}")
    for name, each in (statistics or {}).items():
        if not (isinstance(name, str) and isinstance(each, Statistic)):
            raise InputError(
                f"the statistic {name!r} must be a Variance, Std, Probability, Quantile or "
                f"Distribution, not {each!r}"
            )
    return dict(statistics or {})
