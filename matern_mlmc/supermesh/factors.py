"""A sparse factor H of the mass matrix of one mesh, or of the joint one of several: H Hᵀ = M.

M is a sum of local matrices, so the factors of these, side by side, are a factor of M (Croci,
Giles, Rognes and Farrell, equation 4.2). They need not be single cells. Neighbouring local matrices
are added up into *patches* of a few dozen nodes before they are factorised, which takes several
times fewer columns, and a column costs a normal variate in every sample.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from matern_mlmc.batched.lanes import LANES, empty, kernel, load, store, zero
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.supermesh.intersections import intersect
from matern_mlmc.supermesh.overlay import overlay
from matern_mlmc.support.arrays import Floats, Ints

_PATCH_ROWS = 40  # a patch with this many rows ends when its current coarse cell does
_MAX_PATCH_ROWS = 96  # a patch ends at once at this size, unless local matrices are nearly as large
_CHUNK_ENTRIES = 1 << 20  # entries of local matrices that are held at once
_NEGLIGIBLE = 1e-14  # a pivot below this share of its diagonal entry is rounding error

type _Locals = tuple[Ints, Floats, Ints]  # rows (n, m), matrices (n, m, m), groups (n,)


@dataclass(frozen=True, eq=False)
class MassFactor:
    """Stores H as one dense lower-trapezoidal block for each patch, with columns of its own."""

    size: int  # rows of H: the first mesh's unknowns, then the next one's
    shapes: Ints  # (patches, 2): each block's rows and columns
    rows: Ints  # the blocks' rows in H
    values: Floats  # the blocks row by row, without the zeros above the diagonal

    @property
    def columns(self) -> int:
        return int(self.shapes[:, 1].sum())

    def apply(self, normals: Floats) -> Floats:
        """Return H z for a batch z of shape (packs, columns, LANES)."""
        if normals.shape[1] != self.columns:
            raise ValueError(f"expected {self.columns} normals a sample, not {normals.shape[1]}")
        result = empty(len(normals), self.size, LANES)
        result[:] = 0.0
        _apply(self.shapes, self.rows, self.values, np.ascontiguousarray(normals), result)
        return result

    def apply_transposed(self, loads: Floats) -> Floats:
        if loads.shape[1] != self.size:
            raise ValueError(f"expected {self.size} loads a sample, not {loads.shape[1]}")
        result = np.zeros((len(loads), self.columns, LANES))
        _apply_transposed(self.shapes, self.rows, self.values, np.ascontiguousarray(loads), result)
        return result


class Basis(Protocol):
    """Piecewise polynomials on a mesh."""

    @property
    def mesh(self) -> Mesh: ...
    @property
    def degree(self) -> int: ...
    @property
    def size(self) -> int: ...
    @property
    def cell_dofs(self) -> Ints: ...
    def tabulate(self, coordinates: Floats) -> Floats: ...
    def quadrature(self, degree: int) -> tuple[Floats, Floats]: ...


def reference_mass(basis: Basis) -> Floats:
    """Return the mass matrix of a cell of volume one."""
    points, weights = basis.quadrature(2 * basis.degree)
    values = basis.tabulate(points)
    return values.T * weights @ values


def mass_factor(bases: Sequence[Basis], cells: Sequence[int] | None = None) -> MassFactor:
    """Return the factor of the joint mass matrix (3.12) of these bases, given finest first.

    With `cells`, each basis is taken as zero beyond that many first cells of its mesh.
    """
    if cells is None and len(bases) == 1:
        local = _of_cells(bases[0])
    elif cells is None and [basis.degree for basis in bases] == [1, 1]:
        local = _of_intersections(*bases)
    else:
        local = _of_pieces(bases, cells or [len(basis.mesh.cells) for basis in bases])
    return _factorise(sum(basis.size for basis in bases), local)


def _of_cells(basis: Basis) -> Iterator[_Locals]:
    reference, volumes, order = (
        reference_mass(basis),
        basis.mesh.volumes,
        basis.mesh.spatial_order(),
    )
    chunk = max(_CHUNK_ENTRIES // reference.size, 1)
    for cells in np.split(order, range(chunk, len(order), chunk)):
        yield basis.cell_dofs[cells], volumes[cells, None, None] * reference, cells


def _of_intersections(fine: Basis, coarse: Basis) -> Iterator[_Locals]:
    """Yield the local mass matrices of two linear bases, without listing supermesh simplices."""
    for chunk in intersect(fine.mesh, coarse.mesh):
        rows = fine.cell_dofs[chunk.fine_cells], coarse.cell_dofs[chunk.coarse_cells] + fine.size
        yield np.hstack(rows), chunk.mass, chunk.coarse_cells


def _of_pieces(bases: Sequence[Basis], cells: Sequence[int]) -> Iterator[_Locals]:
    points, weights = bases[0].quadrature(2 * max(basis.degree for basis in bases))
    offsets = np.cumsum([0, *(basis.size for basis in bases)])
    width = sum(basis.cell_dofs.shape[1] for basis in bases)
    pieces_a_cell = (1, 2, 4, 50)[bases[0].mesh.dimension] * len(bases)
    chunk = max(4 * _CHUNK_ENTRIES // (pieces_a_cell * width**2), 1)
    for parents, corners, volumes in overlay([basis.mesh for basis in bases], chunk):
        values = np.concatenate(
            [
                basis.tabulate(points @ corners[:, :, i]) * (parents[:, i, None, None] < cells[i])
                for i, basis in enumerate(bases)
            ],
            axis=2,
        )
        values *= np.sqrt(volumes[:, None] * weights)[..., None]
        rows = [basis.cell_dofs[parents[:, i]] + offsets[i] for i, basis in enumerate(bases)]
        yield np.hstack(rows), values.mT @ values, parents[:, 0]


def _factorise(size: int, chunks: Iterable[_Locals]) -> MassFactor:
    slots = np.full(size, -1, np.int32)
    shapes, all_rows = [], []
    values = np.empty(0)
    for rows, matrices, groups in chunks:
        local_rows = rows.astype(np.int32)
        patch_rows = np.empty(rows.size, np.int32)
        bounds = np.zeros((len(rows) + 1, 2), np.int64)
        patches = _group(local_rows, groups.astype(np.int32), slots, patch_rows, bounds)
        bounds = bounds[: patches + 1]
        heights = np.diff(bounds[:, 1])
        block_shapes = np.empty((patches, 2), np.int32)
        blocks = np.empty((heights * (heights + 1) // 2).sum())
        used = _factorise_patches(local_rows, matrices, bounds, patch_rows, block_shapes, blocks)
        shapes.append(block_shapes)
        all_rows.append(patch_rows[: bounds[-1, 1]].copy())
        # Grown in place: on the finest meshes this is too large to hold twice.
        values.resize(len(values) + used, refcheck=False)
        values[len(values) - used :] = blocks[:used]
    return MassFactor(size, np.concatenate(shapes), np.concatenate(all_rows), values)


@kernel
def _most_rows(rows: Ints) -> int:
    return max(_MAX_PATCH_ROWS, 5 * rows.shape[1])


@kernel
def _group(rows: Ints, groups: Ints, slots: Ints, patch_rows: Ints, bounds: Ints) -> int:
    """Split the local matrices into patches, and renumber `rows` within each. Return how many.

    `bounds` gets each patch's first local matrix and its first place in `patch_rows`.
    """
    patches = start = end = 0
    for local in range(len(rows)):
        for i in range(rows.shape[1]):
            if slots[rows[local, i]] < 0:
                slots[rows[local, i]], patch_rows[end] = end - start, rows[local, i]
                end += 1
            rows[local, i] = slots[rows[local, i]]
        if (
            local + 1 == len(rows)
            or (end - start >= _PATCH_ROWS and groups[local + 1] != groups[local])
            or end - start + rows.shape[1] > _most_rows(rows)
        ):
            for place in range(start, end):
                slots[patch_rows[place]] = -1
            patches += 1
            bounds[patches, 0], bounds[patches, 1], start = local + 1, end, end
    return patches


@kernel
def _factorise_patches(
    rows: Ints, matrices: Floats, bounds: Ints, patch_rows: Ints, shapes: Ints, blocks: Floats
) -> int:
    """Write each patch's block, with `patch_rows` in its pivot order. Return the values written."""
    most = _most_rows(rows)
    matrix, factor = np.empty((most, most)), np.empty((most, most))
    remaining, order = np.empty(most), np.empty(most, np.int32)
    used = 0
    for patch in range(len(shapes)):
        start = bounds[patch, 1]
        height = bounds[patch + 1, 1] - start
        for i in range(height):
            for j in range(height):
                matrix[i, j] = 0.0
        for local in range(bounds[patch, 0], bounds[patch + 1, 0]):
            for i in range(rows.shape[1]):
                for j in range(rows.shape[1]):
                    matrix[rows[local, i], rows[local, j]] += matrices[local, i, j]
        rank = _pivoted_cholesky(matrix, height, factor, order, remaining)
        shapes[patch, 0], shapes[patch, 1] = height, rank
        for i in range(height):
            for column in range(min(i + 1, rank)):
                blocks[used] = factor[column, order[i]]
                used += 1
            order[i] = patch_rows[start + order[i]]
        for i in range(height):
            patch_rows[start + i] = order[i]
    return used


