"""Estimates the variance of a mean of dependent samples from independent groups of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from matern_mlmc.runtime.moments import Moments
from matern_mlmc.sampling.schemes import Antithetic, Scheme, Shifted
from matern_mlmc.support.arrays import Floats


@dataclass(frozen=True)
class Pairs:
    means: Moments

    def __add__(self, other: "Pairs") -> "Pairs":
        return Pairs(self.means + other.means)

    def beside(self, other: Any) -> "Pairs":
        """Return these pairs joined with those of further quantities of the same samples."""
        return Pairs(self.means.beside(other.means))

    @property
    def variance(self) -> Floats:
        return self.means.variance / self.means.count

    @property
    def freedom(self) -> float:
        return self.means.count - 1


@dataclass(frozen=True)
class Copies:
    """The sums over each random copy of a point set."""

    counts: Floats
    sums: Floats  # (copies, quantities)
    earlier: Floats | float = 0.0  # variance × count², when the points last were a power of two

    def __add__(self, later: "Copies") -> "Copies":
        points = int(self.counts.min())
        whole = points.bit_count() == 1 and points == self.counts.max()
        earlier = self.variance * self.counts.sum() ** 2 if whole else self.earlier
        return Copies(self.counts + later.counts, self.sums + later.sums, earlier)

    def beside(self, other: Any) -> "Copies":
        earlier = np.concatenate([each.earlier + 0 * each.sums[0] for each in (self, other)])
        return Copies(self.counts, np.hstack([self.sums, other.sums]), earlier)

    @property
    def variance(self) -> Floats:
        """The variance of the mean, estimated from the spread between the copies."""
        means = self.sums[self.counts > 0] / self.counts[self.counts > 0, None]
        return Moments.of(means).variance / len(means)

    @property
    def best_case(self) -> Floats:
        """The variance if it had fallen as 1 / points² since those last were a power of two."""
        return self.earlier / self.counts.sum() ** 2 + 0 * self.sums[0]

    @property
    def freedom(self) -> float:
        return np.count_nonzero(self.counts) - 1.0


type Replicates = Pairs | Copies


def replicates_of(scheme: Scheme, start: int, totals: Floats) -> Replicates | None:
    """Return the replicates of a block's values (samples, quantities); None if independent."""
    if isinstance(scheme, Antithetic):
        return Pairs(Moments.of((totals[0::2] + totals[1::2]) / 2))
    if isinstance(scheme, Shifted):
        copies = (start + np.arange(len(totals))) % scheme.shifts
        sums = [np.bincount(copies, each, scheme.shifts) for each in totals.T]
        return Copies(
            np.bincount(copies, minlength=scheme.shifts).astype(float), np.transpose(sums)
        )
    return None


def replicates_since_start(scheme: Scheme, totals: Floats) -> Replicates | None:
    """Return the replicates of all of a term's values, as its blocks would have added up."""
    if not isinstance(scheme, Shifted) or len(totals) <= scheme.shifts:
        return replicates_of(scheme, 0, totals)
    half = int(scheme.round_up(len(totals))) // 2
    return replicates_of(scheme, 0, totals[:half]) + replicates_of(scheme, half, totals[half:])  # type: ignore[operator]


def freedom_of(replicates: Replicates | None) -> float:
    return math.inf if replicates is None else replicates.freedom
