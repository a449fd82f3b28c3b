"""Statistics beyond the mean, as further columns of the same samples.

Each is linearised about its estimate, so that it is the mean of a function of the quantities. Its
error, and the samples that a tolerance on it needs, then follow as for any mean. A new statistic,
of one quantity or of several, is a frozen dataclass and a function registered with `linearisation`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, asdict, dataclass, replace
from statistics import NormalDist

import numpy as np

from matern_mlmc.errors import InputError, about, number
from matern_mlmc.estimators.statistics.empirical import Empirical, Part
from matern_mlmc.support.arrays import Floats

# From a term's samples of each quantity that a statistic is of, to (samples, indices, columns).
type Influence = Callable[..., Floats]

_IN_THE_TAIL = 20  # samples beyond a quantile, without which its error cannot be estimated
PROBES = np.array([*map(NormalDist().cdf, np.linspace(-2, 2, 7))])  # of a `Distribution`


@dataclass(frozen=True)
class Linearisation:
    """How a statistic is estimated.

    Attributes:
        of: the names of its quantities.
        about: takes their `Empirical` laws, and returns the function whose mean is the statistic.
        columns: the number of its values. With more than one, it is a distribution function.
        bounds: the least that it can be, and the most, as far as there are such.
        fewest_samples: the samples that the coarsest level needs for its error to be known.
        has_threshold: whether it counts the samples beyond a threshold.
        is_chance: whether it is the probability of one event.
        description: the statistic as a problem file would give it.
    """

    of: tuple[str, ...]
    about: Callable[..., Influence]
    columns: int = 1
    bounds: tuple[float, ...] = ()
    fewest_samples: float = 0.0
    has_threshold: bool = False
    is_chance: bool = False
    description: Mapping[str, str | float] = dataclasses.field(default_factory=dict)


@dataclass(frozen=True)
class Statistic:
    """A statistic of the one quantity that is named `of`."""

    of: str

    def __post_init__(self) -> None:
        if not isinstance(self.of, str):
            raise InputError(f"a statistic is of a quantity's name, not of {self.of!r}")


@dataclass(frozen=True)
class Variance(Statistic):
    """The statistic that is a quantity's variance.

    Args:
        of: the quantity's name.

    Example:
        >>> def model(level, draws):
        ...     return 2 * draws.normal(1)
        >>> result = mm.mlmc(model, rmse={"s": 0.1}, statistics={"s": mm.Variance("q")})
        >>> round(result["s"].mean)
        4
    """


@dataclass(frozen=True)
class Std(Statistic):
    """The statistic that is a quantity's standard deviation.

    Args:
        of: the quantity's name.

    Example:
        >>> def model(level, draws):
        ...     return 2 * draws.normal(1)
        >>> result = mm.mlmc(model, rmse={"s": 0.01}, statistics={"s": mm.Std("q")})
        >>> round(result["s"].mean, 1)
        2.0
    """


@dataclass(frozen=True)
class Probability(Statistic):
    """The statistic that is the probability of a quantity lying above or below a threshold.

    Args:
        of: the quantity's name.
        above: the value that it must exceed.
        below: the value that it must not exceed. With both, it must lie between them.

    Example:
        >>> def model(level, draws):
        ...     return 2 * draws.normal(1)
        >>> positive = mm.Probability("q", above=0)
        >>> result = mm.mlmc(model, rmse={"s": 0.01}, statistics={"s": positive})
        >>> round(result["s"].mean, 1)
        0.5
    """

    _: KW_ONLY
    above: float | None = None
    below: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.above is None and self.below is None:
            raise InputError("a probability needs a threshold: above, below or both")
        least = -math.inf if self.above is None else number("above", self.above)
        if self.below is not None:
            number("below", self.below, above=least)


@dataclass(frozen=True)
class Quantile(Statistic):
    """The statistic that is the value that a quantity stays below, with a probability.

    Args:
        of: the quantity's name.
        probability: a number between 0 and 1. The median has 0.5.

    Example:
        >>> def model(level, draws):
        ...     return 2 * draws.normal(1)
        >>> result = mm.mlmc(model, rmse={"s": 0.01}, statistics={"s": mm.Quantile("q", 0.8413)})
        >>> round(result["s"].mean, 1)
        2.0
    """

    probability: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < number("a quantile's probability", self.probability) < 1:
            raise InputError(
                "a quantile's probability must lie between 0 and 1, both excluded, not "
                f"{self.probability:g}"
            )


@dataclass(frozen=True)
class Distribution(Statistic):
    """The statistic that is a quantity's whole distribution function.

    A tolerance on it holds at seven points, from the 2% to the 98% quantile. The estimate is in the
    result's `distributions`, and can be called with a value.

    Args:
        of: the quantity's name.

    Example:
        >>> def model(level, draws):
        ...     return 2 * draws.normal(1)
        >>> result = mm.mlmc(model, rmse={"s": 0.01}, statistics={"s": mm.Distribution("q")})
        >>> round(float(result.distributions["s"](0)), 1)
        0.5
    """


@functools.singledispatch
def linearisation(statistic: object) -> Linearisation:
    raise InputError(
        f"it must be a Variance, Std, Probability, Quantile or Distribution, not {statistic!r}"
    )


@linearisation.register
def _variance(statistic: Variance) -> Linearisation:
    def linearise(law: Empirical) -> Influence:
        return lambda part: (part.values[..., None] - law.mean) ** 2

    return Linearisation((statistic.of,), linearise, bounds=(0.0,))


@linearisation.register
def _std(statistic: Std) -> Linearisation:
    def linearise(law: Empirical) -> Influence:
        std = math.sqrt(law.variance) if law.variance > 0 else float(law.parts[0].values.std())
        slope = 1 / (2 * std) if std else 0.0
        return lambda part: std / 2 + slope * (part.values[..., None] - law.mean) ** 2

    return Linearisation((statistic.of,), linearise, bounds=(0.0,))


@linearisation.register
def _probability(statistic: Probability) -> Linearisation:
    def inside(law: Empirical, part: Part) -> Floats:
        upper = 1.0 if statistic.below is None else law.below(part, [statistic.below])
        lower = 0.0 if statistic.above is None else law.below(part, [statistic.above])
        return np.subtract(upper, lower)

    def linearise(law: Empirical) -> Influence:
        return functools.partial(inside, law)

    return Linearisation(
        (statistic.of,), linearise, bounds=(0.0, 1.0), has_threshold=True, is_chance=True
    )


@linearisation.register
def _quantile(statistic: Quantile) -> Linearisation:
    p, tail = statistic.probability, min(statistic.probability, 1 - statistic.probability)

    def linearise(law: Empirical) -> Influence:
        beyond = tail * len(law.parts[0].values)
        reach = tail * min(max(beyond**-0.2, 3 * beyond**-0.5), 0.7)  # 3 standard errors at least
        low, value, high = law.quantiles([p - reach, p, p + reach])
        slope = (high - low) / (2 * reach)
        # The estimate stays `value`, even where the law has atoms.
        centre = law.expectation(lambda part: law.below(part, [value]))
        return lambda part: value + slope * (centre - law.below(part, [value]))

    fewest = _IN_THE_TAIL / tail
    return Linearisation((statistic.of,), linearise, fewest_samples=fewest, has_threshold=True)


@linearisation.register
def _distribution(statistic: Distribution) -> Linearisation:
    def linearise(law: Empirical) -> Influence:
        return functools.partial(law.below, thresholds=law.quantiles(PROBES))

    return Linearisation((statistic.of,), linearise, columns=len(PROBES), has_threshold=True)


def checked(statistics: object) -> dict[str, Linearisation]:
    """Return the linearisations of the statistics that a user has given by name."""
    if not isinstance(statistics, Mapping | None) or not all(
        isinstance(x, str) for x in statistics or ()
    ):
        raise InputError(f"statistics must be a dict by name, not {statistics!r}")
    found = {}
    for name, statistic in (statistics or {}).items():
        with about(f"the statistic {name!r}"):
            rule = linearisation(statistic)
        numbers = {
            key: float(x) for key, x in asdict(statistic).items() if key != "of" and x is not None
        }
        description: dict[str, str | float] = {
            "kind": type(statistic).__name__.lower(),
            "of": ", ".join(rule.of),
            **numbers,
        }
        found[name] = replace(rule, description=description)
    return found
