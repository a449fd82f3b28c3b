"""The time steps of one level, for the backward differentiation formula of second order, BDF2.

The run is cut into periods at each jump of the data. A period starts with a step of Euler's
backward method, and is cut into blocks that grow 4-fold from its first reading on. Within a block
the steps vary so that the formula's leading coefficient stays the same, and with it a linear
problem's matrix. Each level doubles the steps of every block, so their error is part of the bias
that a run measures.
"""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.support.arrays import Floats

_STEPS = 3  # of a block on level 0
_GROWTH = 4
_MOST_STEPS = 30_000  # on level 0
_PROBES = 1 << 17  # times at which the data are looked at, for how fast they change
# The share of a datum's range by which lines between the steps of level 0 may miss it on average.
_MISS = 0.05
_JUST_BEFORE = 1 - 1e-12  # a step takes the data of its own side of a jump


@dataclass(frozen=True)
class TimeBlock:
    start: float
    end: float
    steps: int  # on level 0
    is_first: bool  # of its period


@dataclass(frozen=True, eq=False)
class Clock:
    """Step n leads to `times[n]`. Step 0 is the initial state.

    Attributes:
        formulas: for each step, the factors on the last three states that give the rate of change.
    """

    times: Floats
    formulas: Floats

    @classmethod
    def of(cls, blocks: Collection[TimeBlock], level: float) -> "Clock":
        times, formulas = [0.0], [(0.0, 0.0, 0.0)]
        for block in blocks:
            length = block.end - block.start
            before = None if block.is_first else (times[-1] - times[-2]) / length
            unit, steps = _steps(round(block.steps * 2**level), before)
            # Rounded, so that periods of one length share their matrix.
            leading = float(f"{1 / (unit * length):.12g}")
            for step in steps:
                oldest = step / (before * (step + before) * length) if before else 0.0
                formulas.append((leading, -leading - oldest, oldest))
                times.append(times[-1] + step * length)
                before = step
            times[-1] = block.end
        return cls(np.array(times), np.array(formulas))

    @property
    def data_times(self) -> Floats:
        return _JUST_BEFORE * self.times

    def weights(self, time: float) -> dict[int, float]:
        """Return the factors on a reading at some steps that give its value at a time."""
        last = int(np.searchsorted(self.times, time * _JUST_BEFORE))
        if math.isclose(self.times[last], time):
            return {last: 1.0}
        near = dict(enumerate(self.times[last - 2 : last + 1].tolist(), last - 2))
        return {
            step: math.prod((time - x) / (own - x) for x in near.values() if x != own)
            for step, own in near.items()
        }


def blocks_for(
    readings: Collection[float], jumps: Collection[float], data: Callable[[Floats], Floats]
) -> list[TimeBlock]:
    """Return the blocks up to the last reading.

    Args:
        data: gives the data that change, as a row for each of some times.
    """
    end = max(readings)
    edges = sorted({0.0, end, *(x for x in jumps if 0 < x < end * _JUST_BEFORE)})
    blocks = []
    for start, stop in itertools.pairwise(edges):
        first = min(x for x in [*readings, stop] if x * _JUST_BEFORE > start or x == stop)
        for a, b in itertools.pairwise(_growing(start, first, stop)):
            parts = _parts_for(data, a, b, max(_PROBES // len(edges), 64))
            blocks.append(TimeBlock(a, b, _STEPS * parts, a == start))
    if (count := sum(block.steps for block in blocks)) > _MOST_STEPS:
        raise InputError(
            f"the data change so often that the coarsest level would need {count:,} time steps, "
            f"and it may have {_MOST_STEPS:,}"
        )
    return blocks


def _growing(start: float, first: float, stop: float) -> Iterator[float]:
    yield start
    span = first - start
    if first < stop:
        yield first
    while start + 1.5 * (span := span * _GROWTH) < stop:
        yield start + span
    yield stop


def _parts_for(data: Callable[[Floats], Floats], start: float, end: float, probes: int) -> int:
    """Return how many times the usual steps it takes to follow the data through a block.

    Coarser steps could meet a cycle always in one phase, and agree with each other on it.
    """
    times = np.linspace(start, end, probes + 1)[1:] * _JUST_BEFORE
    values, parts = data(times), 1
    for row in np.flatnonzero(~np.isfinite(values).all(axis=1))[:1]:
        raise InputError(f"an expression is not finite at t = {times[row]:.6g}")
    while _STEPS * parts < probes / 4:
        knots = np.linspace(0, probes - 1, _STEPS * parts + 1).astype(int)
        misses = (np.abs(x - np.interp(times, times[knots], x[knots])).mean() for x in values.T)
        if all(map(np.less_equal, misses, _MISS * np.ptp(values, axis=0))):
            break
        parts *= 2
    return parts


@functools.lru_cache(maxsize=256)
def _steps(count: int, before: float | None) -> tuple[float, list[float]]:
    """Return 1 / the leading coefficient, and the steps that then add up to 1."""
    unit = 1 / count
    for _ in range(100):
        steps, last = [], before
        for _ in range(count):  # 1 / step + 1 / (step + last) = 1 / unit
            last = unit - last / 2 + math.hypot(unit, last / 2) if last else unit
            steps.append(last)
        if abs(sum(steps) - 1) < 1e-13:
            break
        unit /= sum(steps)
    return unit, steps
