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
    """The levels, samples, time and memory that a run is expected to need."""

    method: str
    reachable: bool
    reason: str | None  # why not; the plan is then for the best that the limits allow
    warnings: tuple[str, ...]
    workers: int
    seconds: float  # of wall time
    setup_seconds: float  # its part for meshes and couplings, less if they are in the cache
    memory: float  # the peak in GB, of all workers
    rates: Mapping[str, Mapping[str, float]]  # alpha and beta by quantity
    levels: tuple[PlannedLevel, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `matern-mlmc plan --json` prints."""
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
