"""What `plan` reports: the levels, time and memory that a run is expected to need."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from matern_mlmc.results.result import FORMAT_VERSION
from matern_mlmc.sampling.model import Index
from matern_mlmc.support.records import for_json
from matern_mlmc.support.text import duration, figure, index_text, printable, table


@dataclass(frozen=True)
class PlannedLevel:
    index: Index
    size: float | None
    cells: int | None  # extrapolated, where the pilot did not mesh it
    samples: int
    seconds: float  # of sampling, summed over workers


@dataclass(frozen=True)
class Forecast:
    """The levels, samples, time and memory that a run is expected to need, as `plan` returns them.

    Attributes:
        method: the estimator that it is for.
        reachable: whether the tolerance can be reached within the limits.
        reason: why it cannot, or None. The forecast is then for the best that the limits allow.
        warnings: reasons to doubt the forecast.
        workers: the number of processes that it is for.
        seconds: the wall time.
        setup_seconds: the part of that time for meshes and couplings. It is less if they are
            cached.
        memory: the peak of all workers together, in GB.
        rates: a dict by quantity of the fitted rates "alpha" and "beta".
        levels: each level's `index`, `size`, `cells`, `samples` and `seconds`.

    Example:
        >>> def model(level, draws):  # its mean tends to 1 as the level grows
        ...     return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(1))
        >>> forecast = mm.plan(model, "mlmc", rmse=1e-6, max_level=2)
        >>> forecast.reachable, "max_level = 2" in forecast.reason
        (False, True)
    """

    method: str
    reachable: bool
    reason: str | None
    warnings: tuple[str, ...]
    workers: int
    seconds: float
    setup_seconds: float
    memory: float
    rates: Mapping[str, Mapping[str, float]]
    levels: tuple[PlannedLevel, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return the forecast as plain values, as `matern-mlmc plan --json` prints it."""
        return {"format_version": FORMAT_VERSION, **for_json(self)}

    def __str__(self) -> str:
        rows = (
            [
                index_text(x.index),
                figure(x.size, ".3g"),
                figure(x.cells, ","),
                f"{x.samples:,}",
                duration(x.seconds),
            ]
            for x in self.levels
        )
        lines = [
            f"{self.method} on {self.workers} worker{'s' * (self.workers > 1)} should take about "
            f"{duration(self.seconds)}, of which set-up {duration(self.setup_seconds)}, and "
            f"{self.memory:.2g} GB of memory."
        ]
        lines += [f"NOT reachable: {printable(self.reason)}"] if self.reason else []
        lines += [f"Warning: {printable(warning)}" for warning in self.warnings]
        return "\n\n".join(
            [table(["level", "size", "cells", "samples", "time"], rows), "\n".join(lines)]
        )
