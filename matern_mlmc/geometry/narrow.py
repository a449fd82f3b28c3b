"""Finds where a layer thins or swells between the nodes of a plan's coarse levels.

Levels that all miss such a place, as a window in a clay, agree with each other and seem to have
converged.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.support.arrays import Floats

_PROBES = 1 << 19  # about the most points at which the thicknesses are looked at
_SHARP = 4.0  # the factor by which a thickness must differ from that at all the nodes around it
_SLIGHT = 0.1  # of a layer's greatest thickness: a smaller difference does not count


class Feature(NamedTuple):
    """A place in a layer that the plan shows only once it has been refined this many `times`."""

    times: int
    layer: int
    place: Floats


def narrowest_feature(plan: Mesh, thicknesses: Callable[[Floats], Floats]) -> Feature | None:
    """Return the feature that takes the most refinements to show, or None if the plan shows all.

    `thicknesses` takes points of the plan to an array (layers, points).
    """
    depth = max(int(math.log2(_PROBES / len(plan.cells)) / 2), 1)
    # Each triangle is covered by a square lattice, of which one side shrinks to a vertex.
    u, v = np.meshgrid(*[np.linspace(0, 1, 2**depth + 1)] * 2, indexing="ij")
    points = np.stack([1 - u, u * (1 - v), u * v], axis=-1) @ plan.points[plan.cells][:, None]
    true = thicknesses(points.reshape(-1, 2)).reshape(-1, *points.shape[:-1])
    slight = _SLIGHT * true.max(axis=(1, 2, 3), keepdims=True)
    for times in range(depth - 1, -1, -1):
        nodes, inner = true[..., :: (step := 2 ** (depth - times)), ::step], true[..., :-1, :-1]
        corners = [nodes[..., i:, j:][..., : 2**times, : 2**times] for i in (0, 1) for j in (0, 1)]
        least, most = (
            f.reduce(corners).repeat(step, axis=2).repeat(step, axis=3)
            for f in (np.minimum, np.maximum)
        )
        is_missed = (_SHARP * inner + slight < least) | (inner > _SHARP * most + slight)
        if is_missed.any():
            layer, *place = np.unravel_index(is_missed.argmax(), is_missed.shape)
            return Feature(times + 1, int(layer), points[*place])
    return None
