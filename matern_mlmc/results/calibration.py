"""What a result says of its calibration to observations."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from matern_mlmc.results.answers import range_text
from matern_mlmc.results.maps import Maps
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.columns import ENDLESS
from matern_mlmc.support.text import readable, to_accuracy

BAND = 0.05, 0.95
OUTLYING = 3.0  # errors, beyond which a residual is named
_SHOWN = 5  # of the observations that fit worst, in a printed result


@dataclass(frozen=True)
class Spread:
    """A number's mean and standard deviation. 90% of its values lie between `low` and `high`."""

    mean: float
    std: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Floats) -> "Spread":
        """Return the spread of some samples. Those that could not be solved are NaN."""
        if not len(values := values[np.isfinite(values)]):
            return cls(*[math.nan] * 4)
        return cls(float(values.mean()), float(values.std()), *np.quantile(values, BAND).tolist())

    def shown(self) -> tuple[str, str]:
        """Return the mean and the range as text."""
        width = abs(self.low) if self.high > ENDLESS else self.high - self.low
        return "none" if self.mean > ENDLESS else to_accuracy(self.mean, width / 3), range_text(
            self.low, self.high
        )


@dataclass(frozen=True)
class Narrowing:
    """A quantity's or a parameter's spread without the observations, and with them."""

    prior: Spread
    posterior: Spread


@dataclass(frozen=True)
class ObservationFit:
    """One observation, and the spread of what the model simulates for it.

    Attributes:
        place: the coordinates of a head. An observed quantity has none.
    """

    name: str
    value: float
    error: float
    prior: Spread
    posterior: Spread
    place: tuple[float, ...] = ()

    @property
    def residual(self) -> float:
        """The observed value less the posterior's mean, in units of the error."""
        return (self.value - self.posterior.mean) / self.error


@dataclass(frozen=True)
class Calibration:
    """How a model was calibrated, and how well. docs/calibration.md describes each attribute."""

    method: str
    level: int
    pilot_samples: int
    pilot_effective_samples: float
    r_hat: float | None
    informed: float
    observations: tuple[ObservationFit, ...]
    quantities: Mapping[str, Narrowing]
    parameters: Mapping[str, Narrowing]
    field: Maps
    failure: str | None = None
    effective_samples: float = math.nan
    acceptance: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def tables(
        self, most: int | None = _SHOWN, label: Callable[[str], str] = str
    ) -> Iterator[tuple[list[str], list[list[str]]]]:
        """Yield the prior beside the posterior, and so many of the observations that fit worst."""
        header = ["prior mean", "prior 5% to 95%", "posterior mean", "posterior 5% to 95%"]
        for kind, each in [("quantity", self.quantities), ("parameter", self.parameters)]:
            rows = [
                [label(name), *x.prior.shown(), *x.posterior.shown()] for name, x in each.items()
            ]
            yield from [([kind, *header], rows)] * bool(rows)
        worst = sorted(
            self.observations, key=lambda x: -abs(np.nan_to_num(x.residual, nan=math.inf))
        )
        rows = [
            [
                x.name,
                to_accuracy(x.value, x.error),
                f"{x.error:.3g}",
                to_accuracy(x.posterior.mean, x.error),
                f"{x.residual:+.1f}",
            ]
            for x in worst[:most]
        ]
        title = "observation" if len(rows) == len(worst) else f"the worst {most} observations"
        header = [title, "observed", "error", "simulated", "residual / error"]
        if most is None:  # the whole list, which also says where each head is
            header.append("place")
            for row, fit in zip(rows, worst, strict=True):
                row.append(", ".join(f"{x:.10g}" for x in fit.place))
        yield header, rows

    def fit(self) -> Iterator[str]:
        """Yield sentences on how well the posterior fits, and on a residual that stands out."""
        count, residuals = len(self.observations), [x.residual for x in self.observations]
        yield (
            f"The estimates are given {count:,} observation{'s' * (count > 1)}, and the number of "
            f"independent features that the data fix is about {self.informed:.1f}. The residuals' "
            f"root mean square is {readable(float(np.sqrt(np.mean(np.square(residuals)))))} times "
            "the errors."
        )
        worst = max(self.observations, key=lambda x: np.nan_to_num(abs(x.residual)))
        if abs(worst.residual) > max(OUTLYING, -ndtri(0.025 / count)):
            yield (
                f"The residual of {worst.name} is {readable(abs(worst.residual))} times its error, "
                "which is unlikely by chance. Check it, since one wrong value can move the answers."
            )

    def sentences(self) -> Iterator[str]:
        yield from self.fit()
        yield self.sampling()

    def sampling(self) -> str:
        method = "a ratio estimator" if self.method == "ratio" else "Markov chains"
        mixing = "" if self.r_hat is None else f", with an R-hat of {self.r_hat:.2f}"
        return (
            f"The posterior is sampled by {method}, and the coarsest level's effective sample size "
            f"is {self.effective_samples:,.0f}. That method's pilot, on level {self.level}, "
            f"had {self.pilot_samples:,} draws that were worth "
            f"{self.pilot_effective_samples:,.0f}{mixing}."
        )
