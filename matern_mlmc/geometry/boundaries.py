"""Fits the boundaries that a source names to the mesh of its domain."""

from collections.abc import Callable
from dataclasses import replace

from matern_mlmc.geometry.locating import locate_all
from matern_mlmc.geometry.mesh import DomainMesh, Group, Unusable

_ON_THE_OUTLINE = -0.05  # the barycentric coordinate down to which a point counts as in its cell
_TRIED = 200  # the rough limit on how many of a boundary's loose facets are tested
_HOW_TO_EMBED = {
    1: "Split the line at that point",
    2: "Embed each of its curves that lies inside, as in Curve{5} In Surface{1};",
    3: "Embed each of its surfaces that lies inside, as in Surface{5} In Volume{1};",
}


def attach_boundaries(mesh: DomainMesh, warn: Callable[[str], None]) -> DomainMesh:
    """Return the mesh with each boundary reduced to the facets that are faces of cells.

    A boundary with other facets inside the domain becomes unusable, since a condition would hold on
    only a part of it. The mesh may have nodes that no cell uses.
    """
    kept, unusable = list[Group](), [*mesh.unusable]
    for group in mesh.boundaries:
        joined = mesh.has_facets(group.members)
        kept.append(replace(group, members=group.members[joined]))
        if joined.all():
            continue
        loose = group.members[~joined]
        middles = mesh.points[loose[:: len(loose) // _TRIED + 1]].mean(axis=1)
        inside = middles[locate_all(mesh, middles)[1].min(axis=1) >= _ON_THE_OUTLINE]
        if len(inside):
            place, advice = mesh.where(inside[len(inside) // 2]), _HOW_TO_EMBED[mesh.dimension]
            fault = f"is not joined to the cells at {place}. {advice}"
            unusable.append(Unusable(group.number, group.name, mesh.dimension - 1, fault))
        elif joined.any():
            warn(f"A part of the boundary {group.label!r} is outside the domain, and is left out.")
    return replace(mesh, boundaries=(*kept,), unusable=(*unusable,))
