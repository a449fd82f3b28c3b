"""A raster from a GeoTIFF or an ASCII grid, as a function of position."""

import codecs
import contextlib
import functools
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError, about
from matern_mlmc.gis.coordinates import crs_text, transformed
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats, Mask
from matern_mlmc.support.decoding import decode
from matern_mlmc.support.extras import library
from matern_mlmc.support.signature import Content

# Only these two drivers may open a file, since others follow links to further files and addresses.
DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".asc": "AAIGrid"}
MAX_PIXELS = 25_000_000  # each takes 28 bytes
_WIDE = np.longdouble  # since a pixel of clay is a difference of sums over all the gravel
# Files often mark missing data with these, or with a huge number, without declaring it.
_MISSING, _HUGE = [-9999, -32768], 1e29
_FURTHEST = 3.0  # windows, within which a place must have some data


class Raster(Content):
    """The first and only band of a file. Between the pixels' centres it is bilinear.

    Attributes:
        name: the file's name, for messages.
        crs: its coordinate system, if it has one.
    """

    def __init__(self, path: Path) -> None:
        self.name = path.name
        with about(f"the raster {path}"):
            self._values, self._affine, self.crs = _read(path)
        super().__init__(cache.digest(self._values, self._affine, self.crs))

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_sums"}

    @functools.cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray]:
        """The sums of the values, and of their number, over each rectangle from the corner."""
        is_known = np.isfinite(self._values)
        sums = np.pad(np.where(is_known, self._values, 0).astype(_WIDE), [(1, 0), (1, 0)])
        counts = np.pad(is_known, [(1, 0), (1, 0)]).astype(np.int32)
        for table in (sums, counts):
            np.cumsum(np.cumsum(table, 0, out=table), 1, out=table)
        return sums, counts

    def in_pixels(self, points: Floats, crs: str | None) -> Floats:
        """Return the row and the column of points (count, 2), as real numbers from the corner."""
        with about(f"the raster {self.name}"):
            own = transformed(points, crs, self.crs)
        return np.linalg.solve(self._affine[:, :2], (own - self._affine[:, 2]).T).T[:, ::-1]

    def at(
        self, points: Floats, crs: str | None, sizes: Floats | float = 0.0, share: float = 1.0
    ) -> Floats:
        """Return the means over squares about the points, or NaN far from any data.

        A square's side is this `share` of its size, and one pixel at least. The mean over one pixel
        is the bilinear interpolation.
        """
        if not len(points):
            return np.empty(0)
        places, step = self.in_pixels(points, crs), max(float(np.max(sizes)), 1e-3)
        beside = self.in_pixels(points[0] + step * np.eye(2), crs) - places[0]
        pixels = np.reshape(sizes, (-1, 1)) * np.linalg.norm(beside, axis=0) / step + 0 * places
        # Whole pixels leave a plane as it is.
        narrow, whole = (np.maximum(x * pixels, 1).round() for x in (share, 1))
        values = self._means(places, narrow)
        lacking = np.isnan(values)  # as on an outline to which the raster was cut
        values[lacking] = self._means(places[lacking], _FURTHEST * whole[lacking])
        return values

    def _means(self, places: Floats, widths: Floats) -> Floats:
        """A window stays centred at the raster's edge, so that a slope leaves its mean right."""
        shape = np.array(self._values.shape)
        halves = np.where(widths > 1, np.floor(2 * np.minimum(places, shape - places)) / 2, np.inf)
        halves = np.where(halves >= 0, np.clip(halves, 0.5, widths / 2), widths / 2)
        rows, columns = np.clip([places - halves, places + halves], 0, shape).transpose(2, 0, 1)
        total, count = (
            sum((-1) ** (i + j) * _between(table, rows[i], columns[j]) for i, j in np.ndindex(2, 2))
            for table in self._sums
        )
        means = np.divide(total, count, out=np.full(len(places), np.nan), where=count > 1e-3)
        return means.clip(*self._range)

    @functools.cached_property
    def _range(self) -> tuple[float, float]:
        return float(np.nanmin(self._values)), float(np.nanmax(self._values))

    def gaps(self, bounds: Floats, crs: str | None, most: int) -> Floats:
        """Return the centres of up to `most` pixels that have no data, in or near a box."""
        corners = np.array([[x, y] for x in bounds[:, 0] for y in bounds[:, 1]])
        places = self.in_pixels(corners, crs)
        first, last = (np.maximum(f(places, axis=0), 0).astype(int) for f in (np.min, np.max))
        lacking: Mask = np.isnan(self._values[first[0] : last[0] + 1, first[1] : last[1] + 1])
        found = np.argwhere(lacking)[:: lacking.sum() // most + 1] + first + 0.5
        return transformed(
            found[:, ::-1] @ self._affine[:, :2].T + self._affine[:, 2], self.crs, crs
        )

    def covers(self) -> str:
        """Return the raster's extent in words."""
        rows, columns = self._values.shape
        corners = np.array([[0, 0, 1], [columns, 0, 1], [0, rows, 1], [columns, rows, 1]])
        (left, bottom), (right, top) = np.sort(corners @ self._affine.T, axis=0)[[0, -1]]
        return f"x from {left:.10g} to {right:.10g} and y from {bottom:.10g} to {top:.10g}"


def _between(table: np.ndarray, rows: Floats, columns: Floats) -> Floats:
    """Interpolate a table of sums bilinearly, which integrates the pixels exactly."""
    i = np.minimum(rows.astype(int), table.shape[0] - 2)
    j = np.minimum(columns.astype(int), table.shape[1] - 2)
    down, across = rows - i, columns - j
    upper, lower = (table[k, j] + across * (table[k, j + 1] - table[k, j]) for k in (i, i + 1))
    return upper + down * (lower - upper)


@contextlib.contextmanager
def _without_mark(path: Path) -> Iterator[Path]:
    """Yield a file, or a copy of an ASCII grid whose byte-order mark GDAL would not understand."""
    with path.open("rb") as file:
        is_marked = file.read(3).startswith((codecs.BOM_UTF8, codecs.BOM_LE, codecs.BOM_BE))
    if not is_marked:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.name)).write_text(decode(path.read_bytes()), encoding="utf-8")
        if (system := path.with_suffix(".prj")).is_file():
            shutil.copy(system, folder)
        yield copy


