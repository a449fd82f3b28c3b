"""Checks that two levels mesh one domain, and that the second is finer in every direction.

The bias is estimated from the differences between levels. It cannot see the error of cells that do
not shrink, such as those that reach across a thin layer on both levels.
"""

from collections.abc import Iterator

import numpy as np

from matern_mlmc.geometry.mesh import DomainMesh, Mesh
from matern_mlmc.support.arrays import Floats, Ints

WHOLE_DOMAIN = "the domain"
_MEASURED_CELLS = 5000  # about this many of a region's cells, evenly picked, are measured at most
# A part is thin if its surface is this many times an equal cube's: it is about 6 times as long
# as thick. A more compact one refines with its edges, each of which is split on every level.
_SLENDER = 1.4
# A part thinner than this share of its cells' length gains no cells across when their size halves.
_THIN = 0.4
# A cell's log width must shrink by this share of what is expected. Thin cells do not shrink at all.
_LEAST_SHRINKING = 1 / 3


def cells_by_part(mesh: DomainMesh) -> dict[str, Ints]:
    """Return the cells of the domain and of each region, keyed by their names in messages."""
    regions = {f"the region {g.label!r}": g.members for g in mesh.regions if len(g.members)}
    return {WHOLE_DOMAIN: np.arange(len(mesh.cells))} | regions


def widths(mesh: Mesh, cells: Ints) -> Floats:
    """Return the cells' typical widths along their own principal axes, the largest first."""
    return _shape(mesh, cells)[0]


def _shape(mesh: Mesh, cells: Ints) -> tuple[Floats, Floats]:
    """Return the cells' widths, and the mean log of the matrices that map a ball to each."""
    cells = cells[:: len(cells) // _MEASURED_CELLS + 1]
    corners, shares = (
        mesh.points[mesh.cells[cells]],
        mesh.volumes[cells] / mesh.volumes[cells].sum(),
    )
    _, spreads, axes = np.linalg.svd(corners - corners.mean(axis=1, keepdims=True), False)
    logs = np.log(np.sqrt(2) * spreads)  # a regular simplex gives the log of its edge length
    return np.exp(shares @ logs), np.einsum("c,ca,cai,caj->ij", shares, logs, axes, axes)


def thin_parts(mesh: DomainMesh) -> list[str]:
    """Return the parts that are strips, sheets or rods, far thinner than their cells are long."""
    found, dimension = [], mesh.dimension
    for name, cells in cells_by_part(mesh).items():
        part = Mesh(mesh.points, mesh.cells[cells])
        of_a_cube = 2 * dimension * part.volumes.sum() ** (1 - 1 / dimension)
        slender = part.facet_areas(part.outline).sum() > _SLENDER * of_a_cube
        if slender and thickness(mesh, cells) < _THIN * widths(mesh, cells)[0]:
            found.append(name)
    return found


def thickness(mesh: Mesh, cells: Ints) -> float:
    """Return the thickness of a sheet of cells: its volume over the area of one side."""
    part = Mesh(mesh.points, mesh.cells[cells])
    return float(2 * part.volumes.sum() / part.facet_areas(part.outline).sum())


def unshrunk(coarse: DomainMesh, fine: DomainMesh) -> list[str]:
    """Return the parts whose cells grow in number but do not shrink in some direction."""
    ratio = (len(fine.cells) / len(coarse.cells)) ** (1 / fine.dimension)
    before, after = cells_by_part(coarse), cells_by_part(fine)
    found = []
    for name in (name for name in before if name in after):
        # Widths alone miss cells that turn from flat to tall, and directions alone a thin ring.
        (wide, stretch), (narrow, rest) = _shape(coarse, before[name]), _shape(fine, after[name])
        least = min(np.log(wide / narrow).min(), np.linalg.eigvalsh(stretch - rest)[0])
        found += [name] * bool(least < _LEAST_SHRINKING * np.log(ratio))
    return found


def differing(coarse: DomainMesh, fine: DomainMesh, slack: float) -> Iterator[str]:
    """Yield the parts and boundaries whose size or place differs by over the share `slack`."""
    before, after = _measures(coarse), _measures(fine)
    for name in (name for name in before if name in after):
        (size, centre, reach), (other_size, other_centre, other_reach) = before[name], after[name]
        moved = np.abs(centre - other_centre).max() > slack / 2 * max(reach, other_reach)
        if moved or abs(size - other_size) > slack * max(size, other_size):
            yield name


def _measures(mesh: DomainMesh) -> dict[str, tuple[float, Floats, float]]:
    """Return the volume or area, the centroid and the extent of each part and boundary."""
    pieces = {
        name: (mesh.cells[cells], mesh.volumes[cells])
        for name, cells in cells_by_part(mesh).items()
    }
    for group in (group for group in mesh.boundaries if len(group.members)):
        pieces[f"the boundary {group.label!r}"] = group.members, mesh.facet_areas(group.members)
    measures, least = {}, 1e-6 * np.ptp(mesh.points, axis=0).max()
    for name, (simplices, sizes) in pieces.items():
        weights = np.bincount(simplices.ravel(), sizes.repeat(simplices.shape[1]))
        points = mesh.points[: len(weights)]
        reach = np.ptp(points[weights > 0], axis=0).max()
        measures[name] = (
            float(sizes.sum()),
            weights @ points / weights.sum(),
            float(max(reach, least)),
        )
    return measures
