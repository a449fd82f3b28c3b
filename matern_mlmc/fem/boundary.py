"""Dirichlet boundaries: which unknowns they fix, to what, and who carries the flux there."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from scipy.sparse.csgraph import connected_components

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.errors import InputError, number
from matern_mlmc.fem.level import Level
from matern_mlmc.geometry.mesh import DomainMesh, label_facets
from matern_mlmc.geometry.validation import where

type Heads = float | Mapping[str | int, float]  # on the whole boundary, or by name or number


def check_heads(heads: object, mesh: DomainMesh) -> Heads:
    if heads is None or (isinstance(heads, Mapping) and not heads):
        names = ", ".join(group.label for group in mesh.boundaries)
        raise InputError(
            "there is no Dirichlet boundary, so the solution is not unique. Set dirichlet to one "
            "number for the whole boundary" + (f", or to values for some of: {names}" * bool(names))
        )
    if isinstance(heads, Mapping):
        return {key: number(f"the dirichlet value of {key!r}", x) for key, x in heads.items()}
    return number("dirichlet", heads)


class Dirichlet:
    """Fixed heads on one level."""

    def __init__(self, level: Level, heads: Heads) -> None:
        self._level, mesh = level, level.source
        if isinstance(heads, Mapping):
            parts = [(repr(key), mesh.boundary(key), value) for key, value in heads.items()]
        else:
            parts = [("the boundary", mesh.outline, heads)]
        facets = np.concatenate([facets for _, facets, _ in parts])
        owners = np.repeat(np.arange(len(parts)), [len(facets) for _, facets, _ in parts])
        values = np.array([value for _, _, value in parts])[owners]
        _, first, labels = np.unique(label_facets(facets), return_index=True, return_inverse=True)
        for clash in np.flatnonzero(values != values[first][labels])[:1]:
            names = parts[owners[first[labels[clash]]]][0], parts[owners[clash]][0]
            raise InputError(
                "the boundaries {} and {} overlap, with different heads".format(*names)
            )
        self._facets, values = facets[first], values[first]
        _require_a_head_on_each_part(mesh, self._facets)

        dofs = level.facet_dofs(self._facets)
        self._dofs = np.unique(dofs)
        size = len(level.space.tabulate_dof_coordinates())
        lowest, highest = np.full(size, np.inf), np.full(size, -np.inf)
        np.minimum.at(lowest, dofs, values[:, None])
        np.maximum.at(highest, dofs, values[:, None])
        if (lowest < highest).any():
            level.warn(
                "Boundaries with different heads meet. The head there is their average, and the "
                "flux through them has no finite limit as the mesh is refined."
            )
        self._values = fem.Function(level.space)
        self._values.x.array[self._dofs] = (lowest[self._dofs] + highest[self._dofs]) / 2
        self.bc = fem.dirichletbc(self._values, self._dofs)

    def shares(self, facets: Ints) -> Floats:
        """For each unknown, the share of its reaction that passes through `facets`.

        Where two Dirichlet boundaries meet it is split by area, so fluxes add up to the source.
        """
        labels = label_facets(np.concatenate([self._facets, facets]))
        chosen = np.isin(labels[: len(self._facets)], labels[len(self._facets) :])
        areas, dofs = (
            self._level.source.facet_areas(self._facets),
            self._level.facet_dofs(self._facets),
        )
        part, whole = np.zeros((2, len(self._values.x.array)))
        np.add.at(part, dofs, (areas * chosen)[:, None])
        np.add.at(whole, dofs, areas[:, None])
        return np.divide(part, whole, out=part, where=whole > 0)


def _require_a_head_on_each_part(mesh: DomainMesh, facets: Ints) -> None:
    links = np.repeat(mesh.cells[:, 0], mesh.dimension), mesh.cells[:, 1:].ravel()
    graph = sp.coo_array((np.ones(len(links[0]), bool), links), shape=(len(mesh.points),) * 2)
    _, parts = connected_components(graph, directed=False)
    for node in np.flatnonzero(~np.isin(parts, parts[facets]))[:1]:
        raise InputError(
            f"the part of the domain at {where(mesh.points[node])} has no Dirichlet boundary, "
            "so the solution there is not unique"
        )
