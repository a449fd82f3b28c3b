"""The parameters that a fit varies, as a vector in which a search takes even steps."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from matern_mlmc.errors import InputError
from matern_mlmc.fields.matern import CONVENTIONS, Matern
from matern_mlmc.support.arrays import Floats

SMOOTHNESS = 0.1, 10.0  # the range that is searched
_LONGEST = 30.0  # of the data's extent: a longer field looks like a trend
_SHORTEST = 0.25  # of the distance between close neighbours: a shorter one looks like a nugget
_VARIANCES = 1e-3, 1e3  # of the values' own
_LARGEST = 99.0  # variance that a field may have
_NUGGET_STEP = 0.02  # of the values' variance, above which the nugget's scale is logarithmic
_AT_ZERO = 1e-9  # of the nugget's entry: a search that ends on its bound misses that by rounding
_DEGREES = 30.0  # of the angle, in a unit of the vector


@dataclass(frozen=True)
class Unknown:
    """One entry of the vector, with its bounds, its start, and the `value` that it stands for."""

    name: str
    bounds: tuple[float, float]
    start: float
    value: Callable[[float], float] = math.exp


class Unknowns:
    """Turns a vector into a field.

    Args:
        held: the arguments of `Matern` that are not fitted.
        axes: for each axis, the number of the length that it has.
    """

    def __init__(
        self, points: Floats, values: Floats, held: Mapping[str, Any], axes: list[int]
    ) -> None:
        self._held, self._axes, spread = held, axes, float(values.var(ddof=1))
        self.entries: list[Unknown] = []
        if "variance" not in held:
            if spread > _LARGEST:
                raise InputError(
                    f"the logarithms have a variance of {spread:.3g}, which no ground has. Are "
                    "they conductivities themselves, or is one a mark for a missing value?"
                )
            bounds = np.log(np.minimum(np.multiply(_VARIANCES, spread), _LARGEST))
            self.entries.append(Unknown("variance", (*bounds,), math.log(0.9 * spread)))
        if "length" not in held:
            self.entries += [self._length(points, number) for number in range(max(axes) + 1)]
        if "angle" not in held:
            self.entries.append(Unknown("angle", (-9.0, 9.0), 0.0, lambda x: _DEGREES * x))
        if "smoothness" not in held:
            self.entries.append(Unknown("smoothness", (*np.log(SMOOTHNESS),), math.log(0.7)))
        if "nugget" not in held:
            unit = _NUGGET_STEP * spread
            most = math.asinh(min(2 * spread, _LARGEST) / unit)
            self.entries.append(
                Unknown("nugget", (0.0, most), 2.0, lambda x: unit * math.sinh(x) * (x > _AT_ZERO))
            )
        self.bounds = np.array([each.bounds for each in self.entries]).reshape(-1, 2)

    def _length(self, points: Floats, number: int) -> Unknown:
        """The entry is the logarithm of the length in the default convention."""
        is_turned = "angle" not in self._held or np.any(self._held["angle"])
        own = [i for i, each in enumerate(self._axes) if each == number]
        own = [0, 1] if is_turned and max(own) < 2 <= points.shape[1] else own
        places = np.unique(points[:, own], axis=0)
        if len(places) < 2:
            along = " and ".join("xyz"[i] for i in own)
            raise InputError(f"all the measurements have the same {along}, so they show no length")
        close = np.quantile(cKDTree(places).query(places, 2)[0][:, 1], 0.1)
        extent = float(np.linalg.norm(np.ptp(places, axis=0)))
        bounds = math.log(_SHORTEST * close), math.log(_LONGEST * extent)
        return Unknown("length", bounds, math.log(extent / 4))

    def starts(self) -> list[Floats]:
        """Return some vectors to search from, since the likelihood may have several peaks."""
        names, usual = [x.name for x in self.entries], np.array([x.start for x in self.entries])
        lengths = np.flatnonzero(np.array(names) == "length")
        found = [usual, usual.copy()]
        found[1][lengths] -= math.log(6)
        if "angle" in names and len(lengths):
            for each, angle in zip(found, [0.0, 45.0], strict=True):
                each[names.index("angle")] = angle / _DEGREES
        return found if len(lengths) else found[:1]

    def field(self, vector: Floats) -> Matern:
        pairs = [(x.name, x.value(entry)) for x, entry in zip(self.entries, vector, strict=True)]
        arguments = {**self._held, **dict(pairs)}
        if lengths := [value for name, value in pairs if name == "length"]:
            nu, convention = arguments["smoothness"], arguments["convention"]
            factor = CONVENTIONS[convention](nu) / CONVENTIONS["sqrt(8nu)"](nu)
            by_axis = [factor * lengths[number] for number in self._axes]
            arguments["length"] = by_axis if len(lengths) > 1 else by_axis[0]
        return Matern(**arguments)
