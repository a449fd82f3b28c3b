"""The solution's mean and standard deviation over the domain."""

import os
from dataclasses import dataclass

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.support.arrays import Floats, Ints
from matern_mlmc.support.paraview import write_vtu
from matern_mlmc.support.text import printable


@dataclass(frozen=True, eq=False)
class Maps:
    """Values at the `points` of a simplex mesh, in the user's coordinates.

    Attributes:
        points: a column for each dimension. A section or column that does not lie along the first
            axes has all three, so that z is always the third.
        offset: the other coordinates, as the z of a plan that is not at zero.
        standard_error: of the mean. That of `std` is of like size.
        bias: of the mean, as a root mean square over the domain.
    """

    points: Floats
    cells: Ints
    mean: Floats
    std: Floats
    standard_error: Floats
    bias: float
    warnings: tuple[str, ...] = ()
    offset: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        shapes = {each.shape for each in (self.mean, self.std, self.standard_error)}
        if not (
            self.points.ndim == self.cells.ndim == 2
            and 1 <= self.cells.shape[1] - 1 <= self.points.shape[1] <= 3 - len(self.offset)
            and shapes == {self.points.shape[:1]}
            and 0 <= self.cells.min() <= self.cells.max() < len(self.points)
        ):
            raise InputError("the maps are damaged: their values, points and cells do not match")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.vtu` file for ParaView."""
        values = {"mean": self.mean, "std": self.std, "standard_error": self.standard_error}
        points = np.hstack([self.points, np.tile(self.offset, (len(self.points), 1))])
        write_vtu(path, np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), self.cells, values, {})

    def notes(self) -> list[str]:
        return [
            f"Maps of u on {len(self.cells):,} cells. The mean's standard error is at most "
            f"{self.standard_error.max():.2g}, and its bias about {self.bias:.2g} on average.",
            *(f"Warning: {printable(warning)}" for warning in self.warnings),
        ]

    def __str__(self) -> str:
        return "\n".join(self.notes())
