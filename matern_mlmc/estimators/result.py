"""What an estimator returns, and what it reports on the way."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from matern_mlmc.estimators.tolerance import CONFIDENCE, quantile
from matern_mlmc.sampling.model import Index
from matern_mlmc.text import duration, figure, index_text, printable, table, to_accuracy

FORMAT_VERSION = 1  # of the JSON


@dataclass(frozen=True)
class Estimate:
    """The expected value of one quantity. Its errors are estimates too, and NaN where unknown."""

    mean: float
    rmse: float  # √(standard_error² + bias²)
    standard_error: float  # from sampling
    bias: float  # in size, from stopping at the finest level
    tolerance: float  # what was asked for, as an absolute one; infinite if none was
    degrees_of_freedom: float = math.inf  # of the standard error, where few shifts or pairs give it
    confidence: float = CONFIDENCE

    @property
    def interval(self) -> tuple[float, float]:
        """The confidence interval, widened on both sides by the bias."""
        reach = quantile(self.confidence, self.degrees_of_freedom) * self.standard_error + self.bias
        return self.mean - reach, self.mean + reach


@dataclass(frozen=True)
class LevelResult:
    """One term of the sum: a level's value, or its difference from the level before."""

    index: Index
    is_difference: bool
    size: float | None  # of the cells, where the model has one
    cells: int | None  # of the physical domain
    samples: int
    seconds: float  # of sampling, without set-up
    work: float  # of one sample
    means: Mapping[str, float]
    variances: Mapping[str, float]


@dataclass(frozen=True)
class Result:
    """Estimates with their errors. Look at `converged` and `warnings` before you use them."""

    method: str
    converged: bool
    reason: str | None  # why the tolerance was not reached
    warnings: tuple[str, ...]
    criterion: str  # what the tolerances bound: the "rmse", or the error with a "confidence"
    seed: int
    seconds: float
    setup_seconds: float  # the part of `seconds` spent on meshes, couplings and compiling
    solver: str | None
    workers: int  # that the run could use
    reused_samples: int  # from the store
    details: Mapping[str, float]  # of the model on the finest level, such as the captured variance
    quantities: Mapping[str, Estimate]
    levels: tuple[LevelResult, ...]  # their means add up to the estimate
    pilot_levels: tuple[LevelResult, ...]  # sampled only to choose levels and estimate the bias

    def __getitem__(self, quantity: str) -> Estimate:
        return self.quantities[quantity]

    def to_dict(self) -> dict[str, Any]:
        """What `matern-mlmc run --json` prints."""
        content = dataclasses.asdict(self)
        for name, estimate in self.quantities.items():
            content["quantities"][name]["interval"] = estimate.interval
        return for_json({"format_version": FORMAT_VERSION, **content})

    def __str__(self) -> str:
        verdict = "Tolerance reached" if self.converged else "Tolerance NOT reached"
        if self.converged and all(q.tolerance == math.inf for q in self.quantities.values()):
            verdict = "Best estimate for the time given,"
        elif self.converged and self.criterion == "confidence":
            verdict += f" with {self._confidence} confidence"
        solver = f", {self.solver} solver" if self.solver else ""
        solver += f", {self.workers} workers" * (self.workers > 1)
        solver += f", {self.reused_samples:,} stored samples" * (self.reused_samples > 0)
        lines = [
            f"{verdict} in {duration(self.seconds)}, of which set-up "
            f"{duration(self.setup_seconds)} ({self.method}, seed {self.seed}{solver})."
        ]
        if self.details:
            pairs = (f"{name.replace('_', ' ')} {x:.6g}" for name, x in self.details.items())
            lines.append(f"Field: {printable(', '.join(pairs))}.")
        lines += [f"Reason: {printable(self.reason)}"] if self.reason else []
        lines += [f"Warning: {printable(warning)}" for warning in self.warnings]
        tables = [self._estimates(), self._levels()] if self.levels else []
        return "\n\n".join([*tables, "\n".join(lines)])

    @property
    def _confidence(self) -> str:
        return f"{100 * next(iter(self.quantities.values())).confidence:g}%"

    def _estimates(self) -> str:
        def row(name: str, q: Estimate) -> list[str]:
            accuracy = q.standard_error if math.isnan(q.rmse) else q.rmse
            mean, low, high = (to_accuracy(x, accuracy) for x in (q.mean, *q.interval))
            errors = [figure(x, ".1e") for x in (q.rmse, q.tolerance, q.standard_error, q.bias)]
            return [name, mean, *errors, "-" if math.isnan(q.rmse) else f"{low} to {high}"]

        header = ["quantity", "mean", "rmse", "tolerance", "std error", "bias"]
        header.append(f"{self._confidence} interval")
        return table(header, (row(*item) for item in self.quantities.items()))

    def _levels(self) -> str:
        def row(level: LevelResult) -> list[str]:
            index = index_text(level.index)
            return [index, figure(level.cells, ","), f"{level.samples:,}", f"{level.seconds:.2f}"]

        kind = "level" if len(self.levels[0].index) == 1 else "index"
        return table([kind, "cells", "samples", "seconds"], map(row, self.levels))


@dataclass(frozen=True)
class Progress:
    """What a run is doing. An estimator passes one to its `progress` callback before each block."""

    activity: str
    result: Result | None = None  # so far
    seconds_left: float | None = None  # a forecast


def for_json(value: Any) -> Any:
    """Lists for tuples, and None for the numbers that JSON lacks."""
    if isinstance(value, Mapping):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
