"""The polygons and lines that a user chooses from a file, or gives as vertices."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError, about, sequence, unknown, vector
from matern_mlmc.gis.coordinates import crs_text, is_in_degrees, name_of, transformed
from matern_mlmc.gis.vector_files import GEOJSON, StoredLayer, read_layer
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.extras import library

type Warn = Callable[[str], None]

LOCAL = "local"  # as a crs: the numbers are the domain's own, whatever they look like
_KEYS = "file", "vertices", "where", "layer", "crs"
_LISTED = 8  # values or features that a message lists
# Typed vertices look like degrees if they span less than this, and lie several spans from zero.
_SITE_IN_DEGREES, _SPANS_FROM_ZERO = 2.0, 5.0


@dataclass(frozen=True)
class Features:
    """Valid polygons and lines in x and y.

    Attributes:
        shapes: Shapely's polygons and line strings.
        labels: what messages call each shape.
        crs: their coordinate system, if it is known.
        doubt: why it is not known, for a file that should have said.
    """

    shapes: list[Any]
    labels: list[str]
    crs: str | None
    doubt: str = ""

    @property
    def vertices(self) -> Floats:
        return library("shapely").get_coordinates(self.shapes)

    def moved(self, crs: str | None) -> "Features":
        """Return the same features in another coordinate system."""
        shapes = library("shapely").transform(self.shapes, lambda x: transformed(x, self.crs, crs))
        return replace(self, shapes=[*shapes], crs=crs)


def place_text(point: Floats) -> str:
    return f"({point[0]:.10g}, {point[1]:.10g})"


def short_list(items: list[str]) -> str:
    distinct = [*dict.fromkeys(items)]
    more = len(distinct) - _LISTED
    return ", ".join(distinct[:_LISTED]) + f" and {more:,} more" * (more > 0)


def load_features(source: object, warn: Warn, *, polygons: bool) -> Features:
    """Return the features of a file's name, a list of vertices, or a table that has either.

    Args:
        polygons: whether only polygons will do. Otherwise lines will too.
    """
    is_file = isinstance(source, str | os.PathLike)
    table = source if isinstance(source, Mapping) else {"file" if is_file else "vertices": source}
    for key in table:
        if key not in _KEYS:
            raise unknown("key", key, _KEYS)
    if ("file" in table) == ("vertices" in table):
        raise InputError("give exactly one of file and vertices")
    is_local = table.get("crs") == LOCAL
    crs = None if is_local else crs_text(table.get("crs"))
    if "vertices" in table:
        for key in sorted(table.keys() & {"where", "layer"}):
            raise InputError(f"{key} applies only to a file")
        found = Features([_typed(table["vertices"], polygons)], ["the list of vertices"], crs)
        if not (crs or is_local) and _is_site_in_degrees(found.vertices):
            raise _maybe_degrees("vertices = [...]")
        return _checked(found, polygons)
    if not isinstance(table["file"], str | os.PathLike):
        raise InputError(f"file must be a file's name in quotes, not {table['file']!r}")
    path = Path(table["file"])
    with about(str(path)):
        layer = read_layer(path, table.get("layer"))
        found = _chosen(layer, table.get("where", {}), lambda x: warn(f"in {path.name}, {x}"))
        if crs or is_local:
            if layer.crs not in (None, crs):
                warn(f"{path.name} says it is in {name_of(layer.crs)}, but crs overrides that")
            found = replace(found, crs=crs)
        elif not layer.crs:
            found = _without_system(found, path)
        return _checked(found, polygons)


def _typed(vertices: object, is_polygon: bool) -> Any:
    rows = [vector("a vertex", each) for each in sequence("the vertices", vertices)]
    for row in rows:
        if len(row) != 2:
            raise InputError(f"each vertex must be [x, y], not {[*row]}")
    if len({*rows}) < (least := 2 + is_polygon):
        raise InputError(f"it needs at least {least} different vertices")
    return library("shapely").Polygon(rows) if is_polygon else library("shapely").LineString(rows)


def _may_be_degrees(points: Floats) -> bool:
    return bool((np.abs(points) <= [360, 90]).all())


def _is_site_in_degrees(points: Floats) -> bool:
    span = np.ptp(points, axis=0).max()
    is_far = np.abs(points).min(axis=0).max() > max(_SPANS_FROM_ZERO * span, _SITE_IN_DEGREES)
    return bool(_may_be_degrees(points) and span < _SITE_IN_DEGREES and is_far)


def _maybe_degrees(source: str) -> InputError:
    return InputError(
        "it has no coordinate system, and its numbers may be degrees. If they are, write "
        f'{{ {source}, crs = "EPSG:4326" }}. If they are lengths, write crs = "{LOCAL}" there'
    )


def _without_system(found: Features, path: Path) -> Features:
    suffix = path.suffix.lower()
    if not _may_be_degrees(found.vertices):
        reasons = {".shp": "has no .prj file", ".gpkg": "names no coordinate system"}
        reason = reasons.get(suffix, "is not in degrees, and names no coordinate system")
        return replace(found, doubt=f"{path.name} {reason}")
    if suffix in GEOJSON:
        return replace(found, crs="EPSG:4326")
    raise _maybe_degrees(f'file = "{path.name}"')


def _chosen(layer: StoredLayer, where: object, warn: Warn) -> Features:
    """Return the single parts of the features whose attributes have the wanted values."""
    if not isinstance(where, Mapping):
        raise InputError(f'where must be a table, such as {{ NAME = "Elbe" }}, not {where!r}')
    rows = [*range(len(layer.geometries))]
    for name, wanted in where.items():
        if name not in layer.attributes:
            raise unknown("attribute", name, layer.attributes)
        column, values = layer.attributes[name], wanted
        values = values if isinstance(values, list | tuple) else [values]
        for value in values:
            if not any(column[row] == value for row in rows):
                present = short_list([repr(column[row]) for row in rows])
                raise InputError(f"no feature has {name} = {value!r}. The values are {present}")
        rows = [row for row in rows if column[row] in values]
    naming = [*where, *(name for name in layer.attributes if "name" in name.lower())][:1]
    shapes, labels, empty = [], [], []
    for row in rows:
        label = f"feature {row + 1}"
        label += "".join(f" ({name} = {layer.attributes[name][row]!r})" for name in naming)
        parts = [*_single_parts(layer.geometries[row])]
        shapes += parts
        labels += [label] * len(parts)
        empty += [label] * (not parts)
    if not shapes:
        raise InputError(f"{short_list(empty)} has an empty geometry" if empty else "it is empty")
    if empty:
        warn(f"what has an empty geometry is left out: {short_list(empty)}")
    if solid := [label for label, shape in zip(labels, shapes, strict=True) if shape.has_z]:
        warn(f"only x and y are used of what is in 3D: {short_list(solid)}")
    return Features([*library("shapely").force_2d(shapes)], labels, layer.crs)


def _single_parts(geometry: Any) -> Iterator[Any]:
    if hasattr(geometry, "geoms"):
        for part in geometry.geoms:
            yield from _single_parts(part)
    elif geometry is not None and not geometry.is_empty:
        yield geometry


def _checked(found: Features, polygons: bool) -> Features:
    shapely = library("shapely")
    for shape, label in zip(found.shapes, found.labels, strict=True):
        kind = {"Point": "point", "Polygon": "polygon"}.get(shape.geom_type, "line")
        if kind == "point" or (polygons and kind == "line"):
            raise InputError(
                f"{label} is a {kind} at {place_text(shape.coords[0])}, but "
                f"{'polygons' if polygons else 'lines or polygons'} are needed"
            )
        if not shape.is_valid:
            reason = shapely.is_valid_reason(shape).replace("Ring Self", "Self")
            reason = reason.replace("Self-intersection", "it crosses or touches itself")
            reason = re.sub(r"\[(\S+) (\S+)\]", r" at (\1, \2)", reason)
            raise InputError(f"{label} is no valid {kind}: {reason}")
    if found.crs and is_in_degrees(found.crs) and not _may_be_degrees(found.vertices):
        raise InputError(
            f"its coordinates, such as {place_text(found.vertices[0])}, are no longitudes and "
            f"latitudes, though {name_of(found.crs)} says so. Give the right crs in its table"
        )
    return found
