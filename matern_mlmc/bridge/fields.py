"""Coupled realisations of a field at the points of an outside simulator."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from matern_mlmc.batched.lanes import from_batch
from matern_mlmc.batched.threads import alone
from matern_mlmc.errors import InputError, about
from matern_mlmc.fields.choice import make_sampler, resolutions_of
from matern_mlmc.fields.field import MaternField, trusted_level
from matern_mlmc.fields.marginals import Sites
from matern_mlmc.fields.matern import Matern
from matern_mlmc.geometry.frame import where
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.support.arrays import Floats, numbers_in
from matern_mlmc.support.signature import Signed


class FieldAtPoints(Signed):
    """Draws Z on a level of the meshes, and interpolates it to that level's points."""

    def __init__(self, meshes: MeshHierarchy, field: Matern, points: Any) -> None:
        self._given = meshes, field, points if callable(points) else numbers_in("points", points)
        options = {"sampler": "auto"}
        self._sampler = make_sampler(resolutions := resolutions_of(meshes, options), field, options)
        self._field, self._sites = MaternField(self._sampler), functools.cache(self._placed)
        self.trusted_level = trusted_level(resolutions, self._field)

    def __made_of__(self) -> object:
        return self._given

    def __reduce__(self) -> tuple[Any, ...]:
        return FieldAtPoints, self._given

    def _placed(self, level: int) -> Sites:
        meshes, _, given = self._given
        with about(f"the points of level {level}"):
            points = numbers_in("they", given(level) if callable(given) else given)
            points = points[:, None] if points.ndim == 1 and meshes[0].dimension == 1 else points
            if points.ndim != 2 or not points.size or not np.isfinite(points).all():
                raise InputError("they must be rows of finite coordinates")
            if points.shape[1] > 3:
                raise InputError(
                    f"they have the shape {points.shape}, and need a row for each point"
                )
            own = np.array([*map(meshes[0].frame.from_user, points)])
            for place in np.flatnonzero(self._sampler.is_outside(own))[:1]:
                raise InputError(f"{where(points[place])} is outside the domain")
        read = functools.partial(self._sampler.read_at, own)
        return Sites(level, len(own), read, self._sampler.interpolation(level, own)[0])

    def count(self, level: int) -> int:
        return self._sites(level).count

    def values(self, levels: Sequence[int], draws: Draws) -> list[Floats]:
        """Return the same realisations on each level, as arrays (samples, points)."""
        ordered = sorted({*levels}, reverse=True)
        with alone():
            chunks = [*self._field.sample([*map(self._sites, ordered)], draws)]
        return [np.vstack([from_batch(z[ordered.index(x)], n) for n, z in chunks]) for x in levels]
