"""The supermesh of any number of meshes as simplices, for basis functions of any degree."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.supermesh.clipping import clip_all
from matern_mlmc.supermesh.intersections import intersect
from matern_mlmc.support.arrays import Floats, Ints


class Pieces(NamedTuple):
    """Simplices that each lie in one cell of every mesh."""

    parents: Ints  # (pieces, meshes)
    corners: Floats  # (pieces, d + 1, meshes, d + 1): barycentric coordinates in each parent
    volumes: Floats


def overlay(meshes: Sequence[Mesh], chunk: int) -> Iterator[Pieces]:
    """Cut `chunk` cells of the first mesh at a time, by each other mesh in turn."""
    fine, *others = meshes
    partners = [_partners(fine, other) for other in others]
    size, order = fine.dimension + 1, fine.spatial_order()
    for cells in np.split(order, range(chunk, len(order), chunk)):
        parents, volumes = cells[:, None], fine.volumes[cells]
        corners = np.broadcast_to(np.eye(size), (len(cells), size, size))
        for other, overlaps in zip(others, partners, strict=True):
            candidates = overlaps[parents[:, 0]]
            piece = np.arange(len(parents)).repeat(np.diff(candidates.indptr))
            # Affine maps from the fine cell's coordinates to each host's.
            maps = other.barycentric(candidates.indices, fine.points[fine.cells[parents[piece, 0]]])
            values = np.concatenate([corners[piece], corners[piece, :, :size] @ maps], axis=2)
            origins, corners, shares = clip_all(values, planes=size)
            parents = np.column_stack([parents[piece], candidates.indices])[origins]
            volumes = volumes[piece[origins]] * shares
        yield Pieces(parents, corners.reshape(len(parents), size, len(meshes), size), volumes)


def _partners(fine: Mesh, other: Mesh) -> sp.csr_array:
    pairs = [(c.fine_cells.copy(), c.coarse_cells.copy()) for c in intersect(fine, other)]
    rows, columns = map(np.concatenate, zip(*pairs, strict=True))
    return sp.csr_array((np.ones(len(rows), bool), (rows, columns)))
