"""The field as a truncated Karhunen-Loève expansion, Z = Σ √θⱼ ψⱼ(x) ξⱼ."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError, choice, integer, number
from matern_mlmc.fields.kl.basis import (
    FEWEST_MODES,
    POINTS_A_TERM,
    Eigenbasis,
    equal_parts,
    is_exact,
)
from matern_mlmc.fields.kl.growth import TermRule
from matern_mlmc.fields.matern import Matern
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats

MAX_TERMS, MAX_PRODUCT_TERMS = 2000, 20_000
GROWING = "growing"
_MOST_BY_AXIS = 500  # modes, of which a fixed number of a separable field's terms are products
_DEFAULT_SHARE = 0.95


@dataclass(frozen=True, kw_only=True)
class KarhunenLoeve:
    """A model's `sampler` that sums the leading terms of the field's Karhunen-Loève expansion.

    The variance that a fixed truncation leaves out is not in a result's error. With "growing"
    terms it is a part of the reported bias. Give at most one argument.

    Args:
        terms: the number of terms, or a list of them by level whose last holds for all finer
            levels. With "growing", their number grows with the level so that the truncation's bias
            falls as fast as the mesh's, and the levels end where it would exceed 2,000, or 20,000
            for modes in closed form.
        captured_variance: the share of the variance to keep, averaged over the domain. The default
            is 0.95.

    Example:
        >>> line = mm.MeshHierarchy.from_box([0], [1])
        >>> sampler = mm.FieldSampler(line, mm.Matern(length=1), sampler=mm.KarhunenLoeve(terms=20))
        >>> sampler.details(0)["captured_variance"] > 0.95
        True
    """

    terms: int | Sequence[int] | str | None = None
    captured_variance: float | None = None

    def __post_init__(self) -> None:
        if self.terms is None:
            share = _DEFAULT_SHARE if self.captured_variance is None else self.captured_variance
            number("captured_variance", share, above=0, most=1 - 1e-9)
            object.__setattr__(self, "captured_variance", share)
            return
        if self.captured_variance is not None:
            raise InputError("give terms or captured_variance, not both")
        if isinstance(self.terms, str):
            object.__setattr__(self, "terms", choice("terms", self.terms, [GROWING]))
            return
        listed = self.terms if isinstance(self.terms, list | tuple) else [self.terms]
        counts = tuple(integer("terms", each, least=1) for each in listed)
        if not counts:
            raise InputError("terms must have at least one number")
        if sorted(counts) != list(counts):
            raise InputError(f"terms must not fall from level to level, as {self.terms} do")
        object.__setattr__(self, "terms", counts)


def named_sampler(options: Mapping[str, Any], names: Sequence[str]) -> str | KarhunenLoeve:
    """Return the sampler among `names` that the options ask for, by default the first."""
    sampler = options.get("sampler", names[0])
    if not isinstance(sampler, KarhunenLoeve):
        sampler = choice("sampler", sampler, names)
    return KarhunenLoeve() if sampler == "kl" else sampler


class Expansion:
    """The modes on a mesh's domain, within `bounds`, and how many each level keeps.

    A fixed truncation has one basis. With growing terms, each number of them has a basis of its
    own, which is computed when it is first needed. So a level's law depends on no other level.

    Attributes:
        growth: the rule for the number of terms, if they grow.
        order: that of the truncation's bias, if they grow.
        most: the largest number of terms that can be computed.
        by_level: whether the levels differ in their terms.
    """

    def __init__(
        self, field: Matern, options: KarhunenLoeve, mesh: Mesh, bounds: Floats, degree: int = 1
    ) -> None:
        self.field, self._mesh = field, mesh
        self.growth = TermRule(field, mesh, degree) if options.terms == GROWING else None
        self.order = self.growth.order if self.growth else None
        self._exact = is_exact(field, mesh.dimension)
        is_cheap = self._exact or (field.separable and not self.growth)
        self.most = MAX_PRODUCT_TERMS if is_cheap else MAX_TERMS
        by_axis = self.most if self.growth else _MOST_BY_AXIS
        self._expand = functools.cache(
            lambda count: Eigenbasis(field, mesh, bounds, count, by_axis)
        )
        self._turns = functools.cache(self._best_turn)
        self._terms: tuple[int, ...] = ()
        if isinstance(options.terms, tuple):
            self._terms, self._size = options.terms, options.terms[-1]
            most = self._expand(self._size).count if self._size <= self.most else self.most
            if self._size > most:
                raise InputError(
                    f"{self._size:,} terms are asked for, but only {most:,} "
                    "exist above rounding, or can be computed"
                )
        elif not self.growth:
            share = options.captured_variance or _DEFAULT_SHARE
            self._size = self._enough(share)
            self._terms = (int(np.searchsorted(self._expand(self._size).shares, share)) + 1,)
        known = self._terms[-1] if self._terms else FEWEST_MODES
        self.decay = self.basis(known).sizes[:known]
        self.by_level = len(set(self._terms)) != 1

    def terms(self, level: float, nodes: float) -> int:
        """Return the number of terms on a level, whose mesh has so many nodes."""
        if self.growth:
            return self.growth.terms(nodes)
        return self._terms[min(int(level), len(self._terms) - 1)]

    def basis(self, terms: int) -> Eigenbasis:
        """Return the basis of a level that has so many terms."""
        if terms > self.most:
            raise InputError(
                f"this level needs {terms:,} terms of the expansion, and only {self.most:,} can be "
                "computed. Another sampler suits this field"
            )
        return self._expand(max(terms, FEWEST_MODES) if self.growth else self._size)

    def turn(self, fine: int, coarse: int) -> Floats | None:
        """Return the matrix from the inputs of `fine` terms to those of `coarse` ones.

        It is None if the latter are the first of the former. Its columns are orthonormal, so the
        coarser level's inputs are independent standard normals in any case.
        """
        is_nested = self._exact or self.basis(fine) is self.basis(coarse)
        return None if is_nested else self._turns(fine, coarse)

    def details(self, terms: int) -> Mapping[str, float]:
        terms = min(terms, (basis := self.basis(terms)).count)
        return {"terms": terms, "captured_variance": min(float(basis.shares[terms - 1]), 1.0)}

    def unseen(self, terms: int) -> float:
        """Return the share of the variance that neither so many terms nor finer levels have."""
        if self.growth and terms <= self.basis(terms).count:
            return 0.0
        return 1 - self.details(terms)["captured_variance"]

    def _best_turn(self, fine: int, coarse: int) -> Floats:
        """Solve Procrustes' problem, which brings two fields closest over the domain."""
        ours, theirs = self.basis(fine), self.basis(coarse)

        def make() -> cache.Entry:
            points, weights = equal_parts(self._mesh, POINTS_A_TERM * fine)
            overlaps = ours.at(points, fine).T @ (weights[:, None] * theirs.at(points, coarse))
            left, _, right = np.linalg.svd(overlaps, full_matrices=False)
            return {"turn": left @ right}

        key = cache.digest(ours.key, theirs.key, fine, coarse)
        return cache.cached_arrays("turn", key, make)["turn"]

    def _enough(self, share: float) -> int:
        """Return the size of a basis that captures a share of the variance."""
        count, most = 50, self.most
        while (shares := self._expand(count).shares)[-1] < share:
            # What is missing falls as count^(−2ν/d) at best.
            rate = 2 * self.field.smoothness / (1 if self.field.separable else self._mesh.dimension)
            growth = ((1 - shares[-1]) / (1 - share)) ** min(1 / rate, 10)
            if count == most or len(shares) < count or count * growth > 2 * most:
                raise InputError(
                    f"{len(shares):,} terms capture {shares[-1]:.4g} of the variance, and "
                    f"{share:g} is out of reach of {most:,}. The SPDE sampler suits this field"
                )
            count = min(math.ceil(count * min(max(1.3 * growth, 2), 10)), most)
        return count


def inputs_of(normals: Floats, terms: int, turn: Floats | None) -> Floats:
    """Return a level's inputs, from the finest level's and the `Expansion.turn` between them."""
    return normals[:, :terms] if turn is None else normals @ turn
