"""Meshes whose nodes stand in columns over a mesh of the plan.

Every cell has one edge along a column. However flat such a cell is, it has no angle near 180°, on
which linear elements would lock. The last coordinate is the height here.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.geometry.refinement import refine
from matern_mlmc.support.arrays import Floats, Ints, Mask

_SLACK = 1e-6  # of a cell's height: a gap this much taller than some cells needs no further one


@dataclass(frozen=True)
class Blocks:
    """Prisms, each over one simplex of the plan. Every array is (blocks, corners of a simplex).

    Attributes:
        corners: the plan's nodes.
        lower, upper: the heights of the floor and the ceiling there, which may be equal.
    """

    corners: Ints
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Spacing:
    """How the columns are divided.

    Attributes:
        height: the most that a cell may be tall, before it is split.
        splits: the number of equal parts that each such cell is split into.
        close: the distance within which two heights are the same.
        bed: from points to a number that is constant on each bed and rises with the height. Cells
            then lie along the beds. Without it they follow the floor and the ceiling.
    """

    height: float
    splits: int
    close: float
    bed: Callable[[Floats], Floats] | None = None


class Columns:
    """The nodes that fill some blocks. Each column's nodes are numbered upwards.

    Args:
        plan: the coordinates of the plan's nodes.
        marks: further nodes of the plan, each with a height at which its column must have a node.

    Attributes:
        points: the nodes' coordinates.
        floors, ceilings: each block's lowest and highest nodes.
    """

    def __init__(
        self,
        plan: Floats,
        blocks: Blocks,
        spacing: Spacing,
        marks: tuple[Ints, Floats] | None = None,
    ) -> None:
        marked, levels = marks or (np.empty(0, int), np.empty(0))
        owners = np.concatenate([blocks.corners.ravel(), blocks.corners.ravel(), marked])
        heights = np.concatenate([blocks.lower.ravel(), blocks.upper.ravel(), levels])

        # A stop is a height at which a column has a node on every level.
        order = np.lexsort((heights, owners))
        is_new = np.ones(len(order), bool)
        is_new[1:] = (np.diff(owners[order]) != 0) | (np.diff(heights[order]) > spacing.close)
        stops = np.empty(len(order), int)
        stops[order] = is_new.cumsum() - 1
        owners, heights = owners[order[is_new]], heights[order[is_new]]
        floors, ceilings = stops[: 2 * blocks.corners.size].reshape(2, *blocks.corners.shape)

        opened, closed = (np.bincount(x.ravel(), minlength=len(owners)) for x in (floors, ceilings))
        gaps = np.diff(heights, append=0) * ((opened - closed).cumsum() > 0)
        counts = np.ceil(gaps / spacing.height - _SLACK).astype(int).clip(1)
        counts = np.where(gaps > 0, counts * spacing.splits, 1)
        first, stop = counts.cumsum() - counts, np.arange(len(counts)).repeat(counts)
        rises = (np.arange(len(stop)) - first[stop]) / counts[stop] * gaps[stop]
        self.points = np.column_stack([plan[owners[stop]], heights[stop] + rises])
        self.floors, self.ceilings = first[floors], first[ceilings]
        self._ranks = _ranks(self.points, owners[stop], plan, spacing)

    def simplices(self, floors: Ints, ceilings: Ints) -> tuple[Ints, Ints]:
        """Cut the prisms between these nodes into simplices. Return them, and the prism of each.

        A front rises from the floor by one node at a time, in an order that all prisms share. So
        neighbours cut their common wall alike, and so does a call for that wall alone.
        """
        corners, counts = floors.shape[1], (ceilings - floors).ravel()
        posts = np.arange(len(counts)).repeat(counts)
        nodes = (
            floors.ravel()[posts] + 1 + np.arange(len(posts)) - (counts.cumsum() - counts)[posts]
        )
        order = np.argsort(posts // corners * len(self.points) + self._ranks[nodes])
        prisms, corner = np.divmod(posts[order], corners)
        rises = corner[:, None] == np.arange(corners)
        before = (ceilings - floors).cumsum(axis=0) - (ceilings - floors)
        front = (floors - before)[prisms] + rises.cumsum(axis=0) - rises
        return np.column_stack([front, nodes[order]]).astype(np.int32), prisms

    def numbering(self, cells: Ints) -> tuple[Mask, Ints]:
        """Return a mask of the nodes that some cell uses, and each node's number among those."""
        used = np.bincount(cells.ravel(), minlength=len(self.points)) > 0
        return used, (used.cumsum() - 1).astype(np.int32)


def _ranks(points: Floats, owners: Ints, plan: Floats, spacing: Spacing) -> Ints:
    """Return each node's place in the order in which the front rises."""
    if spacing.bed:
        keys = spacing.bed(points) / spacing.height
    else:
        starts, ends = (np.searchsorted(owners, owners, side) for side in ("left", "right"))
        lowest, highest = points[starts, -1], points[ends - 1, -1]
        keys = (points[:, -1] - lowest) / np.maximum(highest - lowest, spacing.close)
    # Nodes on one bed tie, whatever the rounding. They then rise in the order of a line that sweeps
    # over the plan, which cuts all the prisms of a regular mesh alike.
    sweep = (plan - plan.min(axis=0)) @ np.sqrt([2.0, 3.0])[: plan.shape[1]]
    places = np.argsort(np.argsort(-sweep, kind="stable"))
    return np.argsort(np.lexsort((places[owners], np.floor(keys * 1e7 + 0.382))))


def refined_plan(plan: Mesh, times: int) -> Mesh:
    for _ in range(times):
        plan = refine(plan)
    return plan


def on_lines(lines: list[Floats]) -> tuple[Floats, Ints]:
    """Return the points and cells of a 1D or 2D mesh whose nodes are where some lines cross."""
    first, *others = lines
    steps = np.arange(len(first) - 1)[:, None] + np.array([0, 1])
    if not others:
        return first[:, None], steps.astype(np.int32)
    (second,) = others
    numbers = np.arange(len(first) * len(second), dtype=np.int32).reshape(len(first), -1)
    a, b, c, d = numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]
    points = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)
    return points, np.stack([a, b, c, a, d, c], axis=-1).reshape(-1, 3)
