"""Values of Z that were measured at points."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from matern_mlmc.errors import InputError, about, number
from matern_mlmc.gis.coordinates import crs_text
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats, numbers_in
from matern_mlmc.support.signature import Content

MAX_MEASUREMENTS = 12_000  # their covariance matrix then takes 1.2 GB
_LARGEST = 200.0  # of Z


class Measurements(Content):
    """Measured conductivities or transmissivities, which a `Matern` field then honours.

    Args:
        points: the places, as an array (measurements, dimension).
        conductivity: the value of exp(Z) at each.
        log_conductivity: in place of that, the value of Z, which is the natural logarithm.
        error: the standard deviation of a measurement's error in Z, or a list with one for each. It
            is about the relative error of the conductivity. The default is 0.
        crs: the places' coordinate system, such as "EPSG:4326", if it is not the domain's.

    Attributes:
        points, log_conductivity, error: arrays with a row for each measurement.

    Example:
        >>> wells = mm.Measurements([[0.25], [0.75]], conductivity=[2.0, 30.0])
        >>> field = mm.Matern(smoothness=1, length=0.5, mean=2, measurements=wells)
        >>> sampler = mm.FieldSampler(mm.MeshHierarchy.from_box([0], [1]), field)
        >>> z, x = next(sampler.samples(1)).x.array, sampler.space().tabulate_dof_coordinates()
        >>> np.exp(z[np.isclose(x[:, 0], 0.75)]).round(2).tolist()
        [30.0]
    """

    def __init__(
        self,
        points: ArrayLike,
        *,
        conductivity: ArrayLike | None = None,
        log_conductivity: ArrayLike | None = None,
        error: ArrayLike = 0.0,
        crs: str | None = None,
    ) -> None:
        self.points = numbers_in("points", points)
        if self.points.ndim != 2 or not self.points.size or self.points.shape[1] > 3:
            raise InputError("points must be one or more rows of 1, 2 or 3 coordinates")
        if (count := len(self.points)) > MAX_MEASUREMENTS:
            raise InputError(
                f"there are {count:,} measurements, and {MAX_MEASUREMENTS:,} may be used at most. "
                "Average those that lie close together"
            )
        self.crs, self._name = crs_text(crs), vars(self).get("_name", "")
        self._rows = vars(self).get("_rows", np.arange(1, count + 1))
        name, given = _one_of(conductivity, log_conductivity)
        values, self.error = numbers_in(name, given), numbers_in("error", error)
        if values.shape != (count,) or self.error.shape not in [(), (count,)]:
            raise InputError(
                f"{name}, and any list of errors, must have {count} entries, one for each point"
            )
        self.error = self.error + np.zeros(count)
        with np.errstate(all="ignore"):
            self.log_conductivity = np.log(values) if log_conductivity is None else values
        self._check(name, values)
        for array in (self.points, self.log_conductivity, self.error):
            array.flags.writeable = False
        super().__init__(cache.digest(self.points, self.log_conductivity, self.error, self.crs))

    def _check(self, name: str, values: Floats) -> None:
        is_good = np.isfinite(self.points).all(axis=1) & (np.abs(self.log_conductivity) <= _LARGEST)
        for i in np.flatnonzero(~(is_good & np.isfinite(self.error) & (self.error >= 0)))[:1]:
            with about(_row(self, i)):
                for coordinate in self.points[i]:
                    number("each coordinate", coordinate)
                number("the error", self.error[i], least=0)
                number(f"the {name}", values[i], above=0 if name == "conductivity" else -np.inf)
                number("log_conductivity", self.log_conductivity[i], least=-_LARGEST, most=_LARGEST)

    @classmethod
    def from_file(
        cls,
        file: str | os.PathLike[str],
        *,
        x: str | None = None,
        y: str | None = None,
        z: str | None = None,
        conductivity: str | None = None,
        log_conductivity: str | None = None,
        error: float | str = 0.0,
        scale: float = 1.0,
        crs: str | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
    ) -> "Measurements":
        """Read a table, which is delimited text in any encoding or an .xlsx workbook.

        Args:
            x, y, z: the names of the columns of the coordinates that the domain has.
            conductivity, log_conductivity: the name of the column of the values. Give one of them.
            error: a number, or the name of a column.
            scale: a factor on the coordinates, such as 1000 for kilometres in a domain of metres.
            crs: as for the class.
            sheet: the workbook's sheet, if several have these columns.
            decimal: "." or ",", if the table does not show which is its decimal mark.
        """
        from matern_mlmc.support.tables import read_places

        kind, column = _one_of(conductivity, log_conductivity)
        if not isinstance(column, str):
            raise InputError(f"{kind} must be a column's name in quotes, not {column!r}")
        given = {kind: column, "error": error}
        points, values, rows = read_places(file, (x, y, z), given, scale, sheet, decimal)
        made = cls.__new__(cls)
        made._rows, made._name = rows, Path(file).name
        with about(os.fspath(file)):
            cls.__init__(made, points, crs=crs, **values)
        return made

    def __len__(self) -> int:
        return len(self.points)


def label(measurements: Measurements, place: int) -> str:
    """Return the words by which a message names one measurement."""
    return _row(measurements, place) + f" of {measurements._name}" * bool(measurements._name)


def _row(measurements: Measurements, place: int) -> str:
    return f"{'row' if measurements._name else 'measurement'} {measurements._rows[place]}"


def _one_of[T](conductivity: T | None, log_conductivity: T | None) -> tuple[str, T]:
    if conductivity is not None and log_conductivity is None:
        return "conductivity", conductivity
    if log_conductivity is not None and conductivity is None:
        return "log_conductivity", log_conductivity
    raise InputError("give either conductivity or log_conductivity")
