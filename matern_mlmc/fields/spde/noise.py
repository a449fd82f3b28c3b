"""One white noise, as seen by the basis functions of several spaces."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from matern_mlmc.assembly.space import Space
from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.supermesh.factors import MassFactor, mass_factor
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats


class Noise:
    """Turns independent normals into ⟨Ẇ, φᵢ⟩ for the basis functions φᵢ of each space.

    The spaces' meshes cover one domain. `within` maps a space's place in the list to that of an
    earlier space that contains it. Its noise is then a sum of the other's, with no supermesh.
    With `cells`, each space's functions are cut off beyond that many first cells of its mesh.
    """

    def __init__(
        self,
        spaces: Sequence[Space],
        within: Mapping[int, int] | None = None,
        cells: Sequence[int] | None = None,
    ) -> None:
        self._spaces, self._within = spaces, dict(within or {})
        self._own = [place for place in range(len(spaces)) if place not in self._within]
        own = [spaces[place] for place in self._own]
        limits = cells and [cells[place] for place in self._own]

        def make() -> cache.Entry:
            factor = mass_factor(own, limits)
            return {"shapes": factor.shapes, "rows": factor.rows, "values": factor.values}

        key = cache.digest(*(space.digest for space in own), limits)
        self._ends = np.cumsum([space.size for space in own])
        entry = cache.cached_arrays("coupling", key, make)
        self._factor = MassFactor(self._ends[-1], entry["shapes"], entry["rows"], entry["values"])
        self._restrictions = {
            place: LinearMap(_interpolation(spaces[place], spaces[outer]).T)
            for place, outer in self._within.items()
        }
        self.inputs = self._factor.columns

    def __call__(self, normals: Floats) -> list[Floats]:
        """Return a batch of white noise load vectors for each space."""
        parts = np.split(self._factor.apply(normals), self._ends[:-1], axis=1)
        loads = dict(zip(self._own, map(np.ascontiguousarray, parts), strict=True))
        for place, outer in sorted(self._within.items()):
            loads[place] = self._restrictions[place](loads[outer])
        return [loads[place] for place in range(len(self._spaces))]

    def transposed(self, loads: list[Floats]) -> Floats:
        loads = list(loads)
        for place, outer in sorted(self._within.items(), reverse=True):
            loads[outer] = loads[outer] + [*map(self._restrictions[place].transposed, loads[place])]
        return self._factor.apply_transposed(np.concatenate([loads[i] for i in self._own], axis=1))


def _interpolation(coarse: Space, fine: Space) -> sp.csr_array:
    """Return the matrix that expresses the coarse basis functions in the fine ones.

    The fine mesh is the coarse one, or a uniform refinement of it.
    """
    _, first = np.unique(fine.cell_dofs, return_index=True)
    cells, nodes = np.divmod(first, fine.cell_dofs.shape[1])
    parents = cells // (len(fine.mesh.cells) // len(coarse.mesh.cells))
    points = fine.nodes[nodes, None] @ fine.mesh.points[fine.mesh.cells[cells]]
    return coarse.evaluation(parents, coarse.mesh.barycentric(parents, points)[:, 0])
