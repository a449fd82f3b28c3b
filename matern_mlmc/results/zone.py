"""A capture zone: what goes with its map, and its outlines as GeoJSON."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.gis.coordinates import transformed
from matern_mlmc.results.site_plan import SitePlan
from matern_mlmc.support.arrays import Floats, Ints
from matern_mlmc.support.extras import library
from matern_mlmc.support.files import replacing
from matern_mlmc.support.text import readable

CHANCES = 0.05, 0.5, 0.95


@dataclass(frozen=True, eq=False)
class Zone:
    """What a capture map is of.

    Attributes:
        time: that within which the water must arrive, or None for no limit.
        paths: some sampled paths that end in the wells, each of which takes that time.
        plumes: some sampled paths from the starts of the model's travel times.
    """

    wells: tuple[str, ...]
    time: float | None
    site: SitePlan
    paths: tuple[Floats, ...]
    plumes: tuple[Floats, ...]

    def __post_init__(self) -> None:
        if any(x.shape[1:] != (2,) for x in [*self.paths, *self.plumes]):
            raise InputError("the capture zone is damaged: its lines are not rows of two numbers")

    def title(self, units: Mapping[str, str]) -> str:
        if self.time is None:
            return " or ".join(self.wells)
        time = (
            f"{self.time:,.6g} {units['time']}"
            if "time" in units
            else f"a time of {self.time:,.6g}"
        )
        return f"{' or '.join(self.wells)} within {time}"

    def flat(self, points: Floats) -> Floats:
        """Return a map's points with the site's two axes alone."""
        return points[:, ["xyz".index(axis) for axis in self.site.axes]]

    def summary(
        self, points: Floats, cells: Ints, chances: Floats, units: Mapping[str, str]
    ) -> str:
        areas, unit = (
            Mesh(self.flat(points), cells).volumes,
            f" {units['length']}²" if "length" in units else "",
        )
        own = for_outlines(cells, chances)[cells].mean(axis=1)
        low, middle, high = (readable(areas[own >= x].sum()) + unit for x in CHANCES)
        return (
            f"The chance of reaching {self.title(units)} is at least 5% on an area of {low}, 50% "
            f"on {middle}, and 95% on {high}."
        )


def for_outlines(cells: Ints, chances: Floats) -> Floats:
    """Return each point's mean with its neighbours, so that noise does not fray the outlines."""
    sums = np.bincount(cells.ravel(), chances[cells].mean(axis=1).repeat(3), len(chances))
    return sums / np.bincount(cells.ravel(), minlength=len(chances)).clip(1)


def write_outlines(
    path: str | os.PathLike[str],
    zone: Zone,
    points: Floats,
    cells: Ints,
    chances: Floats,
    crs: str | None,
) -> None:
    """Write a feature for each of the `CHANCES`, in degrees if the coordinate system is known."""
    shapely, features = library("shapely"), []
    domain = _area_within(shapely, zone.site.outline)
    chances = for_outlines(cells, chances)
    for chance in CHANCES:
        area = _area_above(shapely, zone.flat(points), cells, chances, chance).intersection(domain)
        parts = [x for x in shapely.get_parts(area) if x.geom_type == "Polygon" and x.area]
        shape = shapely.MultiPolygon(parts)
        if crs and zone.site.axes == "xy":
            shape = shapely.transform(shape, lambda x: transformed(x, crs, "EPSG:4326"))
        geometry = shapely.orient_polygons(shape).__geo_interface__ if parts else None
        about = {
            "chance": chance,
            "well": ", ".join(zone.wells),
            "time": zone.time,
            "area": area.area,
        }
        features.append({"type": "Feature", "properties": about, "geometry": geometry})
    with replacing(path) as partial:
        text = json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False)
        partial.write_text(text + "\n", encoding="utf-8")


def _area_within(shapely: Any, rings: Any) -> Any:
    """Return the area that lies within an odd number of the rings."""
    area = shapely.Polygon()
    for ring in (x for x in rings if len(x) > 3):
        area = area.symmetric_difference(shapely.Polygon(ring).buffer(0))
    return area


def _area_above(shapely: Any, points: Floats, cells: Ints, values: Floats, least: float) -> Any:
    from matplotlib.figure import Figure
    from matplotlib.tri import Triangulation

    filled = (
        Figure()
        .subplots()
        .tricontourf(Triangulation(points[:, 0], points[:, 1], cells), values, [least, 2])
    )
    return _area_within(shapely, [ring for path in filled.get_paths() for ring in _rings(path)])


def _rings(path: Any) -> list[Floats]:
    starts: Any = np.flatnonzero(path.codes == path.MOVETO) if len(path.vertices) else []
    return np.split(path.vertices, starts[1:])
