"""What a flow problem is stated with: quantities of interest, wells and leaky boundaries."""

from collections.abc import Sequence
from dataclasses import dataclass

from matern_mlmc.errors import InputError, number, vector
from matern_mlmc.geometry.hierarchy import check_box
from matern_mlmc.physics.spatial import ByPosition


@dataclass(frozen=True)
class Flux:
    """The flow out through a boundary, −∫ exp(Z) ∂u/∂n. It is taken from the residual."""

    boundary: str | int

    def __post_init__(self) -> None:
        if isinstance(self.boundary, bool) or not isinstance(self.boundary, str | int):
            raise InputError(f"a boundary is a name or a number, not {self.boundary!r}")


@dataclass(frozen=True)
class Point:
    """The value of u at a point."""

    at: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", vector("a point", self.at))


@dataclass(frozen=True)
class Mean:
    """The average of u over the domain, a region of it by name or number, or a box's part of it."""

    region: str | int | Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.region, bool) or not isinstance(self.region, str | int | None):
            object.__setattr__(self, "region", check_box(self.region, may_be_flat=True))


@dataclass(frozen=True)
class SquaredL2:
    """∫ u² over the domain."""


type Quantity = Flux | Point | Mean | SquaredL2


@dataclass(frozen=True)
class Well:
    """A point source. A positive rate puts water in, and a negative one pumps it out."""

    at: Sequence[float]
    rate: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", vector("a well's place", self.at))
        object.__setattr__(self, "rate", number("a well's rate", self.rate))


@dataclass(frozen=True)
class Robin:
    """A leaky boundary, with the flow conductance × (u − head) out through a unit of its area."""

    conductance: ByPosition
    head: ByPosition
