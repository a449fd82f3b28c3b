"""The Matérn covariance."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError, choice, copied, flag, number, vector
from matern_mlmc.geometry.mesh import DomainMesh
from matern_mlmc.spatial import ByRegion, Datum

# κ × length, as a function of the smoothness.
CONVENTIONS = {
    "sqrt(8nu)": lambda nu: math.sqrt(8 * nu),
    "2sqrt(nu)": lambda nu: 2 * math.sqrt(nu),
    "sqrt(2nu)": lambda nu: math.sqrt(2 * nu),
    "sqrt(nu)": math.sqrt,
    "1": lambda nu: 1.0,
}
_MIN_SMOOTHNESS, _MAX_SMOOTHNESS = 1e-6, 50.0
_MAX_VARIANCE = 100.0
_MAX_MEAN = 200.0


@dataclass(frozen=True, kw_only=True)
class Matern:
    """A Gaussian field Z with covariance σ² 2^(1−ν) / Γ(ν) (κr)^ν K_ν(κr) at distance r.

    Args:
        smoothness: ν > 0. With the default, 1/2, the covariance is exponential.
        length: the correlation length λ, or one for each axis.
        variance: σ², of Z. The default is 1.
        mean: of Z. The default is 0.
        conductivity_mean, conductivity_std: the mean and standard deviation of exp(Z), given
            together in place of `mean` and `variance`.
        angle: degrees, counter-clockwise about z, from x to the first length's axis. In 3D also
            three angles: about z, then about the turned y, then about the twice turned x.
        convention: the value of κλ. With the default, the correlation at λ is about 0.14.
        separable: makes the covariance a product of one such function for each axis.

    The four moments may each be an expression or a function of position, or a dict by region.
    """

    smoothness: float = 0.5
    length: float | Sequence[float]
    variance: ByRegion | None = None
    mean: ByRegion | None = None
    conductivity_mean: ByRegion | None = None
    conductivity_std: ByRegion | None = None
    angle: float | Sequence[float] = 0.0
    convention: str = "sqrt(8nu)"
    separable: bool = False

    def __post_init__(self) -> None:
        def one_or_more(value: object) -> Callable[..., object]:
            return vector if isinstance(value, list | tuple | np.ndarray) else number

        checked = {
            "smoothness": number("smoothness", self.smoothness, above=0, most=_MAX_SMOOTHNESS),
            "length": one_or_more(self.length)("length", self.length, above=0),
            "angle": one_or_more(self.angle)("angle", self.angle),
            "convention": choice("convention", self.convention, CONVENTIONS),
        }
        moments = ["variance", "mean", "conductivity_mean", "conductivity_std"]
        checked |= {name: copied(getattr(self, name)) for name in moments}
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        number("smoothness", self.smoothness, least=_MIN_SMOOTHNESS)
        self._data()
        if flag("separable", self.separable) and np.any(self.angle):
            raise InputError("a separable field lies along the axes, and takes no angle")

    def _data(self) -> tuple[Datum, Datum]:
        """The mean and the spread, as they were given."""
        mean, deviation = self.conductivity_mean, self.conductivity_std
        if mean is None and deviation is None:
            return (
                Datum("mean", 0 if self.mean is None else self.mean, -_MAX_MEAN, _MAX_MEAN),
                Datum("variance", 1 if self.variance is None else self.variance, 0, _MAX_VARIANCE),
            )
        if mean is None or deviation is None:
            raise InputError("conductivity_mean and conductivity_std must be given together")
        if (self.mean, self.variance) != (None, None):
            raise InputError("with conductivity_mean, give neither mean nor variance")
        return (
            Datum("conductivity_mean", mean, math.exp(-_MAX_MEAN), math.exp(_MAX_MEAN)),
            Datum("conductivity_std", deviation, 0, math.exp(_MAX_MEAN)),
        )

    def _is_random(self) -> bool:
        """False if its spread is given as zero everywhere."""
        return not self._data()[1].is_zero

    def _is_by_region(self) -> bool:
        return any(isinstance(each.value, Mapping) for each in self._data())

    def _moments(self, mesh: DomainMesh, coordinates: Floats) -> tuple[Floats, Floats]:
        """Z's mean and standard deviation in each cell, at the same barycentric coordinates."""
        points = coordinates @ mesh.points[mesh.cells]
        return self._of_z(*(each.in_cells(mesh, points) for each in self._data()))

    def _moments_at(self, points: Floats) -> tuple[Floats, Floats]:
        """Likewise at points (..., dimension), where there are no regions."""
        return self._of_z(*(each.at(points) for each in self._data()))

    def _of_z(self, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
        if self.conductivity_mean is None:
            return mean, np.sqrt(spread)
        variance = 2 * np.log(np.hypot(1, spread / mean))
        return np.log(mean) - variance / 2, np.sqrt(variance)

    def _scales(self, dimension: int) -> Floats:
        """1/κ along each of the field's own axes."""
        if np.ndim(self.length) and np.size(self.length) != dimension:
            raise InputError(f"length must be one number or {dimension}, not {self.length}")
        lengths = np.broadcast_to(self.length, dimension)
        return lengths / CONVENTIONS[self.convention](self.smoothness)

    def _axes(self, dimension: int) -> Floats:
        """Columns along the field's own axes, each as long as its 1/κ."""
        angles = np.radians(np.atleast_1d(self.angle))
        if len(angles) not in ([1, 3] if dimension == 3 else [1]) or (dimension == 1 and angles[0]):
            expected = {1: "0", 2: "one number", 3: "one number or three"}[dimension]
            raise InputError(f"in {dimension}D the angle must be {expected}, not {self.angle}")
        rotation = np.eye(3)
        for angle, plane in zip(angles, [[0, 1], [2, 0], [1, 2]], strict=False):
            cos, sin = math.cos(angle), math.sin(angle)
            rotation[:, plane] = rotation[:, plane] @ [[cos, -sin], [sin, cos]]
        rotation = rotation[:dimension, :dimension]
        return rotation * self._scales(dimension)

    def correlation(self, offsets: ArrayLike) -> Floats:
        """Between points that lie `offsets` apart, an array of shape (..., dimension)."""
        offsets = np.asarray(offsets, dtype=float)
        scaled = offsets @ np.linalg.inv(self._axes(offsets.shape[-1])).T
        if self.separable:
            return correlation(self.smoothness, np.abs(scaled)).prod(axis=-1)
        return correlation(self.smoothness, np.linalg.norm(scaled, axis=-1))


def correlation(smoothness: float, distance: ArrayLike) -> Floats:
    """The Matérn correlation at `distance` = κr."""
    nu, x = smoothness, np.asarray(distance, dtype=float)
    with np.errstate(all="ignore"):
        logarithm = (1 - nu) * math.log(2) - special.gammaln(nu) + nu * np.log(x) - x
        value = np.exp(logarithm + np.log(special.kve(nu, x)))
    return np.where(np.isfinite(value), np.minimum(value, 1.0), 1.0)  # K_ν overflows only near zero
