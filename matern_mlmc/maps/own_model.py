"""A user's own model as a source of maps, with checks of what it returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError, about
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.sampling.model import Index
from matern_mlmc.support.arrays import Floats


class OwnNodal:
    """The `Nodal` of a model with the methods `mesh(index)` and `solutions(indices, draws)`."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._meshes: dict[Index, Mesh] = {}

    def mesh(self, index: Index) -> Mesh:
        if index not in self._meshes:
            with about(f"the model's mesh at {index}"):
                mesh, again = (_checked(self._model.mesh(index)) for _ in range(2))
                if mesh.digest != again.digest:
                    raise InputError("it must be the same each time that it is asked for")
                self._meshes[index] = mesh
        return self._meshes[index]

    def solutions(self, indices: Sequence[Index], draws: Draws) -> list[Floats]:
        shapes = [(draws.samples, len(self.mesh(index).points)) for index in indices]
        found = [np.asarray(each) for each in self._model.solutions(indices, draws)]
        if any(map(np.iscomplexobj, found)):
            raise InputError("the model's solutions must be real, and not complex")
        if [each.shape for each in found] != shapes:
            raise InputError(
                "the model's solutions must be a list with an array (samples, points) for each "
                f"index. At {indices} their shapes must be {shapes}, but the model returned "
                f"{len(found)} with the shapes {[each.shape for each in found[: len(shapes)]]}"
            )
        return found


def _checked(given: Any) -> Mesh:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError("it must be a pair of arrays, the points and the cells")
    points, cells = np.array(given[0], float, order="C"), np.asarray(given[1])
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or not np.isfinite(points).all():
        raise InputError(
            f"its points must be rows of 1 to 3 finite coordinates, not {points.shape}"
        )
    if cells.shape[1:] != (points.shape[1] + 1,) or cells.dtype.kind not in "iu" or not cells.size:
        raise InputError(
            f"with {points.shape[1]} coordinates a point, each cell must be a row of "
            f"{points.shape[1] + 1} whole numbers, but the cells are {cells.dtype} of shape "
            f"{cells.shape}. Split other cells into triangles or tetrahedra, and leave out a "
            "coordinate that is constant"
        )
    if not np.array_equal(np.unique(cells), np.arange(len(points))):
        raise InputError("its cells must number the points from 0, and use every one of them")
    mesh = Mesh(points, np.ascontiguousarray(cells, np.int32))
    if not mesh.volumes.all():
        raise InputError(f"its cell {int(mesh.volumes.argmin())} is flat")
    return mesh
