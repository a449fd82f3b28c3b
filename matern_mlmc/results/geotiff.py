"""Writes values at a mesh's points as the bands of a GeoTIFF."""

import os
from collections.abc import Iterator, Mapping

import numpy as np

from matern_mlmc.errors import InputError, number
from matern_mlmc.geometry.locating import ON_A_FACET
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.geometry.plan_view import top_faces
from matern_mlmc.gis.raster import MAX_PIXELS
from matern_mlmc.support.arrays import Floats, Ints
from matern_mlmc.support.extras import library
from matern_mlmc.support.files import replacing

_USUAL_PIXELS = 250_000  # in the box around the domain, at most, unless a size is given
_IN_HAND = 1 << 17  # pairs of a triangle and a pixel


def has_a_plan(points: Floats, cells: Ints) -> bool:
    """Return whether a mesh in the user's coordinates covers an area when seen from above."""
    return cells.shape[1] > 2 and bool(np.ptp(points[:, :2], axis=0).all())


def require_a_plan(points: Floats, cells: Ints) -> None:
    if not has_a_plan(points, cells):
        raise InputError("a GeoTIFF needs a domain in x and y, and not a section. Save a .vtu file")


def write_geotiff(
    path: str | os.PathLike[str],
    points: Floats,
    cells: Ints,
    values: Mapping[str, Floats],
    crs: str | None,
    pixel_size: float | None,
) -> None:
    """Write a band for each of the values, with its name. Of a solid, the top is shown."""
    require_a_plan(points, cells)
    plan = Mesh(points[:, :2], cells if cells.shape[1] == 3 else top_faces(Mesh(points, cells)))
    lower, upper = plan.bounds
    least = np.sqrt(np.prod(upper - lower) / _USUAL_PIXELS)
    rounded = min(
        x for x in np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least)) if x >= least
    )
    size = float(rounded) if pixel_size is None else number("pixel_size", pixel_size, above=0)
    first, last = np.floor(lower / size + 1e-9), np.ceil(upper / size - 1e-9)
    if (last - first).prod() > MAX_PIXELS:
        raise InputError(f"pixels of size {size:g} would be more than {MAX_PIXELS:,}")
    width, height = (last - first).astype(int).tolist()
    bands, table = (
        np.full((len(values), height * width), np.nan, np.float32),
        np.array([*values.values()]),
    )
    in_pixels = Mesh((plan.points / size - [first[0], last[1]]) * [1, -1] - 0.5, plan.cells)
    for holders, (columns, rows), shares in _whole_points(in_pixels):
        bands[:, rows * width + columns] = np.vecdot(table[:, plan.cells[holders]], shares)
    rasterio = library("rasterio")
    layout = {"width": width, "height": height, "count": len(values), "dtype": "float32"}
    place = {
        "crs": crs,
        "transform": rasterio.Affine(size, 0, size * first[0], 0, -size, size * last[1]),
    }
    with (
        replacing(path) as partial,
        rasterio.open(
            partial, "w", "GTiff", nodata=np.nan, compress="deflate", **layout, **place
        ) as file,
    ):
        file.write(bands.reshape(-1, height, width))
        file.descriptions = (*values,)


def _whole_points(mesh: Mesh) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Yield triangles, points with whole coordinates in them, and their barycentric coordinates."""
    corners = mesh.points[mesh.cells]
    first = np.ceil(corners.min(axis=1) - ON_A_FACET).astype(int)
    counts = np.floor(corners.max(axis=1) + ON_A_FACET).astype(int) - first + 1
    ends = np.append(0, counts.prod(axis=1).cumsum())  # of the points in each triangle's box
    for start in range(0, ends[-1], _IN_HAND):
        numbers = np.arange(start, min(start + _IN_HAND, ends[-1]))
        cells = np.searchsorted(ends, numbers, "right") - 1
        points = first[cells] + np.transpose(np.divmod(numbers - ends[cells], counts[cells, 1]))
        shares = mesh.barycentric(cells, points[:, None].astype(float))[:, 0]
        inside = shares.min(axis=1) >= -ON_A_FACET
        yield cells[inside], points[inside].T, shares[inside]
