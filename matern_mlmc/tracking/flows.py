"""A batch of flows through the faces of every cell, with the places where water enters and leaves.

An *outlet* is a boundary, a well, a leaky region or the source, under its name in the water budget.
A *port* is one outlet's part in one cell.
"""

import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from matern_mlmc.batched.lanes import LANES
from matern_mlmc.errors import InputError, unknown
from matern_mlmc.support.arrays import Floats, Ints, Mask
from matern_mlmc.tracking.shapes import Shapes

NO_OUTLET, SOURCE = -1, "source"


@dataclass(frozen=True, eq=False)
class Outlets:
    """Where water may enter or leave one level.

    Attributes:
        names: those of the outlets, which the arrays give by number.
        of_sides: the outlet on each side, or `NO_OUTLET`.
        port_starts: where each cell's ports begin.
        of_ports: each port's outlet.
        wells: the cells of each well that has a name.
    """

    names: Sequence[str]
    of_sides: Ints
    port_starts: Ints
    of_ports: Ints
    wells: Mapping[str, Ints]


def ports_of(cells: Ints, outlets: Ints, count: int) -> tuple[Ints, Ints, Ints]:
    """Return the port of each pair of a cell and an outlet, with `port_starts` and `of_ports`."""
    kinds = outlets.max(initial=0) + 1
    keys, ports = np.unique(cells.astype(np.int64) * kinds + outlets, return_inverse=True)
    starts = np.searchsorted(keys // kinds, np.arange(count + 1))
    return ports, starts.astype(np.int32), (keys % kinds).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Flows:
    """Some samples' flows. In each cell, those out of its sides add up to those in at its ports.

    Attributes:
        sides: a batch of the flow out through each side. The two sides of a facet differ by the
            flow into a river there.
        ports, pores: batches of the flow in at each port, and of each cell's volume of water. One
            of shape (1, rows, 1) serves all samples.
    """

    samples: int
    sides: Floats
    ports: Floats
    pores: Floats
    has_failed: Mask

    def only(self, sample: int) -> "Flows":
        pack, lane = divmod(sample, LANES)
        sides, ports, pores = (
            x[min(pack, len(x) - 1), :, min(lane, x.shape[2] - 1)][None, :, None].copy()
            for x in (self.sides, self.ports, self.pores)
        )
        return Flows(1, sides, ports, pores, self.has_failed[[sample]])


def failures(heads: Floats, samples: int) -> Mask:
    """Return whether the solver has failed on each sample of a batch."""
    return ~np.isfinite(np.ones(heads.shape[1]) @ heads).ravel()[:samples]


_known: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


def once_for(solutions: Any, compute: Callable[[Any], Any]) -> Any:
    """Return `compute(solutions)`, which several readings of the same solutions share."""
    known = _known.setdefault(solutions, {})
    if compute not in known:
        known[compute] = compute(solutions)
    return known[compute]


@dataclass(frozen=True, eq=False)
class Aquifer:
    """One level, as the water passes through it. Calling it reads the `Flows` of some solutions.

    Attributes:
        joined: the shapes' `across`, with −1 at any barrier.
    """

    shapes: Shapes
    joined: Ints
    outlets: Outlets
    flows: Callable[[Any], Flows]

    def __call__(self, solutions: Any) -> Flows:
        return once_for(solutions, self.flows)

    def named(self, key: str | int) -> tuple[Ints | None, Ints | None]:
        """Return the sides of the boundary with this name, or else a well's or a region's cells."""
        try:
            return self.shapes.boundary(key), None
        except InputError as error:
            if key in self.outlets.wells:
                return None, self.outlets.wells[str(key)]
            try:
                return None, self.shapes.region(key)
            except InputError:
                if not str(error).startswith("unknown"):
                    raise error from None
        raise unknown("boundary, well or region", key, [*self.outlets.wells, *self.shapes.names()])
