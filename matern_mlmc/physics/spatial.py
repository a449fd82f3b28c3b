"""Data that may vary in space: a number, an expression or function, or one by region."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import FunctionType

import numpy as np
from numpy.typing import ArrayLike

from matern_mlmc.errors import InputError, about, number
from matern_mlmc.geometry.frame import Frame, where
from matern_mlmc.geometry.mesh import DomainMesh
from matern_mlmc.physics.expressions import Expression
from matern_mlmc.support.arrays import Floats, Ints

# As in DOLFINx, a function takes an array (dimension, points). So that x[2] is always z, the
# array has all three rows on a section or column that does not lie along the first axes.
type ByPosition = float | str | Callable[[Floats], ArrayLike]
type ByRegion = ByPosition | Mapping[str | int, ByPosition]

ELSEWHERE = "*"


@dataclass(frozen=True)
class Datum:
    """A validated input that may vary in space, with its name for messages and allowed range."""

    name: str
    value: ByRegion
    least: float = -math.inf
    most: float = math.inf

    def __post_init__(self) -> None:
        if isinstance(self.value, Mapping):
            self._parts()
        elif isinstance(self.value, str):
            with about(self.name):
                object.__setattr__(self, "value", Expression(self.value))
        elif not callable(self.value):
            checked = number(self.name, self.value, least=self.least, most=self.most)
            object.__setattr__(self, "value", checked)
        elif isinstance(self.value, FunctionType):
            try:
                inspect.signature(self.value, follow_wrapped=False).bind(None)
            except TypeError:
                raise InputError(
                    f"the function for {self.name} must take one array of all the coordinates, as "
                    "in: lambda x: 1 + x[0] * x[1]"
                ) from None

    @property
    def constant(self) -> float | None:
        return self.value if isinstance(self.value, float) else None

    @property
    def is_zero(self) -> bool:
        if isinstance(self.value, Mapping):
            return all(part.is_zero for part in self._parts().values())
        return self.constant == 0

    def doubts(self) -> list[str]:
        if isinstance(self.value, Mapping):
            return [doubt for part in self._parts().values() for doubt in part.doubts()]
        if not (isinstance(self.value, Expression) and self.value.may_jump):
            return []
        return [
            f"The expression for {self.name} jumps. It is only sampled at points, so a narrow "
            "feature can be missed altogether, unseen by the error estimate. Draw it as a region."
        ]

    def at(self, points: Floats, frame: Frame | None = None) -> Floats:
        """Return the values at points (..., dimension). The datum must not be given by region."""
        if isinstance(self.value, Mapping):
            raise InputError(f"{self.name} must be a number or an expression, not a table")
        if not callable(self.value):
            return np.full(points.shape[:-1], self.value)
        frame, own = frame or Frame.standard(points.shape[-1]), points.reshape(-1, points.shape[-1])
        flat = frame.for_user(own)
        with about(self.name):
            if isinstance(self.value, Expression):
                values = self.value(own.T, frame.names)
            else:
                values = np.asarray(self.value(flat.T.copy()), dtype=float)
        if values.shape not in [(), (len(flat),)]:
            raise InputError(f"{self.name} must give one value for each point, x[:, i]")
        values = values + np.zeros(len(flat))
        good = np.isfinite(values) & (values >= self.least) & (values <= self.most)
        for i in np.flatnonzero(~good)[:1]:
            number(f"{self.name} at {where(flat[i])}", values[i], least=self.least, most=self.most)
        return values.reshape(points.shape[:-1])

    def in_cells(self, mesh: DomainMesh, points: Floats, default: float | None = None) -> Floats:
        """Return the values at points (cells, count, dimension).

        Where one region lies within another, the inner region's value applies.
        """
        if not isinstance(self.value, Mapping):
            return self.at(points, mesh.frame)
        parts = self._parts()
        rest = parts.pop(ELSEWHERE, None if default is None else Datum(self.name, default))
        with about(self.name):
            regions: dict[str | int, Ints] = {key: mesh.region(key) for key in parts}
        keys = sorted(parts, key=lambda key: -len(regions[key]))
        for outer, inner in itertools.combinations(keys, 2):
            shared = np.isin(regions[inner], regions[outer]).sum()
            if 0 < shared < len(regions[inner]) or shared == len(regions[outer]):
                raise InputError(
                    f"{self.name} is given twice where {outer!r} and {inner!r} overlap"
                )
        owner = np.full(len(mesh.cells), -1)
        for place, key in enumerate(keys):
            owner[regions[key]] = place
        values = np.empty(points.shape[:-1])
        for place in np.unique(owner):
            part = rest if place < 0 else parts[keys[place]]
            if part is None:
                raise InputError(
                    f"{self.name} is not given at {mesh.where(mesh.centroids()[owner < 0][0])}; "
                    f'name that region too, or give "{ELSEWHERE}" for all others'
                )
            values[owner == place] = part.at(points[owner == place], mesh.frame)
        return values

    def _parts(self) -> dict[str | int, "Datum"]:
        assert isinstance(self.value, Mapping)
        return {
            key: Datum(f"{self.name} in {key!r}", value, self.least, self.most)
            for key, value in self.value.items()
        }
