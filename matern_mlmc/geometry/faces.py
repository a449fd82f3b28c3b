"""The surfaces of a solid as Gmsh has meshed them, each under its own number."""

from dataclasses import dataclass

import numpy as np

from matern_mlmc.support.arrays import Floats, Ints

ALIGNED = 1e-4  # the sine of an angle that counts as none. Gmsh may find normals by differences

type Groups = dict[tuple[int, str], list[int]]  # the entities, by a group's number and name


def is_plane(normals: Floats) -> bool:
    return bool((np.linalg.norm(np.cross(normals, normals[0]), axis=1) < ALIGNED).all())


@dataclass(frozen=True)
class Face:
    """One surface.

    Attributes:
        rims: the segments of each curve around it.
        normals: the true surface's, at a few points.
        volumes: those of the domain's volumes that it bounds.
    """

    triangles: Ints
    rims: dict[int, Ints]
    normals: Floats
    volumes: set[int]


@dataclass(frozen=True)
class Faces:
    points: Floats
    by_number: dict[int, Face]
    boundaries: Groups
    regions: Groups
