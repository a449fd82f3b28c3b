"""White noise on one mesh, or the same white noise on two."""

from collections.abc import Sequence

import numpy as np

from matern_mlmc import cache
from matern_mlmc.arrays import Floats
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.supermesh.factors import MassFactor, joint_mass_factor, mass_factor


class Noise:
    """Turns independent normals into ⟨Ẇ, φᵢ⟩ for the basis functions φᵢ of each mesh."""

    def __init__(self, meshes: Sequence[Mesh]) -> None:
        if len(meshes) > 2:
            raise NotImplementedError("white noise is coupled across two meshes at most")

        def make() -> cache.Entry:
            factor = mass_factor(*meshes) if len(meshes) == 1 else joint_mass_factor(*meshes)
            return {"shapes": factor.shapes, "rows": factor.rows, "values": factor.values}

        self.key = cache.digest(*(mesh.digest for mesh in meshes))
        self._ends = np.cumsum([len(mesh.points) for mesh in meshes])
        entry = cache.cached("coupling", self.key, make)
        self._factor = MassFactor(self._ends[-1], entry["shapes"], entry["rows"], entry["values"])
        self.inputs = self._factor.columns

    def __call__(self, normals: Floats) -> list[Floats]:
        """A batch for each mesh."""
        parts = np.split(self._factor.apply(normals), self._ends[:-1], axis=1)
        return [np.ascontiguousarray(part) for part in parts]
