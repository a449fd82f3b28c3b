"""The solution's mean and standard deviation over the domain."""

import os
from dataclasses import dataclass

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.errors import InputError
from matern_mlmc.paraview import write_vtu
from matern_mlmc.text import printable


@dataclass(frozen=True, eq=False)
class Maps:
    """Values at the `points` of a simplex mesh, in the user's coordinates.

    Attributes:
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

    def __post_init__(self) -> None:
        shapes = {each.shape for each in (self.mean, self.std, self.standard_error)}
        if not (
            self.points.ndim == self.cells.ndim == 2
            and 1 <= self.points.shape[1] == self.cells.shape[1] - 1 <= 3
            and shapes == {self.points.shape[:1]}
            and 0 <= self.cells.min() <= self.cells.max() < len(self.points)
        ):
            raise InputError("the maps are damaged: their values, points and cells do not match")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.vtu` file for ParaView."""
        values = {"mean": self.mean, "std": self.std, "standard_error": self.standard_error}
        write_vtu(path, self.points, self.cells, values, {})

    def notes(self) -> list[str]:
        return [
            f"Maps of u on {len(self.cells):,} cells. The mean's standard error is at most "
            f"{self.standard_error.max():.2g}, and its bias about {self.bias:.2g} on average.",
            *(f"Warning: {printable(warning)}" for warning in self.warnings),
        ]

    def __str__(self) -> str:
        return "\n".join(self.notes())
