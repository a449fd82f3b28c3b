"""Measured heads and other quantities, to which a model is calibrated."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from matern_mlmc.errors import InputError, about, number, sequence, vector
from matern_mlmc.gis.coordinates import crs_text
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats, numbers_in
from matern_mlmc.support.signature import Content


class ObservedHeads(Content):
    """Heads that were measured at points, as one of a `Diffusion`'s `observations`.

    Args:
        points: the places, as an array (observations, dimension).
        head: the head at each.
        error: the standard deviation of a head's error, or a list with one for each. The errors are
            independent and normal, and should include what the model leaves out.
        time: in a transient flow, the time of all the heads, or a list with that of each.
        name: a list with the name of each head's borehole, for messages and the report.
        scenario: the scenario in which they were measured. By default it is the equation itself.
        crs: the places' coordinate system, such as "EPSG:4326", if it is not the domain's.

    Attributes:
        points, head, error, time: arrays with a row for each observation. `time` may be None.
        name: a list of the names, which are empty if none were given.
        rows: the number by which a message names each observation.

    Example:
        >>> line, field = mm.MeshHierarchy.from_box([0], [1]), mm.Matern(smoothness=2, length=1)
        >>> data = {"dirichlet": {"xmin": 1, "xmax": 0}, "quantities": {"h": mm.Point([0.5])}}
        >>> seen = {"bore": mm.ObservedHeads([[0.5]], head=[0.7], error=0.02)}
        >>> model = mm.Diffusion(line, field, observations=seen, **data)
        >>> round(mm.mlmc(model, rmse=0.005)["h"].mean, 1)
        0.7
    """

    def __init__(
        self,
        points: ArrayLike,
        *,
        head: ArrayLike,
        error: ArrayLike,
        time: ArrayLike | None = None,
        name: Sequence[str] | None = None,
        scenario: str | None = None,
        crs: str | None = None,
    ) -> None:
        self.points = numbers_in("points", points)
        if self.points.ndim != 2 or not self.points.size or self.points.shape[1] > 3:
            raise InputError("points must be one or more rows of 1, 2 or 3 coordinates")
        if not isinstance(scenario, str | None):
            raise InputError(f"a scenario is a name in quotes, not {scenario!r}")
        self.scenario, self.crs = scenario, crs_text(crs)
        self.rows = vars(self).get("rows", np.arange(1, len(self.points) + 1))
        self.head, self.error = self._column("head", head), self._column("error", error)
        self.time = None if time is None else self._column("time", time)
        self.name = [""] * len(self.points) if name is None else [*map(str, sequence("name", name))]
        if len(self.name) != len(self.points):
            raise InputError(f"name must have {len(self.points)} entries, one for each point")
        if np.ndim(head) == 0 and len(self.points) > 1:
            raise InputError(f"head must have {len(self.points)} entries, one for each point")
        for i, row in enumerate(self.rows):
            with about(f"row {row}"):
                vector("the place", self.points[i])
                number("the head", self.head[i])
                number("the error", self.error[i], above=0)
                number("the time", 0 if self.time is None else self.time[i], least=0)
        self.points.flags.writeable = False
        given = self.points, self.head, self.error, self.time
        super().__init__(cache.digest(*given, self.scenario, self.crs))

    def _column(self, name: str, given: ArrayLike) -> Floats:
        if (values := numbers_in(name, given)).shape not in [(), self.points.shape[:1]]:
            raise InputError(f"{name} must have {len(self.points)} entries, one for each point")
        return np.broadcast_to(values, len(self.points))

    @classmethod
    def from_file(
        cls,
        file: str | os.PathLike[str],
        *,
        head: str,
        error: float | str,
        x: str | None = None,
        y: str | None = None,
        z: str | None = None,
        time: float | str | None = None,
        name: str | None = None,
        scenario: str | None = None,
        scale: float = 1.0,
        crs: str | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
    ) -> "ObservedHeads":
        """Read a table, which is delimited text in any encoding or an .xlsx workbook.

        Args:
            head, x, y, z: the names of the columns of the heads, and of the domain's coordinates.
            error, time: each is a number, or the name of a column.
            name: the name of the column of the boreholes' names, if there is one.
            scenario, crs: as for the class.
            scale, sheet, decimal: as for `Measurements.from_file`.
        """
        from matern_mlmc.support.tables import read_places

        if not isinstance(head, str):
            raise InputError(f"head must be a column's name in quotes, not {head!r}")
        given = {"head": head, "error": error} | ({} if time is None else {"time": time})
        points, values, rows = read_places(file, (x, y, z), given, scale, sheet, decimal, name)
        made = cls.__new__(cls)
        made.rows = rows
        with about(Path(file).name):
            cls.__init__(made, points, scenario=scenario, crs=crs, **values)
        return made

    def __len__(self) -> int:
        return len(self.points)


@dataclass(frozen=True)
class Observed:
    """A measured value of one of a `Diffusion`'s quantities, as one of its `observations`.

    Args:
        of: the quantity's name.
        value: what was measured. A quantity with a list of times has a list with a value for each.
        error: the standard deviation of the measurement's normal error, or likewise a list.

    Example:
        >>> line, field = mm.MeshHierarchy.from_box([0], [1]), mm.Matern(smoothness=2, length=1)
        >>> data = {"dirichlet": {"xmin": 1, "xmax": 0}, "quantities": {"q": mm.Flux("xmax")}}
        >>> seen = {"weir": mm.Observed("q", value=2, error=0.05)}
        >>> model = mm.Diffusion(line, field, observations=seen, **data)
        >>> round(mm.mlmc(model, rmse=0.01)["q"].mean, 1)
        2.0
    """

    of: str
    value: float | Sequence[float]
    error: float | Sequence[float]

    def __post_init__(self) -> None:
        if not isinstance(self.of, str):
            raise InputError(f"of must be a quantity's name in quotes, not {self.of!r}")
        for name, above in [("value", -np.inf), ("error", 0.0)]:
            check = number if isinstance(given := getattr(self, name), Real | str) else vector
            object.__setattr__(self, name, check(name, given, above=above))
