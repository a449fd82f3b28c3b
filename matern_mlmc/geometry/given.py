"""The user's own meshes, and the levels that are derived from a single one."""

import itertools
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from matern_mlmc.errors import InputError, about
from matern_mlmc.geometry import comparison, from_dolfinx, gmsh_process
from matern_mlmc.geometry.cleaning import clean
from matern_mlmc.geometry.coarsening import coarsen
from matern_mlmc.geometry.embedding import embed
from matern_mlmc.geometry.mesh import DomainMesh
from matern_mlmc.geometry.validation import validate
from matern_mlmc.support import cache

_FEW_CELLS = (0, 32, 300, 2000)  # by dimension: a mesh this small is not coarsened
# A coarse mesh's group may fall short of the next mesh's by this share of its measure.
_CURVED_GROUP = 0.5


def load_mesh(source: object, place: int, warn: Callable[[str], None]) -> DomainMesh:
    """Return the cleaned mesh of a mesh file or a DOLFINx mesh."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    name = f"mesh {path}" if path else f"mesh {place + 1}"
    with about(name):
        if path:
            points, elements = gmsh_process.run_job("reading.read_mesh_file", path=path)
        else:
            points, elements = from_dolfinx.convert(source)
        return clean(points, elements, lambda message: warn(f"In {name}: {message}"))


def check_sequence(meshes: Sequence[DomainMesh], warn: Callable[[str], None]) -> None:
    """Raise `InputError` unless these are ever finer meshes of one domain."""
    for place, (coarse, fine) in enumerate(itertools.pairwise(meshes), start=1):
        with about(f"meshes {place} and {place + 1}"):
            if coarse.dimension != fine.dimension:
                raise InputError("they differ in dimension")
            if coarse.frame.axes != fine.frame.axes:
                raise InputError("they lie along different axes")
            if len(fine.cells) <= len(coarse.cells):
                raise InputError(
                    f"they have {len(coarse.cells):,} and {len(fine.cells):,} cells; "
                    "list the meshes from coarse to fine"
                )
            shift = np.abs(fine.bounds - coarse.bounds) / np.ptp(fine.points, axis=0)
            if shift.max() > 0.2 or abs(coarse.volumes.sum() / fine.volumes.sum() - 1) > 0.4:
                raise InputError("they are not meshes of the same domain, in the same unit")
        for part in comparison.differing(coarse, fine, _CURVED_GROUP):
            warn(f"In meshes {place} and {place + 1}, {part} differs much in its size or place.")
    steps = np.diff(np.log([len(mesh.cells) for mesh in meshes[-4:]]))
    if len(steps) and steps.max() > 1.5 * steps.min():
        warn("The meshes refine in uneven steps, so the bias is extrapolated only roughly.")


def unrefined(meshes: Sequence[DomainMesh], warn: Callable[[str], None]) -> str | None:
    """Return why the finest three meshes cannot show their bias, or None if they can.

    If only a region is at fault, warn and return None.
    """
    if not (parts := comparison.unshrunk(meshes[-3:][0], meshes[-1]) if meshes[1:] else []):
        return None
    message = (
        f"The cells of {parts[0]} do not shrink in every direction from mesh to mesh, as when "
        "the layers stay the same, so the bias of that direction cannot be seen. Refine it too, "
        "or give one mesh alone, which is then refined in all."
    )
    if parts[0] == comparison.WHOLE_DOMAIN:
        return message
    warn(message)
    return None


def coarser_levels(mesh: DomainMesh) -> list[DomainMesh]:
    """Return coarsenings of a mesh, coarsest first, while they shrink well and stay valid."""
    levels: list[DomainMesh] = []
    while len(mesh.cells) > _FEW_CELLS[mesh.dimension] and (coarser := _coarser(mesh)):
        levels.insert(0, mesh := coarser)
    return levels


def _coarser(mesh: DomainMesh) -> DomainMesh | None:
    def make() -> cache.Entry:
        coarse = coarsen(mesh)
        if len(coarse.cells) > len(mesh.cells) / 1.5**mesh.dimension:
            return {}
        try:
            validate(coarse)
            # Straightened boundaries may cross a narrow gap, and then the padding cannot be meshed.
            margin = np.ptp(coarse.points, axis=0).max() / 4
            embed(coarse, coarse.bounds[0] - margin, coarse.bounds[1] + margin, margin)
        except InputError:
            return {}
        return coarse.to_entry()

    entry = cache.cached_arrays("coarser", cache.digest(*mesh.to_entry().values()), make)
    return DomainMesh.from_entry(entry) if entry else None
