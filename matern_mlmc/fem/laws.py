"""Flows that depend on the head at their own node, but not linearly: rivers, drains and pumps.

Each law is written once. It builds the plain path's UFL form, and evaluates arrays for the batched.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from matern_mlmc.fem.paths.solutions import Solutions, changes_of
from matern_mlmc.physics.affine import Affine
from matern_mlmc.support.arrays import Floats, Ints

# From the function `max`, the head and some data to the flow out of the aquifer.
type NodalLaw = Callable[..., Any]


def river(larger: Callable[..., Any], u: Any, conductance: Any, head: Any, floor: Any) -> Any:
    """A river that has run dry, with its head under its floor, is a drain."""
    return conductance * (larger(u, floor) - larger(head, floor))


def pump(larger: Callable[..., Any], u: Any, rate: Any, bottom: Any, ramp: Any) -> Any:
    """Pumping falls smoothly to nothing, as the water falls from `ramp` above the bottom to it."""
    lack = larger(1 - larger(u - bottom, 0.0) / ramp, 0.0)
    return -rate - larger(-rate, 0.0) * lack * lack * (3 - 2 * lack)


@dataclass(frozen=True, eq=False)
class NodalFlow:
    """A law at some unknowns, each of which stands for a length or an area: its weight."""

    law: NodalLaw
    nodes: Ints
    weights: Floats
    data: Sequence[Affine]

    def flows(self, heads: Floats, changes: Floats) -> Floats:
        """Return the flows out, for heads (..., nodes, samples) and the factors' changes."""
        data = (each(changes) for each in self.data)
        return self.weights[:, None] * self.law(np.maximum, heads, *data)

    def __call__(self, solutions: Solutions) -> Floats:
        """Read the whole flow out."""
        return self.flows(solutions.at(self.nodes).T, changes_of(solutions)).sum(axis=0)

    def weighted(self, weights: Floats) -> "NodalFlow":
        return replace(self, weights=weights)


def merged(flows: Sequence[NodalFlow]) -> list[NodalFlow]:
    """Join the flows that have one law and share no node, so that fewer are evaluated."""
    groups: list[tuple[list[NodalFlow], set[int]]] = []
    for flow in flows:
        nodes = set(flow.nodes.tolist())
        for group, taken in groups:
            if group[0].law is flow.law and taken.isdisjoint(nodes):
                group.append(flow)
                taken.update(nodes)
                break
        else:
            groups.append(([flow], nodes))
    return [
        NodalFlow(
            group[0].law,
            np.concatenate([x.nodes for x in group]),
            np.concatenate([x.weights for x in group]),
            [*map(Affine.joined, zip(*(x.data for x in group), strict=True))],
        )
        for group, _ in groups
    ]


@dataclass(frozen=True, eq=False)
class Throttled:
    """Reads 1 if a `pump` yields less than its rate, and otherwise 0."""

    well: NodalFlow

    def __call__(self, solutions: Solutions) -> Floats:
        rate = self.well.weights @ self.well.data[0](changes_of(solutions))
        return np.asarray(np.abs(self.well(solutions) + rate) > 1e-3 * np.abs(rate), float)
