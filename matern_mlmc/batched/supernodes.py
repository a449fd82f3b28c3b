"""The structure of a sparse Cholesky factor L, as dense panels of consecutive columns."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from matern_mlmc.batched.lanes import kernel
from matern_mlmc.batched.sparse import Pattern
from matern_mlmc.support.arrays import Ints

_WIDEST = 16  # so that the rows that meet in a product stay in the first-level cache
_ZEROS = 0.12  # the share of a panel that may be zeros, stored to make it wider


class Panels(NamedTuple):
    """Describes L by panels: dense blocks of consecutive columns.

    Panel p starts at column firsts[p]. Its rows are its own columns, and then the rows below them.
    """

    firsts: Ints
    row_starts: Ints
    rows: Ints
    starts: Ints  # of each panel in the factor, where it lies row by row
    update_starts: Ints
    updates: Ints  # for each panel: an earlier one, and the range of its rows that are our columns


def panels_of(lower: Pattern, parents: Ints, counts: Ints) -> Panels:
    """Return the panels of L, given the matrix's lower triangle in elimination tree postorder."""
    firsts = _merge_columns(parents, counts)
    widths = np.diff(firsts)
    heights = widths + counts[firsts[1:] - 1]
    row_starts = np.concatenate([[0], np.cumsum(heights)])
    owners = np.arange(len(widths), dtype=np.int32).repeat(widths)
    rows = _panel_rows(*lower, parents, firsts, owners, row_starts)

    sources, targets = np.arange(len(widths)).repeat(heights), owners[rows]
    runs = np.flatnonzero((np.diff(sources, prepend=-1) != 0) | (np.diff(targets, prepend=-1) != 0))
    ranges = (
        np.column_stack([runs, np.append(runs[1:], len(rows))]) - row_starts[sources[runs], None]
    )
    later = np.flatnonzero(targets[runs] != sources[runs])
    later = later[np.argsort(targets[runs][later], kind="stable")]
    return Panels(
        firsts,
        row_starts,
        rows,
        np.concatenate([[0], np.cumsum(heights * widths)]),
        np.searchsorted(targets[runs][later], np.arange(len(widths) + 1)),
        np.column_stack([sources[runs], ranges])[later].astype(np.int32),
    )


def places(panels: Panels, rows: Ints, columns: Ints) -> Ints:
    """Return the positions of these entries of L in the factor's array."""
    size, widths = panels.firsts[-1], np.diff(panels.firsts)
    owners = np.searchsorted(panels.firsts, columns, side="right") - 1
    keys = np.arange(len(widths)).repeat(np.diff(panels.row_starts)) * size + panels.rows
    within = np.searchsorted(keys, owners * size + rows) - panels.row_starts[owners]
    return panels.starts[owners] + within * widths[owners] + columns - panels.firsts[owners]


def lower_triangle(pattern: Pattern, order: Ints) -> sp.csr_array:
    """Return the reordered lower triangle, whose values are its entries' places in `pattern`."""
    position = np.argsort(order).astype(np.int32)
    rows, columns = position[pattern.rows()], position[pattern.columns]
    below = np.flatnonzero(columns <= rows).astype(np.int32)
    return sp.csr_array((below, (rows[below], columns[below])), shape=(len(order), len(order)))


@kernel
def elimination_tree(starts: Ints, columns: Ints) -> tuple[Ints, Ints]:
    """Return each column's parent in the tree, and its number of entries below L's diagonal."""
    size = len(starts) - 1
    parents = np.empty(size, np.int32)
    counts = np.empty(size, np.int32)
    seen = np.empty(size, np.int32)
    for row in range(size):
        parents[row], counts[row], seen[row] = -1, 0, row
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            while seen[column] != row:
                if parents[column] < 0:
                    parents[column] = row
                counts[column] += 1
                seen[column] = row
                column = parents[column]
    return parents, counts


@kernel
def subtree_places(parents: Ints) -> Ints:
    """Return each column's position in a postorder: a subtree is contiguous, with its root last."""
    sizes = np.ones(len(parents) + 1, np.int64)  # the last is for the parent −1
    for column in range(len(parents)):
        sizes[parents[column]] += sizes[column]
    result, ends = np.empty(len(parents), np.int64), np.full(len(parents) + 1, len(parents))
    for column in range(len(parents) - 1, -1, -1):
        result[column] = ends[column] = ends[parents[column]] - 1
        ends[parents[column]] -= sizes[column]
    return result


@kernel
def _merge_columns(parents: Ints, counts: Ints) -> Ints:
    firsts = np.empty(len(parents) + 1, np.int64)
    panels = entries = 0
    for column in range(len(parents)):
        width = column - firsts[panels - 1] + 1 if panels else 0
        entries += counts[column] + 1
        stored = width * (width + 1) // 2 + width * counts[column]
        joins = panels > 0 and parents[column - 1] == column and width <= _WIDEST
        if not (joins and stored - entries <= _ZEROS * stored + 2):
            firsts[panels], entries = column, counts[column] + 1
            panels += 1
    firsts[panels] = len(parents)
    return firsts[: panels + 1]


@kernel
def _panel_rows(
    starts: Ints, columns: Ints, parents: Ints, firsts: Ints, owners: Ints, row_starts: Ints
) -> Ints:
    """Return each panel's rows. A row of L is found by climbing the tree from A's entries in it."""
    rows, ends = np.empty(row_starts[-1], np.int32), row_starts.copy()
    seen = np.full(len(firsts), -1, np.int32)
    for row in range(len(parents)):
        for entry in range(starts[row + 1] - 1, starts[row] - 1, -1):  # the diagonal first
            panel = owners[columns[entry]]
            while seen[panel] != row:
                rows[ends[panel]], seen[panel] = row, row
                ends[panel] += 1
                if panel != owners[row]:
                    panel = owners[parents[firsts[panel + 1] - 1]]
    return rows
