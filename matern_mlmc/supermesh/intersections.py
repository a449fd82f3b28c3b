"""The supermesh of two meshes of one domain, as the moments of each pair of cells that overlap.

Croci, Giles, Rognes and Farrell, "Efficient white noise sampling and coupling for multilevel Monte
Carlo with nonnested meshes", section 4.2. Sampling needs only the local mass matrices (4.6), so the
supermesh's own simplices are integrated as they are cut, and never stored.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.spatial only if it is used

from matern_mlmc.batched.lanes import kernel
from matern_mlmc.geometry.mesh import Mesh, stars
from matern_mlmc.supermesh.clipping import ON_PLANE, clip, fraction, workspace
from matern_mlmc.support.arrays import Floats, Ints

_CHUNK = 1 << 15  # intersections held at once


@dataclass(frozen=True)
class Intersections:
    """Pairs of overlapping cells. Those of one coarse cell follow each other."""

    fine_cells: Ints
    coarse_cells: Ints
    # Integrals over the overlap of products of P1 basis functions: the fine cell's d + 1, then the
    # coarse cell's. Shape (pairs, 2d + 2, 2d + 2).
    mass: Floats

    @property
    def volumes(self) -> Floats:
        return self.mass.sum(axis=(1, 2)) / 4  # each cell's basis functions add up to one


def intersect(fine: Mesh, coarse: Mesh) -> Iterator[Intersections]:
    """Yield all intersections, a bounded number at a time, in a spatially compact order.

    Each coarse cell starts from the nearest fine cell and spreads through shared nodes for as long
    as it finds overlap, so the work is proportional to the number of intersections.

    Raises `ValueError` at the end if the two meshes do not cover the same domain.
    """
    corners = fine.dimension + 1
    order = coarse.spatial_order()
    seeds = scipy.spatial.cKDTree(fine.centroids(), balanced_tree=False).query(
        coarse.centroids()[order]
    )[1]
    meshes = _arrays(fine), _arrays(coarse)
    around = stars(fine.cells, len(fine.points))
    pieces = workspace(fine.dimension, 2 * corners, corners)
    covered = np.zeros(len(fine.cells)), np.zeros(len(coarse.cells))
    marks = np.zeros(len(fine.cells), np.int64), np.zeros(len(fine.points), np.int64)
    queue = np.empty(len(fine.cells), np.int32)
    done, visit, room = 0, 1, _CHUNK
    while done < len(order):
        pairs, mass = np.empty((room, 2), np.int32), np.empty((room, 2 * corners, 2 * corners))
        scratch = (*marks, queue, pieces)
        cells, count = _search(
            *meshes, around, order[done:], seeds[done:], visit, scratch, pairs, mass
        )
        done, visit = done + cells, visit + cells + 1
        if cells == 0:  # a single coarse cell meets more fine cells than there is room for
            room *= 4
            continue
        chunk = Intersections(pairs[:count, 0], pairs[:count, 1], mass[:count])
        volumes = chunk.volumes
        np.add.at(covered[0], chunk.fine_cells, volumes)
        np.add.at(covered[1], chunk.coarse_cells, volumes)
        yield chunk
    for mesh, found in zip((fine, coarse), covered, strict=True):
        if not np.allclose(found, mesh.volumes, rtol=1e-6, atol=1e-14 * mesh.volumes.sum()):
            raise ValueError("the two meshes do not cover the same domain")


type _MeshArrays = tuple[Floats, Ints, Floats, Floats]


def _arrays(mesh: Mesh) -> _MeshArrays:
    """Return points, cells, volumes, and the maps from x − x₀ to barycentric coordinates 1 to d."""
    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    points = np.ascontiguousarray(mesh.points, dtype=np.float64)
    cells = np.ascontiguousarray(mesh.cells, dtype=np.int32)
    return points, cells, mesh.volumes, np.linalg.inv(edges)


@kernel
def _search(
    fine: _MeshArrays,
    coarse: _MeshArrays,
    around: tuple[Ints, Ints],
    order: Ints,
    seeds: Ints,
    visit: int,
    scratch: tuple[Ints, Ints, Ints, Floats],
    pairs: Ints,
    mass: Floats,
) -> tuple[int, int]:
    """Fill `pairs` and `mass`. Return how many coarse cells were finished, and their pairs."""
    fine_cells, fine_volumes, coarse_volumes = fine[1], fine[2], coarse[2]
    star_starts, star_cells = around
    cell_marks, node_marks, queue, pieces = scratch
    corners = fine_cells.shape[1]
    count = 0
    for position in range(len(order)):
        host, before, mark = order[position], count, visit + position
        queue[0], cell_marks[seeds[position]] = seeds[position], mark
        head, tail = 0, 1
        while head < tail:
            cell = queue[head]
            head += 1
            if count == len(pairs):
                return position, before
            # The smaller cell is the one cut, so rounding is small beside both volumes.
            swap = coarse_volumes[host] < fine_volumes[cell]
            if swap:
                near = _express(coarse, host, fine, cell, pieces)
            else:
                near = _express(fine, cell, coarse, host, pieces)
            volume = min(coarse_volumes[host], fine_volumes[cell])
            if near and _integrate(pieces, volume, corners if swap else 0, mass, count):
                pairs[count, 0], pairs[count, 1] = cell, host
                count += 1
            elif count > before:
                continue  # until the first overlap is found, the search spreads from misses too
            for corner in range(corners):
                node = fine_cells[cell, corner]
                if node_marks[node] != mark:
                    node_marks[node] = mark
                    for entry in range(star_starts[node], star_starts[node + 1]):
                        if cell_marks[star_cells[entry]] != mark:
                            cell_marks[star_cells[entry]] = mark
                            queue[tail] = star_cells[entry]
                            tail += 1
    return len(order), count


@kernel
def _express(own: _MeshArrays, cell: int, other: _MeshArrays, host: int, pieces: Floats) -> bool:
    """Write a cell's vertices to `pieces[0]`, in its own barycentric coordinates and then `host`'s.

    Return False if one of the host's facets has the whole cell on its far side.
    """
    points, cells, host_points, host_cells, inverses = own[0], own[1], other[0], other[1], other[3]
    corners = cells.shape[1]
    origin = host_cells[host, 0]
    inside = 0  # one bit for each facet that has a vertex on its near side
    for corner in range(corners):
        node = cells[cell, corner]
        rest = 1.0
        for facet in range(corners - 1, -1, -1):
            value = rest
            if facet > 0:
                value = 0.0
                for axis in range(corners - 1):
                    offset = points[node, axis] - host_points[origin, axis]
                    value += offset * inverses[host, axis, facet - 1]
                rest -= value
            pieces[0, corner, facet] = 1.0 if facet == corner else 0.0
            pieces[0, corner, corners + facet] = value
            inside |= int(value > ON_PLANE) << facet
    return inside == (1 << corners) - 1


@kernel
def _integrate(pieces: Floats, volume: float, shift: int, mass: Floats, pair: int) -> bool:
    """Clip the cell in `pieces[0]` by its host, and write the overlap's mass matrix, if it has one.

    On a simplex S, ∫ f g = |S| (Σ fᵢgᵢ + Σ fᵢ Σ gᵢ) / ((d + 1)(d + 2)) for affine f and g. Rows
    and columns are rotated by `shift`, which puts the fine cell's first.
    """
    corners, width = pieces.shape[1], pieces.shape[2]
    count = clip(pieces, corners, corners)
    if count == 0:
        return False
    spare = len(pieces) - 1
    for i in range(width):
        for j in range(width):
            mass[pair, i, j] = 0.0
    for piece in range(count):
        weight = fraction(pieces, piece) * volume / (corners * (corners + 1))
        for i in range(width):
            total = 0.0
            for corner in range(corners):
                total += pieces[piece, corner, i]
            pieces[spare, 0, i] = total
        for i in range(width):
            row = i + shift - (width if i + shift >= width else 0)
            for j in range(i + 1):
                total = pieces[spare, 0, i] * pieces[spare, 0, j]
                for corner in range(corners):
                    total += pieces[piece, corner, i] * pieces[piece, corner, j]
                column = j + shift - (width if j + shift >= width else 0)
                mass[pair, max(row, column), min(row, column)] += weight * total
    for i in range(width):
        for j in range(i):
            mass[pair, j, i] = mass[pair, i, j]
    return True
