"""Writes values on a simplex mesh as a VTK file."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.support.arrays import Floats, Ints
from matern_mlmc.support.files import replacing, require_writable

_CELLS = {1: "line", 2: "triangle", 3: "tetra"}


def require_vtu(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() != ".vtu":
        raise InputError(f"the name of a file for ParaView must end in .vtu, and {path} does not")
    require_writable(path)


def widest_axes(points: Floats, count: int) -> list[int]:
    """Return the `count` axes along which the points spread most, in ascending order."""
    return sorted(np.argsort(-np.ptp(points, axis=0), kind="stable")[:count].tolist())


def write_vtu(
    path: str | os.PathLike[str],
    points: Floats,
    cells: Ints,
    at_points: Mapping[str, Floats],
    in_cells: Mapping[str, Floats],
) -> None:
    """Write a mesh and its values as a `.vtu` file. `points` must have three coordinates."""
    import meshio  # slow to import

    require_vtu(path)
    dimension, cells = cells.shape[1] - 1, cells.copy()
    own = points[:, widest_axes(points, dimension)]
    inverted = np.linalg.det(own[cells[:, 1:]] - own[cells[:, :1]]) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    mesh = meshio.Mesh(
        points,
        {_CELLS[dimension]: cells},
        point_data=dict(at_points),
        cell_data={name: [values] for name, values in in_cells.items()},
    )
    with replacing(path) as partial:
        meshio.vtu.write(partial, mesh)
