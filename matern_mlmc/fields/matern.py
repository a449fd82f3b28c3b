"""The Matérn covariance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from matern_mlmc.errors import InputError, choice, flag, number, vector
from matern_mlmc.fields.marginals import Marginals
from matern_mlmc.fields.measured.measurements import Measurements
from matern_mlmc.physics.mapped import loaded
from matern_mlmc.physics.spatial import ByRegion
from matern_mlmc.support.arrays import Floats, numbers_in

# κ × length, as a function of the smoothness.
CONVENTIONS = {
    "sqrt(8nu)": lambda nu: math.sqrt(8 * nu),
    "2sqrt(nu)": lambda nu: 2 * math.sqrt(nu),
    "sqrt(2nu)": lambda nu: math.sqrt(2 * nu),
    "sqrt(nu)": math.sqrt,
    "1": lambda nu: 1.0,
}
REFLECTION = 1e-5  # the correlation that a side of the padding may add at the domain's boundary
_MIN_SMOOTHNESS, _MAX_SMOOTHNESS = 1e-6, 50.0
_MAX_NUGGET = 100.0


@dataclass(frozen=True, kw_only=True)
class Matern:
    """A Gaussian random field Z, as a rule the logarithm of the conductivity.

    At the distance r its covariance is σ² 2^(1−ν) / Γ(ν) (κr)^ν K_ν(κr), where K_ν is the modified
    Bessel function of the second kind. Each of the four moments below may be a number, an
    expression or a function of position, or a dict of these by region. All but the variance may
    hold the `parameters` of the model that the field is given to.

    Args:
        smoothness: ν, above 0 and up to 50. With the default, 1/2, the covariance is exponential.
        length: the correlation length λ, or a list with one for each axis.
        variance: σ², the variance of Z. The default is 1.
        mean: the mean of Z. The default is 0.
        conductivity_mean, conductivity_std: the mean and the standard deviation of exp(Z), given
            together in place of `mean` and `variance`.
        angle: the degrees from x to the first length's axis, counter-clockwise about z. In 3D it
            may be three angles: about z, then about the turned y, then about the twice turned x.
        convention: the value of κλ, one of "sqrt(8nu)", "2sqrt(nu)", "sqrt(2nu)", "sqrt(nu)" and
            "1". With the first, which is the default, the correlation at the distance λ is about
            0.14.
        separable: whether the covariance is a product of one such function for each axis.
        nugget: more variance of Z, below every mesh's scale. It is not sampled, but it counts in
            each measurement's error and in the effective conductivity of a flow model.
        measurements: `Measurements` that the field honours. The arguments above then describe it
            as it would be without them.

    Example:
        >>> field = mm.Matern(smoothness=1, length=400, variance=2, mean=5.3)
        >>> field.correlation([[0, 0], [400, 0]]).round(2).tolist()
        [1.0, 0.14]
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
    nugget: float | None = None
    measurements: Measurements | None = None

    def __post_init__(self) -> None:
        def one_or_more(value: object) -> Callable[..., object]:
            return vector if isinstance(value, list | tuple | np.ndarray) else number

        checked = {
            "smoothness": number("smoothness", self.smoothness, above=0, most=_MAX_SMOOTHNESS),
            "length": one_or_more(self.length)("length", self.length, above=0),
            "angle": one_or_more(self.angle)("angle", self.angle),
            "convention": choice("convention", self.convention, CONVENTIONS),
        }
        if self.nugget is not None:
            checked["nugget"] = number("nugget", self.nugget, least=0, most=_MAX_NUGGET) or None
        if not isinstance(self.measurements, Measurements | None):
            raise InputError(f"measurements must be Measurements, not {self.measurements!r}")
        moments = ["variance", "mean", "conductivity_mean", "conductivity_std"]
        checked |= {name: loaded(getattr(self, name)) for name in moments}
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        number("smoothness", self.smoothness, least=_MIN_SMOOTHNESS)
        marginals(self)
        if flag("separable", self.separable) and np.any(self.angle):
            raise InputError("a separable field lies along the axes, and takes no angle")

    def correlation(self, offsets: ArrayLike) -> Floats:
        """Return the correlation of points that lie `offsets` apart, an array (..., dimension)."""
        offsets = numbers_in("offsets", offsets)
        if not (offsets.ndim and 1 <= offsets.shape[-1] <= 3):
            raise InputError("offsets must be rows of 1, 2 or 3 coordinates, and not distances")
        scaled = offsets @ np.linalg.inv(principal_axes(self, offsets.shape[-1])).T
        if self.separable:
            return correlation(self.smoothness, np.abs(scaled)).prod(axis=-1)
        return correlation(self.smoothness, np.linalg.norm(scaled, axis=-1))


