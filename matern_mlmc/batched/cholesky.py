"""Sparse Cholesky factorisation of many matrices with one pattern.

The pattern is ordered and analysed once. The factor is then computed row by row, and each
operation acts on a whole pack of samples. A matrix that is not positive definite gives NaN.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.batched.lanes import empty, kernel, load, root, store, zero
from matern_mlmc.batched.ordering import elimination_order
from matern_mlmc.batched.sparse import Pattern


class Cholesky:
    """The analysis of a symmetric pattern with a full diagonal.

    A factor holds L below its diagonal, column by column, and then the reciprocals of its diagonal.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.size = pattern.size
        self._order = elimination_order(pattern)
        position = np.argsort(self._order).astype(np.int32)
        rows, columns = position[pattern.rows()], position[pattern.columns]
        below = np.flatnonzero(columns <= rows).astype(np.int32)
        lower = sp.csr_array((below, (rows[below], columns[below])), shape=(self.size, self.size))
        self._lower = Pattern.of(lower)
        self._sources = lower.data  # where each entry of the lower triangle is in `pattern`
        self._parents, self._counts = _elimination_tree(*self._lower)
        self.entries = int(self._counts.sum()) + self.size
        self.operations = float((self._counts * (self._counts + 1.0)).sum() / 2)

    @cached_property
    def _structure(self) -> tuple[Pattern, Pattern]:
        """L by columns and by rows. Not built until used, since it may be too large to."""
        starts = np.concatenate([[0], np.cumsum(self._counts)]).astype(np.int32)
        rows = _factor_rows(*self._lower, self._parents, starts)
        shape = (self.size, self.size)
        by_rows = sp.csc_array((np.ones(len(rows), np.int8), rows, starts), shape=shape).tocsr()
        return Pattern(starts, rows), Pattern.of(by_rows)

    def factorise(self, values: Floats) -> Floats:
        """Factorise one matrix (entries,) or a pack of them (entries, LANES)."""
        by_columns, by_rows = self._structure
        factor = empty(self.entries, *values.shape[1:])
        work = empty(self.size, *values.shape[1:])
        _factorise(*self._lower, self._sources, *by_columns, *by_rows, values, factor, work)
        return factor

    def pivots(self, values: Floats) -> Floats:
        """What is left of one matrix's diagonal as each unknown is eliminated; NaN if negative."""
        return self.factorise(values)[self.entries - self.size :][np.argsort(self._order)] ** -2

    def substitute(self, factor: Floats, loads: Floats) -> Floats:
        """Solve for a batch of right-hand sides, with the same factor in every pack."""
        solutions, work = empty(*loads.shape), empty(*loads.shape[1:])
        _substitute_batch(self._order, *self._structure[0], factor, loads, solutions, work)
        return solutions

    def solve(self, values: Floats, loads: Floats) -> Floats:
        """Solve a batch of systems. One pack's factor is held at a time, so it stays in cache."""
        by_columns, by_rows = self._structure
        solutions, work = empty(*loads.shape), empty(*loads.shape[1:])
        factor = empty(self.entries, loads.shape[2])
        structure = (*self._lower, self._sources, *by_columns, *by_rows)
        _solve_batch(structure, self._order, values, loads, solutions, factor, work)
        return solutions


@kernel
def _elimination_tree(starts: Ints, columns: Ints) -> tuple[Ints, Ints]:
    """Each column's parent, and its number of entries in L below the diagonal."""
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
def _factor_rows(starts: Ints, columns: Ints, parents: Ints, factor_starts: Ints) -> Ints:
    """The rows of each column of L. A row of L is the paths from A's entries up the tree."""
    size = len(parents)
    rows = np.empty(factor_starts[size], np.int32)
    ends = np.empty(size, np.int32)
    seen = np.empty(size, np.int32)
    for row in range(size):
        ends[row], seen[row] = factor_starts[row], row
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            while seen[column] != row:
                rows[ends[column]] = row
                ends[column] += 1
                seen[column] = row
                column = parents[column]
    return rows


@kernel
def _factorise(
    lower_starts: Ints,
    lower_columns: Ints,
    sources: Ints,
    column_starts: Ints,
    rows: Ints,
    row_starts: Ints,
    columns: Ints,
    values: Floats,
    factor: Floats,
    work: Floats,
) -> None:
    size, diagonal = len(work), len(rows)
    ends = np.empty(size, np.int32)  # how far each column of L has been filled
    for row in range(size):
        store(ends, row, load(column_starts, row))
        for entry in range(load(lower_starts, row), load(lower_starts, row + 1)):
            store(work, load(lower_columns, entry), load(values, load(sources, entry)))
        pivot = load(work, row)
        store(work, row, zero(work))
        # Solve L[:row, :row] l = A[row, :row]; `work` is left zero for the next row.
        for entry in range(load(row_starts, row), load(row_starts, row + 1)):
            column = load(columns, entry)
            value = load(work, column) * load(factor, diagonal + column)
            store(work, column, zero(work))
            end = load(ends, column)
            for below in range(load(column_starts, column), end):
                target = load(rows, below)
                store(work, target, load(work, target) - load(factor, below) * value)
            store(factor, end, value)
            store(ends, column, end + 1)
            pivot -= value * value
        store(factor, diagonal + row, 1.0 / root(pivot))


@kernel
def _substitute(
    order: Ints, starts: Ints, rows: Ints, factor: Floats, b: Floats, x: Floats, work: Floats
) -> None:
    size, diagonal = len(order), len(rows)
    for column in range(size):
        store(work, column, load(b, load(order, column)))
    for column in range(size):
        value = load(work, column) * load(factor, diagonal + column)
        store(work, column, value)
        for entry in range(load(starts, column), load(starts, column + 1)):
            row = load(rows, entry)
            store(work, row, load(work, row) - load(factor, entry) * value)
    for column in range(size - 1, -1, -1):
        value = load(work, column)
        # Backwards, so that the unknown found last is needed last and columns overlap in time.
        for entry in range(load(starts, column + 1) - 1, load(starts, column) - 1, -1):
            value -= load(factor, entry) * load(work, load(rows, entry))
        value *= load(factor, diagonal + column)
        store(work, column, value)
        store(x, load(order, column), value)


@kernel
def _substitute_batch(
    order: Ints, starts: Ints, rows: Ints, factor: Floats, b: Floats, x: Floats, work: Floats
) -> None:
    for pack in range(len(b)):
        _substitute(order, starts, rows, factor, b[pack], x[pack], work)


@kernel
def _solve_batch(
    structure: tuple[Ints, Ints, Ints, Ints, Ints, Ints, Ints],
    order: Ints,
    values: Floats,
    b: Floats,
    x: Floats,
    factor: Floats,
    work: Floats,
) -> None:
    for pack in range(len(b)):
        _factorise(*structure, values[pack], factor, work)
        _substitute(order, structure[3], structure[4], factor, b[pack], x[pack], work)
