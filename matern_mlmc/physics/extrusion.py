"""A layered domain, from a plan and the heights of its surfaces."""

from collections.abc import Mapping

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.hierarchy import MeshHierarchy, hierarchy_of, levels_of
from matern_mlmc.geometry.layers import LayeredLevels
from matern_mlmc.physics.spatial import ByPosition, Datum


def extrude(
    plan: MeshHierarchy, top: ByPosition, layers: Mapping[str, ByPosition]
) -> MeshHierarchy:
    """Make a domain in 3D from layers over a plan.

    Each layer is a region. The plan's boundaries become walls with the same names, and `top` and
    `bottom` are two more. A model on these meshes has two directions, the plan and the layers,
    which `mimc` and `miqmc` refine apart.

    Args:
        plan: any domain in x and y.
        top: the height of the top: a number, an expression in x and y, or a function of an array
            (2, points).
        layers: a dict by name of the height of each layer's bottom, from the highest layer down. A
            layer pinches out where its bottom equals the surface above it.

    Returns:
        A `MeshHierarchy` in 3D.

    Example:
        >>> plan = mm.MeshHierarchy.from_box([0, 0], [1000, 500])
        >>> site = mm.extrude(plan, 0, {"sand": "-10 - x / 100", "clay": -30})
        >>> site.bounds.tolist()
        [[0.0, 0.0, -30.0], [1000.0, 500.0, 0.0]]
    """
    levels = levels_of(plan)
    if levels.dimension != 2 or not levels[0].frame.is_standard:
        raise InputError("layers need a plan in 2D, which lies in x and y")
    if not (
        isinstance(layers, Mapping) and layers and all(isinstance(x, str) and x for x in layers)
    ):
        raise InputError(
            f"layers must be a dict of at least one layer's bottom by its name, not {layers!r}"
        )
    for name in (x.name for x in levels[0].regions if x.name in layers):
        raise InputError(f"the plan has a region named {name!r}, as a layer is. Rename one of them")
    surfaces = [Datum("top", top), *(Datum(f"the bottom of {k!r}", x) for k, x in layers.items())]
    layered = LayeredLevels(levels, [*layers], surfaces)
    layered.warnings += tuple(doubt for surface in surfaces for doubt in surface.doubts())
    return hierarchy_of(layered)
