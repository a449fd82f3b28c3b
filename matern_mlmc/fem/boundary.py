"""The conditions of a flow problem on its boundaries, and its leakage over regions."""

import itertools
from collections.abc import Mapping

import matern_mlmc.support.libraries  # noqa: F401

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from scipy.sparse.csgraph import connected_components

from matern_mlmc.errors import InputError
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.exchanges import Exchange, FlooredLeak, Inflow, Leak, Patch
from matern_mlmc.geometry.mesh import among, label_facets
from matern_mlmc.physics.flow import HEADS_CLASH, Conditions, Key, not_unique
from matern_mlmc.physics.schedules import Factor
from matern_mlmc.physics.spatial import Datum
from matern_mlmc.support.arrays import Ints


class Boundary:
    """Applies the conditions to the solution `u` on one level.

    Attributes:
        exchanges: the Neumann and Robin conditions, by boundary or region.
        heads: the facets of each Dirichlet condition.
        fixed, natural: all the facets that have a Dirichlet condition, and all that have another.
    """

    def __init__(self, level: Discretisation, conditions: Conditions, u: fem.Function) -> None:
        self._level, mesh = level, level.source
        self._none = np.empty((0, mesh.dimension), int)
        kinds = conditions.inflows, conditions.leaks, conditions.heads, conditions.barriers
        keys = [key for kind in kinds for key in kind]
        for key in (key for key in keys if keys.count(key) > 1):
            raise InputError(f"the boundary {key!r} has two conditions")

        self.exchanges: dict[Key, Exchange] = {
            key: Inflow(Patch.of(level, key), inflow) for key, inflow in conditions.inflows.items()
        }
        for key, data in conditions.leaks.items():
            patch, floor = Patch.of(level, key, may_be_region=True), conditions.floors.get(key)
            self.exchanges[key] = (
                FlooredLeak(patch, *data, floor, u) if floor else Leak(patch, *data, u)
            )
        others = [(key, x.patch.facets) for key, x in self.exchanges.items()]
        self.natural = np.concatenate([self._none, *(facets for _, facets in others)])

        rest = level.outline[~among(level.outline, self.natural)]
        self.heads = {key: rest if key is None else mesh.boundary(key) for key in conditions.heads}
        walls = [(key, mesh.boundary(key)) for key in conditions.barriers]
        walls = [(key, facets[~among(facets, level.outline)]) for key, facets in walls]
        pairs = (
            itertools.product(others + walls, self.heads.items()),
            itertools.product(others, walls),
            itertools.combinations(others, 2),
        )
        for (a, first), (b, second) in itertools.chain(*pairs):
            if among(first, second).any():
                raise InputError(
                    f"the boundaries {a!r} and {b!r} overlap, and each has a condition"
                )
        self.bcs = self._fix({key: (self.heads[key], x) for key, x in conditions.heads.items()})

    def require_a_head(self, links: Mapping[Factor | None, sp.csr_array]) -> None:
        """Refuse a steady problem of which a part has no condition that holds its head."""
        level = self._level
        fixed = level.facet_dofs(self.fixed).ravel()
        anchors = np.concatenate([fixed, *(x.anchors for x in self.exchanges.values())])
        if not len(anchors):
            raise not_unique([group.label for group in level.source.boundaries])
        parts = _parts(level, links.get(None))
        for node in np.flatnonzero(~np.isin(parts, parts[anchors]))[:1]:
            raise InputError(
                f"the part of the domain at {level.source.where(level.points[node])} has no "
                "Dirichlet boundary, so the solution there is not unique"
            )
        if level.varying.bounds:
            sure = (x.anchors for x in self.exchanges.values() if x.is_certain)
            parts = _parts(level, None if len(links) > 1 else links.get(None))
            is_held = np.isin(parts, parts[np.concatenate([fixed, *sure])]).all()
            for bound in level.varying.bounds:
                bound.may_vanish = bool(is_held)

    def _fix(self, parts: Mapping[Key | None, tuple[Ints, Datum]]) -> list[fem.DirichletBC]:
        condition = self._condition(parts, None)
        factors = dict.fromkeys(factor for _, datum in parts.values() for factor in datum.changes)
        self._level.varying.conditions[condition] = {x: self._condition(parts, x) for x in factors}
        self._level.fixed_facets[condition] = self.fixed
        return [condition]

    def _condition(
        self, parts: Mapping[Key | None, tuple[Ints, Datum]], factor: Factor | None
    ) -> fem.DirichletBC:
        """Return the condition for the part of the heads that one factor multiplies."""
        level = self._level
        facets = np.sort(
            np.concatenate([self._none, *(each for each, _ in parts.values())]), axis=1
        )
        owners = np.repeat(np.arange(len(parts)), [len(each) for each, _ in parts.values()])
        dofs = np.sort(level.facet_dofs(facets), axis=1)
        values = np.empty(dofs.shape)
        for place, (_, datum) in enumerate(parts.values()):
            level.warn(*datum.doubts())
            points = level.points[dofs[owners == place]]
            own = facets[owners == place]
            values[owners == place] = datum.part(factor).on_facets(level.source, own, points)
        close = 1e-9 * np.abs(values).max(initial=0)
        _, first, labels = np.unique(label_facets(facets), return_index=True, return_inverse=True)
        for clash in np.flatnonzero((np.abs(values - values[first][labels]) > close).any(axis=1))[
            :1
        ]:
            a, b = (list(parts)[owners[each]] for each in (first[labels[clash]], clash))
            raise InputError(f"the boundaries {a!r} and {b!r} overlap, with different heads")
        self.fixed = facets[first]

        lowest, highest = np.full((2, len(level.points)), [[np.inf], [-np.inf]])
        np.minimum.at(lowest, dofs, values)
        np.maximum.at(highest, dofs, values)
        if (highest - lowest > close).any():
            level.warn(HEADS_CLASH)
        heads, each = fem.Function(level.space), np.unique(dofs)
        heads.x.array[each] = (lowest[each] + highest[each]) / 2
        return fem.dirichletbc(heads, each)


def _parts(level: Discretisation, links: sp.csr_array | None) -> Ints:
    """Return the connected part of the domain that each unknown lies in. Leaks join parts."""
    cells, size = level.dofs[level.basis.cell_dofs], level.basis.size
    pairs = np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel()
    graph = sp.coo_array((np.ones(len(pairs[0]), bool), pairs), shape=(size, size))
    return connected_components(graph if links is None else graph + (links != 0), directed=False)[1]