def _read(path: Path) -> tuple[Floats, Floats, str | None]:
    """Return the values, the map (2, 3) from a column and a row to x and y, and the system."""
    if path.suffix.lower() not in DRIVERS:
        raise InputError(f"its name must end in one of {', '.join(DRIVERS)}")
    if "\0" in str(path) or not path.is_file():
        raise InputError("the file does not exist")
    rasterio, driver = library("rasterio"), DRIVERS[path.suffix.lower()]
    options = {"DATATYPE": "Float64"} if driver == "AAIGrid" else {}
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            _without_mark(path.resolve()) as plain,
            rasterio.open(plain, driver=driver, **options) as file,
        ):
            if file.count != 1:
                raise InputError(f"it has {file.count} bands. Save the one that is meant by itself")
            if file.width * file.height > MAX_PIXELS:
                raise InputError(
                    f"it has {file.width * file.height:,} pixels, and may have {MAX_PIXELS:,} at "
                    "most. Cut it to the site, or resample it"
                )
            if file.transform.is_identity or file.transform.is_degenerate:
                raise InputError("it does not say where it lies")
            raw, affine = file.read(1, masked=True), np.reshape(file.transform[:6], (2, 3))
            scale, offset, crs = file.scales[0], file.offsets[0], file.crs and file.crs.to_wkt()
    except (rasterio.errors.RasterioError, OSError) as error:
        kind = "a GeoTIFF" if driver == "GTiff" else "an ASCII grid"
        raise InputError(f"it cannot be read as {kind}: {error.__cause__ or error}") from None
    values = raw.astype(float).filled(np.nan)
    values[np.isin(values, _MISSING) | ~(np.abs(values) < _HUGE)] = np.nan
    if np.isnan(values).all():
        raise InputError("it has no data")
    return values * scale + offset, affine, crs_text(crs or None)
