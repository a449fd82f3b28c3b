"""The solution's mean and standard deviation over the domain, or a chance of capture."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.results.zone import Zone, write_outlines
from matern_mlmc.support.arrays import Floats, Ints
from matern_mlmc.support.paraview import write_vtu
from matern_mlmc.support.text import printable


@dataclass(frozen=True, eq=False)
class Maps:
    """The mean and the standard deviation of u at each point of a mesh, from `solution_maps`.

    Attributes:
        points: the mesh's points in your coordinates, with a column for each dimension. A section
            or column that does not lie along the first axes has all three, so that z is always the
            third.
        cells: the numbers of the points of each interval, triangle or tetrahedron.
        mean, std: the mean and the standard deviation of u at each point.
        standard_error: the sampling error of `mean` at each point. That of `std` is of like size.
        bias: the error of `mean` that comes from the mesh, as a root mean square over the domain.
        warnings: reasons to doubt the maps.
        offset: the coordinates that `points` omits, such as the z of a plan that is not at zero.
        crs: the coordinate system of x and y, if the domain has one.
        others: a dict by name of further values at each point. A field with measurements has its
            `field_mean` and `field_std` there, which are those of Z by kriging.
        of: what is mapped: u, the name of a quantity, "capture", or Z.
        zone: for a `capture_map`, its `wells` and `time`, the `site`'s plan, and sampled
            `paths`.

    Example:
        >>> line = mm.MeshHierarchy.from_box([0], [1])
        >>> data = {"dirichlet": {"xmin": 1, "xmax": 0}, "quantities": {"q": mm.Flux("xmax")}}
        >>> model = mm.Diffusion(line, mm.Matern(smoothness=1.5, length=1), **data)
        >>> maps = mm.solution_maps(model, 0.1)
        >>> inlet = maps.points[:, 0].argmin()
        >>> float(maps.mean[inlet]), float(maps.std[inlet])
        (1.0, 0.0)
    """

    points: Floats
    cells: Ints
    mean: Floats
    std: Floats
    standard_error: Floats
    bias: float
    warnings: tuple[str, ...] = ()
    offset: tuple[float, ...] = ()
    crs: str | None = None
    others: Mapping[str, Floats] = field(default_factory=dict)
    of: str = "u"
    zone: Zone | None = None

    def __post_init__(self) -> None:
        shapes = {each.shape for each in self._values.values()}
        if not (
            self.points.ndim == self.cells.ndim == 2
            and 1 <= self.cells.shape[1] - 1 <= self.points.shape[1] <= 3 - len(self.offset)
            and shapes == {self.points.shape[:1]}
            and 0 <= self.cells.min() <= self.cells.max() < len(self.points)
        ):
            raise InputError("the maps are damaged: their values, points and cells do not match")

    @property
    def _values(self) -> dict[str, Floats]:
        return {
            "mean": self.mean,
            "std": self.std,
            "standard_error": self.standard_error,
            **self.others,
        }

    def save(self, path: str | os.PathLike[str], *, pixel_size: float | None = None) -> None:
        """Write the maps as a `.vtu` file for ParaView, or as a `.tif` file for a GIS.

        The GeoTIFF has a named band for each map, in the domain's coordinate system. Of a domain in
        3D it shows the top. By default it has about 500 pixels across. A `capture_map` may also be
        saved as a `.geojson` file, of the outlines within which the chance is 5%, 50% and 95%.
        """
        if os.fspath(path).lower().endswith(".geojson"):
            if self.zone is None:
                raise InputError("only a capture map has outlines to save as GeoJSON")
            return write_outlines(path, self.zone, self.points, self.cells, self.mean, self.crs)
        values = self._values
        if os.fspath(path).lower().endswith((".tif", ".tiff")):
            from matern_mlmc.results.geotiff import write_geotiff

            return write_geotiff(path, self.points, self.cells, values, self.crs, pixel_size)
        points = np.hstack([self.points, np.tile(self.offset, (len(self.points), 1))])
        write_vtu(path, np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), self.cells, values, {})

    def __str__(self) -> str:
        return "\n".join(map_notes(self, {}))


def map_notes(maps: Maps, units: Mapping[str, str]) -> list[str]:
    """Return the sentences that a printed result shows of a map's errors and warnings."""
    error, bias = f"{maps.standard_error.max():.2g}", f"{maps.bias:.2g}"
    if maps.zone:
        text = maps.zone.summary(maps.points, maps.cells, maps.mean, units)
        text += f" The chance has a standard error of at most {error}, and a bias of about {bias}."
    else:
        text = (
            f"Maps of {maps.of} on {len(maps.cells):,} cells. The mean's standard error is at most "
            f"{error}, and its bias about {bias} on average."
        )
    return [*map(printable, [text, *(f"Warning: {warning}" for warning in maps.warnings)])]