def marginals(field: Matern) -> Marginals:
    """Return the field's mean and standard deviation, as they vary over the domain."""
    return Marginals(field.mean, field.variance, field.conductivity_mean, field.conductivity_std)


def practical_range(field: Matern) -> float:
    """Return the distance at which the correlation has fallen to about 0.14, in units of 1/κ."""
    return math.sqrt(8 * max(field.smoothness, 0.5))


def fading_distance(smoothness: float) -> float:
    """Return the least κr, in steps of 1/4, at which the correlation has fallen to `REFLECTION`."""
    distances = np.arange(1, 400) / 4
    return float(distances[np.argmax(correlation(smoothness, distances) <= REFLECTION)])


def decay_lengths(field: Matern, dimension: int) -> Floats:
    """Return the length 1/κ along each of the field's own axes."""
    if np.ndim(field.length) and np.size(field.length) != dimension:
        raise InputError(f"length must be one number or {dimension}, not {field.length}")
    lengths = np.broadcast_to(field.length, dimension)
    return lengths / CONVENTIONS[field.convention](field.smoothness)


def principal_axes(field: Matern, dimension: int) -> Floats:
    """Return a matrix whose columns lie along the field's own axes, each as long as its 1/κ."""
    angles = np.radians(np.atleast_1d(field.angle))
    if len(angles) not in ([1, 3] if dimension == 3 else [1]) or (dimension == 1 and angles[0]):
        expected = {1: "0", 2: "one number", 3: "one number or three"}[dimension]
        raise InputError(f"in {dimension}D the angle must be {expected}, not {field.angle}")
    rotation = np.eye(3)
    for angle, plane in zip(angles, [[0, 1], [2, 0], [1, 2]], strict=False):
        cos, sin = math.cos(angle), math.sin(angle)
        rotation[:, plane] = rotation[:, plane] @ [[cos, -sin], [sin, cos]]
    rotation = rotation[:dimension, :dimension]
    return rotation * decay_lengths(field, dimension)


def require_in_scale(field: Matern, dimension: int, extent: float, most: float = 1e9) -> None:
    """Refuse lengths over `most` times longer or shorter than a domain's `extent`."""
    lengths = decay_lengths(field, dimension)
    if lengths.min() < extent / most:
        raise InputError(f"the length is too short for any mesh of a domain {extent:g} across")
    if lengths.max() > most * extent:
        raise InputError(f"the length is too long for a domain {extent:g} across")


def resolving_axes(field: Matern, dimension: int) -> Floats:
    """Return the axes of the largest cell that resolves the field, which are half its ranges."""
    return principal_axes(field, dimension) * practical_range(field) / 2


def correlation(smoothness: float, distance: ArrayLike) -> Floats:
    """Return the Matérn correlation at `distance` = κr."""
    nu, x = smoothness, np.asarray(distance, dtype=float)
    with np.errstate(all="ignore"):
        logarithm = (1 - nu) * math.log(2) - special.gammaln(nu) + nu * np.log(x) - x
        value = np.exp(logarithm + np.log(special.kve(nu, x)))
    limits = np.where(np.isnan(x), np.nan, x < 1e3)  # K_ν fails only near zero, and very far away
    return np.where(np.isfinite(value), np.minimum(value, 1.0), limits)