@kernel
def _pivoted_cholesky(
    matrix: Floats, size: int, factor: Floats, order: Ints, remaining: Floats
) -> int:
    """Factorise a semidefinite matrix as factorᵀ factor, and return its rank.

    A joint mass matrix is singular, since both meshes hold the linear functions (Lemma 4.2). The
    pivot is the row with the largest share of its diagonal left, so small cells keep their digits.
    """
    for i in range(size):
        order[i], remaining[i] = i, matrix[i, i]
    for rank in range(size):
        best, largest = -1, _NEGLIGIBLE
        for place in range(rank, size):
            i = order[place]
            if remaining[i] > largest * matrix[i, i]:
                best, largest = place, remaining[i] / matrix[i, i]
        if best < 0:
            return rank
        pivot = order[best]
        order[best], order[rank] = order[rank], pivot
        for i in range(size):
            factor[rank, i] = matrix[pivot, i]
        for earlier in range(rank):
            weight = factor[earlier, pivot]
            if weight != 0.0:
                for i in range(size):
                    factor[rank, i] -= weight * factor[earlier, i]
        scale = 1.0 / np.sqrt(remaining[pivot])
        for i in range(size):
            factor[rank, i] *= scale
            remaining[i] -= factor[rank, i] ** 2
    return size


@kernel
def _apply(shapes: Ints, rows: Ints, values: Floats, normals: Floats, result: Floats) -> None:
    for pack in range(len(normals)):
        z, out = normals[pack], result[pack]
        place = value = first = 0
        for patch in range(len(shapes)):
            rank = shapes[patch, 1]
            for i in range(shapes[patch, 0]):
                width = min(i + 1, rank)
                even = odd = zero(z)  # two sums, so that neither waits for its last addition
                for j in range(0, width - 1, 2):
                    even += load(values, value + j) * load(z, first + j)
                    odd += load(values, value + j + 1) * load(z, first + j + 1)
                if width % 2:
                    even += load(values, value + width - 1) * load(z, first + width - 1)
                row = load(rows, place)
                store(out, row, load(out, row) + (even + odd))
                place += 1
                value += width
            first += rank


@kernel
def _apply_transposed(
    shapes: Ints, rows: Ints, values: Floats, loads: Floats, result: Floats
) -> None:
    for pack in range(len(loads)):
        b, out = loads[pack], result[pack]
        place = value = first = 0
        for patch in range(len(shapes)):
            rank = shapes[patch, 1]
            for i in range(shapes[patch, 0]):
                weight = load(b, load(rows, place))
                for j in range(first, first + min(i + 1, rank)):
                    store(out, j, load(out, j) + load(values, value) * weight)
                    value += 1
                place += 1
            first += rank
