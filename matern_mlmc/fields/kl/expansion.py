"""The field as a truncated Karhunen-Loève expansion, Z = Σ √θⱼ ψⱼ(x) ξⱼ."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError, choice, integer, number
from matern_mlmc.fields.kl import eigenpairs
from matern_mlmc.fields.matern import Matern, decay_lengths, principal_axes
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.geometry.refinement import refine
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats

MAX_TERMS, MAX_PRODUCT_TERMS = 2000, 20_000
_POINTS_A_TERM, _FEWEST_POINTS = 6, 600
_PROBES = 3000  # points at which the captured variance is measured
_DEFAULT_SHARE = 0.95


@dataclass(frozen=True, kw_only=True)
class KarhunenLoeve:
    """A model's `sampler` that sums the leading terms of the field's Karhunen-Loève expansion.

    The variance that the truncation leaves out is not in a result's error. Give at most one
    argument.

    Args:
        terms: the number of terms, or a list of them by level whose last holds for all finer
            levels.
        captured_variance: the share of the variance to keep, averaged over the domain. The default
            is 0.95.

    Example:
        >>> line = mm.MeshHierarchy.from_box([0], [1])
        >>> sampler = mm.FieldSampler(line, mm.Matern(length=1), sampler=mm.KarhunenLoeve(terms=20))
        >>> sampler.details(0)["captured_variance"] > 0.95
        True
    """

    terms: int | Sequence[int] | None = None
    captured_variance: float | None = None

    def __post_init__(self) -> None:
        if self.terms is None:
            share = _DEFAULT_SHARE if self.captured_variance is None else self.captured_variance
            number("captured_variance", share, above=0, most=1 - 1e-9)
            object.__setattr__(self, "captured_variance", share)
            return
        if self.captured_variance is not None:
            raise InputError("give terms or captured_variance, not both")
        listed = self.terms if isinstance(self.terms, list | tuple) else [self.terms]
        counts = tuple(integer("terms", each, least=1) for each in listed)
        if not counts or sorted(counts) != list(counts):
            raise InputError(f"terms must not fall from level to level, as {self.terms} do")
        object.__setattr__(self, "terms", counts)


def named_sampler(options: Mapping[str, Any], names: Sequence[str]) -> str | KarhunenLoeve:
    """Return the sampler among `names` that the options ask for, by default the first."""
    sampler = options.get("sampler", names[0])
    if not isinstance(sampler, KarhunenLoeve):
        sampler = choice("sampler", sampler, names)
    return KarhunenLoeve() if sampler == "kl" else sampler


class Expansion:
    """The modes on a mesh's domain, within `bounds`, and how many each level keeps."""

    def __init__(self, field: Matern, options: KarhunenLoeve, mesh: Mesh, bounds: Floats) -> None:
        self.field, self._mesh, self._bounds = field, mesh, bounds
        self._exact = field.smoothness == 0.5 and (field.separable or mesh.dimension == 1)
        most = MAX_PRODUCT_TERMS if field.separable or self._exact else MAX_TERMS
        if isinstance(options.terms, tuple):
            self._terms = options.terms
            if self._terms[-1] <= most:
                most = len(self._expand(self._terms[-1]))
            if self._terms[-1] > most:
                raise InputError(
                    f"{self._terms[-1]:,} terms are asked for, but only {most:,} "
                    "exist above rounding, or can be computed"
                )
        else:
            self._terms = (self._enough(options.captured_variance or _DEFAULT_SHARE, most),)
        self.decay = self._sizes[: self._terms[-1]]
        self.by_level = len(set(self._terms)) > 1

    def terms(self, level: int) -> int:
        return self._terms[min(int(level), len(self._terms) - 1)]

    def details(self, level: int) -> Mapping[str, float]:
        share = min(float(self._shares[self.terms(level) - 1]), 1.0)
        return {"terms": self.terms(level), "captured_variance": share}

    def _enough(self, share: float, most: int) -> int:
        count = 50
        while (shares := self._expand(count))[-1] < share:
            # What is missing falls as count^(−2ν/d) at best.
            rate = 2 * self.field.smoothness / (1 if self.field.separable else self._mesh.dimension)
            growth = ((1 - shares[-1]) / (1 - share)) ** min(1 / rate, 10)
            if count == most or len(shares) < count or count * growth > 2 * most:
                raise InputError(
                    f"{len(shares):,} terms capture {shares[-1]:.4g} of the variance, and "
                    f"{share:g} is out of reach of {most:,}. The SPDE sampler suits this field"
                )
            count = min(math.ceil(count * min(max(1.3 * growth, 2), 10)), most)
        return int(np.searchsorted(shares, share)) + 1

    def _expand(self, count: int) -> Floats:
        """Find the modes. Return the variance that the first 1, 2, ... of them capture."""
        field, dimension = self.field, self._mesh.dimension
        if field.separable or self._exact:
            axes = zip(
                decay_lengths(field, dimension), self._bounds[0], self._bounds[1], strict=True
            )
            factors = [self._on_interval(*axis, count) for axis in axes]
            self.modes = eigenpairs.products(factors, count)
        else:
            rule = _rule(self._mesh, max(_POINTS_A_TERM * count, _FEWEST_POINTS))
            self.modes = eigenpairs.nystrom(
                field.smoothness, principal_axes(field, dimension), *rule, count
            )
        # Not at the rule's own points, where the modes are at their best.
        rng, mesh = np.random.default_rng(0), self._mesh
        points, weights = _rule(mesh, _PROBES, rng)
        values = self.modes.at(points, len(self.modes.eigenvalues))
        self.key = cache.digest(values[:: _PROBES // 30])
        self._sizes = np.abs(values).max(axis=0)
        self._shares = np.cumsum(weights @ values**2) / weights.sum()
        return self._shares

    def _on_interval(
        self, scale: float, lower: float, upper: float, count: int
    ) -> eigenpairs.Modes:
        if self._exact:
            return eigenpairs.exponential(scale, lower, upper, count)
        count = min(count, eigenpairs.DENSE_POINTS // _POINTS_A_TERM)
        size = max(_POINTS_A_TERM * count, _FEWEST_POINTS)
        points = np.linspace([lower], [upper], 2 * size + 1)[1::2]
        weights = np.full(size, (upper - lower) / size)
        return eigenpairs.nystrom(
            self.field.smoothness, np.array([[scale]]), points, weights, count
        )


def _rule(mesh: Mesh, count: int, rng: np.random.Generator | None = None) -> tuple[Floats, Floats]:
    """Return about `count` points that stand for equal parts of the domain, and their volumes.

    Each is near the middle of its part or, with `rng`, anywhere in it.
    """
    while mesh.volumes.max() > mesh.volumes.sum() / count and len(mesh.cells) < 200_000:
        mesh = refine(mesh)
    order = mesh.spatial_order()
    volumes = mesh.volumes[order]
    parts = ((np.cumsum(volumes) - volumes / 2) * (count / volumes.sum())).astype(int)
    starts = np.flatnonzero(np.diff(parts, prepend=-1))
    weights = np.add.reduceat(volumes, starts)
    if rng is None:
        moments = np.add.reduceat(mesh.centroids()[order] * volumes[:, None], starts)
        return moments / weights[:, None], weights
    cells = order[rng.integers(starts, [*starts[1:], len(order)])]
    shares = rng.dirichlet(np.ones(mesh.dimension + 1), len(cells))
    return (shares[:, None] @ mesh.points[mesh.cells[cells]])[:, 0], weights
