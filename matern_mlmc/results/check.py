"""What `check` reports: each level's statistics, and the rates of convergence."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from matern_mlmc.results.result import FORMAT_VERSION
from matern_mlmc.sampling.model import Index
from matern_mlmc.support.records import for_json
from matern_mlmc.support.text import figure, index_text, printable, table


@dataclass(frozen=True)
class LevelStatistics:
    """One quantity on one level. On level 0 the difference is the value itself."""

    mean: float  # of the difference from the level before
    variance: float
    kurtosis: float
    value_mean: float
    value_variance: float
    telescoping: float  # above 1, two terms disagree on the level that they share


@dataclass(frozen=True)
class QuantityCheck:
    alpha: float  # |mean| ∝ 2^(−α level)
    beta: float  # variance ∝ 2^(−β level)
    levels: tuple[LevelStatistics, ...]


@dataclass(frozen=True)
class LevelCost:
    index: Index
    cells: int | None
    samples: int
    seconds: float
    work: float  # of one sample


@dataclass(frozen=True)
class Check:
    """Each level's statistics, and rates fitted to the three finest. Unknown values are NaN.

    If a model has several directions, the levels refine them together, and `directions` has the
    same report for each alone.
    """

    seed: int
    gamma: float  # the measured time of a sample ∝ 2^(γ level)
    levels: tuple[LevelCost, ...]
    quantities: Mapping[str, QuantityCheck]
    warnings: tuple[str, ...]
    directions: tuple["Check", ...] = ()

    def __getitem__(self, quantity: str) -> QuantityCheck:
        return self.quantities[quantity]

    def to_dict(self) -> dict[str, Any]:
        """What `matern-mlmc check --json` prints."""
        return {"format_version": FORMAT_VERSION, **for_json(self)}

    def __str__(self) -> str:
        warnings = (f"Warning: {printable(warning)}" for warning in self.warnings)
        alone = (each._tables(f" in direction {i}") for i, each in enumerate(self.directions, 1))
        return "\n\n".join([self._tables(""), *alone, *warnings])

    def _tables(self, where: str) -> str:
        header = ["level", "cells", "samples", "value", "mean diff", "var diff", "kurtosis"]
        parts = []
        for name, quantity in self.quantities.items():
            rows = map(_row, self.levels, quantity.levels)
            rates = {"alpha": quantity.alpha, "beta": quantity.beta, "gamma": self.gamma}
            fitted = ", ".join(f"{rate} = {figure(x, '.2f')}" for rate, x in rates.items())
            body = table([*header, "telescoping", "s/sample"], rows)
            parts.append(f"{printable(name)}{where}: {fitted}\n{body}")
        return "\n\n".join(parts)


def _row(cost: LevelCost, level: LevelStatistics) -> list[str]:
    return [
        index_text(cost.index),
        figure(cost.cells, ","),
        f"{cost.samples:,}",
        figure(level.value_mean, ".5g"),
        figure(level.mean),
        figure(level.variance),
        figure(level.kurtosis, ".1f"),
        figure(level.telescoping, ".2f"),
        figure(cost.seconds / cost.samples, ".1e"),
    ]
