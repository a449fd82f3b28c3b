"""The Matérn covariance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError, choice, number, vector

# κ × length, as a function of the smoothness.
CONVENTIONS = {
    "sqrt(8nu)": lambda nu: math.sqrt(8 * nu),
    "2sqrt(nu)": lambda nu: 2 * math.sqrt(nu),
    "sqrt(2nu)": lambda nu: math.sqrt(2 * nu),
    "sqrt(nu)": math.sqrt,
    "1": lambda nu: 1.0,
}
_MAX_SMOOTHNESS = 50.0
_MAX_VARIANCE = 100.0
_MAX_MEAN = 200.0


@dataclass(frozen=True, kw_only=True)
class Matern:
    """A Gaussian field Z with covariance σ² 2^(1−ν) / Γ(ν) (κr)^ν K_ν(κr) at distance r.

    Args:
        smoothness: ν > 0. With ν = 1/2 the covariance is exponential.
        length: the correlation length λ, or one for each axis.
        variance: σ², of Z.
        mean: of Z.
        angle: degrees, counter-clockwise about z, from x to the first length's axis.
        convention: the value of κλ. With the default, the correlation at λ is about 0.14.
    """

    smoothness: float
    length: float | Sequence[float]
    variance: float = 1.0
    mean: float = 0.0
    angle: float = 0.0
    convention: str = "sqrt(8nu)"

    def __post_init__(self) -> None:
        several = isinstance(self.length, Sequence | np.ndarray) and not isinstance(
            self.length, str
        )
        checked = {
            "smoothness": number("smoothness", self.smoothness, above=0, most=_MAX_SMOOTHNESS),
            "length": (vector if several else number)("length", self.length, above=0),
            "variance": number("variance", self.variance, least=0, most=_MAX_VARIANCE),
            "mean": number("mean", self.mean, least=-_MAX_MEAN, most=_MAX_MEAN),
            "angle": number("angle", self.angle),
            "convention": choice("convention", self.convention, CONVENTIONS),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def scales(self, dimension: int) -> Floats:
        """1/κ along each of the field's own axes."""
        if np.ndim(self.length) and np.size(self.length) != dimension:
            raise InputError(f"length must be one number or {dimension}, not {self.length}")
        lengths = np.broadcast_to(self.length, dimension)
        return lengths / CONVENTIONS[self.convention](self.smoothness)

    def axes(self, dimension: int) -> Floats:
        """Columns along the field's own axes, each as long as its 1/κ."""
        rotation = np.eye(dimension)
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        rotation[:2, :2] = [[cos, -sin], [sin, cos]]
        return rotation * self.scales(dimension)

    def correlation(self, offsets: ArrayLike) -> Floats:
        """Between points that lie `offsets` apart, an array of shape (..., dimension)."""
        offsets = np.asarray(offsets, dtype=float)
        scaled = offsets @ np.linalg.inv(self.axes(offsets.shape[-1])).T
        return correlation(self.smoothness, np.linalg.norm(scaled, axis=-1))


def correlation(smoothness: float, distance: ArrayLike) -> Floats:
    """The Matérn correlation at `distance` = κr."""
    nu, x = smoothness, np.asarray(distance, dtype=float)
    with np.errstate(all="ignore"):
        logarithm = (1 - nu) * math.log(2) - special.gammaln(nu) + nu * np.log(x) - x
        value = np.exp(logarithm + np.log(special.kve(nu, x)))
    return np.where(np.isfinite(value), np.minimum(value, 1.0), 1.0)  # K_ν overflows only near zero
