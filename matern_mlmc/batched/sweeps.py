"""Multigrid's passes over a pack. A symmetric matrix is its lower triangle, with diagonals last.

Each row serves twice while it is in hand: as a row by gathering, and as a column by scattering.
"""

import numpy as np

from matern_mlmc.batched.lanes import LANES, kernel, load, store, zero
from matern_mlmc.support.arrays import Floats, Ints

type CsrArrays = tuple[Ints, Ints, Floats]  # row starts, columns and values


@kernel
def forwards(matrix: CsrArrays, b: Floats, x: Floats, residual: Floats) -> None:
    """Do a forward Gauss-Seidel sweep from x = 0, and write its residual, which is −U x."""
    starts, columns, values = matrix
    for row in range(len(b)):
        first, diagonal = load(starts, row), load(starts, row + 1) - 1
        store(x, row, load(b, row))  # which rounds it
        total = load(x, row)
        for entry in range(first, diagonal):
            total -= load(values, entry) * load(x, load(columns, entry))
        value = total * (1.0 / load(values, diagonal))
        store(x, row, value)
        store(residual, row, zero(residual))
        for entry in range(first, diagonal):
            column = load(columns, entry)
            store(residual, column, load(residual, column) - load(values, entry) * value)


@kernel
def backwards(matrix: CsrArrays, b: Floats, x: Floats, upper: Floats) -> Floats:
    """Do a backward Gauss-Seidel sweep, and return b·x as a row. `upper` must start as zero."""
    starts, columns, values = matrix
    inner, result = zero(b), np.empty((1, LANES))
    for row in range(len(b) - 1, -1, -1):
        first, diagonal = load(starts, row), load(starts, row + 1) - 1
        total = zero(x)
        for entry in range(first, diagonal):
            total += load(values, entry) * load(x, load(columns, entry))
        store(x, row, load(b, row))
        value = (load(x, row) - total - load(upper, row)) * (1.0 / load(values, diagonal))
        store(x, row, value)
        inner += value * load(b, row)
        for entry in range(first, diagonal):
            column = load(columns, entry)
            store(upper, column, load(upper, column) + load(values, entry) * value)
    store(result, 0, inner)
    return result


@kernel
def restrict(prolongation: CsrArrays, fine: Floats, coarse: Floats) -> None:
    """Set coarse = Pᵀ fine, and then fine = 0."""
    starts, columns, values = prolongation
    for row in range(len(coarse)):
        store(coarse, row, zero(coarse))
    for row in range(len(fine)):
        value = zero(coarse) + load(fine, row)
        store(fine, row, zero(fine))
        for entry in range(load(starts, row), load(starts, row + 1)):
            column = load(columns, entry)
            store(coarse, column, load(coarse, column) + load(values, entry) * value)


@kernel
def prolong(prolongation: CsrArrays, coarse: Floats, x: Floats) -> None:
    """Add the prolonged correction P coarse to x."""
    starts, columns, values = prolongation
    for row in range(len(x)):
        total = load(x, row)
        for entry in range(load(starts, row), load(starts, row + 1)):
            total += load(values, entry) * load(coarse, load(columns, entry))
        store(x, row, total)


@kernel
def turn(matrix: CsrArrays, weight: Floats, z: Floats, p: Floats, product: Floats) -> Floats:
    """Set p = z + weight p, and product = A p in double precision. Return p·product as a row."""
    starts, columns, values = matrix
    beta, inner, result = load(weight, 0), zero(product), np.empty((1, LANES))
    for row in range(len(p)):
        store(p, row, load(z, row) + beta * load(p, row))
        own, total = zero(product) + load(p, row), zero(product)
        diagonal = load(starts, row + 1) - 1
        for entry in range(load(starts, row), diagonal):
            column, value = load(columns, entry), zero(product) + load(values, entry)
            total += value * load(p, column)
            store(product, column, load(product, column) + value * own)
        whole = total + load(values, diagonal) * own
        store(product, row, whole)
        inner += own * (whole + total)
    store(result, 0, inner)
    return result


@kernel
def advance(steps: Floats, p: Floats, product: Floats, x: Floats, residual: Floats) -> None:
    """Take a conjugate gradient step: residual −= steps[0] product, and x += steps[1] p."""
    down, along = load(steps, 0), load(steps, 1)
    for row in range(len(x)):
        store(x, row, load(x, row) + along * load(p, row))
        store(residual, row, load(residual, row) - down * load(product, row))
