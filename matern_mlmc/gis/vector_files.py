"""The features of a shapefile, a GeoJSON file or a GeoPackage, as they are stored."""

import json
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matern_mlmc.errors import InputError, unknown
from matern_mlmc.gis.coordinates import crs_text
from matern_mlmc.support.extras import library

GEOJSON = ".geojson", ".json"
MAX_FILE_FEATURES = 500_000  # all of a layer's features are read before some are chosen
MAX_FILE_BYTES = 500_000_000
# Each driver, and how its files begin. No driver that follows links takes such a file.
_DRIVERS = {".shp": ("ESRI Shapefile", b"\0\0\x27\x0a"), ".gpkg": ("GPKG", b"SQLite format 3\0")}
_SIDECARS = ".shx", ".dbf", ".prj", ".cpg"


@dataclass(frozen=True)
class StoredLayer:
    """Shapely's geometries, with None for a missing one, and each attribute's values by name."""

    geometries: list[Any]
    attributes: dict[str, list[Any]]
    crs: str | None


def read_layer(path: Path, layer: object = None) -> StoredLayer:
    """Read a local file. `layer` names one of a GeoPackage's layers."""
    suffix = path.suffix.lower()
    if suffix not in (*_DRIVERS, *GEOJSON):
        raise InputError(f"its name must end in one of {', '.join([*_DRIVERS, *GEOJSON])}")
    if layer is not None and suffix != ".gpkg":
        raise InputError("only a GeoPackage has layers to choose from")
    try:
        if "\0" in str(path) or not path.is_file():
            raise InputError("the file does not exist")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"it is larger than {MAX_FILE_BYTES // 10**6} MB. Cut it to the site")
        return _read_geojson(path) if suffix in GEOJSON else _read_binary(path, layer)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None


def _read_geojson(path: Path) -> StoredLayer:
    """Parse the file here, since GDAL reports degrees for any file that names no system."""
    shapely = library("shapely")
    try:
        document = json.loads(path.read_bytes())
        features = {"FeatureCollection": document.get("features"), "Feature": [document]}.get(
            document["type"], [{"geometry": document}]
        )
        shapes = [each.get("geometry") for each in features]
        rows = [dict(each.get("properties") or {}) for each in features]
        system = document.get("crs") and document["crs"]["properties"].get("name", "a link")
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"it is not GeoJSON ({type(error).__name__}: {error})") from None
    geometries = []
    for count, shape in enumerate(shapes, start=1):
        try:
            geometries.append(shapely.from_geojson(json.dumps(_closed(shape))) if shape else None)
        except shapely.errors.ShapelyError as error:
            raise InputError(f"feature {count} has no valid geometry ({error})") from None
    names = dict.fromkeys(name for row in rows for name in row)
    attributes = {name: [row.get(name) for row in rows] for name in names}
    return StoredLayer(geometries, attributes, crs_text(system or None))


def _closed(shape: Any) -> Any:
    """Return a geometry in which each ring ends where it starts, as many files omit to say."""
    depth = (
        {"Polygon": 1, "MultiPolygon": 2}.get(str(shape.get("type")))
        if isinstance(shape, dict)
        else None
    )

    def close(part: Any, depth: int) -> Any:
        if not isinstance(part, list) or not part:
            return part
        return (
            [close(x, depth - 1) for x in part]
            if depth
            else part + part[:1] * (part[0] != part[-1])
        )

    return shape | {"coordinates": close(shape.get("coordinates"), depth)} if depth else shape


def _read_binary(path: Path, layer: object) -> StoredLayer:
    pyogrio, shapely, suffix = library("pyogrio"), library("shapely"), path.suffix.lower()
    driver, start = _DRIVERS[suffix]
    with path.open("rb") as file:
        header = file.read(100)
    if not header.startswith(start) or (suffix == ".gpkg" and header[68:70] != b"GP"):
        raise InputError(f"it is no {'shapefile' if suffix == '.shp' else 'GeoPackage'}")
    parts = {suffix: path}
    for ending in _SIDECARS if suffix == ".shp" else ():
        spellings = path.with_suffix(ending), path.with_suffix(ending.upper())
        if found := next(filter(Path.is_file, spellings), None):
            parts[ending] = found
    if suffix == ".shp" and ".shx" not in parts:
        raise InputError(f"its index {path.stem}.shx is missing. Copy all of a shapefile's files")
    # GDAL sees only a name of ours, so it cannot take the user's for an archive or an address.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for ending, part in parts.items():
            Path(folder, f"features{ending}").symlink_to(part.resolve())
        link = f"{folder}/features{suffix}"
        try:
            place = _layer_number(pyogrio.list_layers(link).tolist(), layer)
            facts = pyogrio.read_info(link, layer=place, force_feature_count=True)
            if facts["driver"] != driver:
                raise InputError(f"it is not in the format {driver}")
            if facts["features"] > MAX_FILE_FEATURES:
                raise InputError(f"it has over {MAX_FILE_FEATURES:,} features. Cut it to the site")
            meta, _, shapes, columns = pyogrio.raw.read(link, layer=place, datetime_as_string=True)
            geometries = shapely.from_wkb(shapes, on_invalid="fix").tolist()
        except (RuntimeError, UnicodeError, shapely.errors.ShapelyError) as error:
            reason = str(error).replace(f"{folder}/features", path.stem)
            raise InputError(f"it cannot be read: {reason}") from None
    attributes = {name: x.tolist() for name, x in zip(meta["fields"], columns, strict=True)}
    # A GeoPackage must name a system, and has placeholders for one that is not known.
    is_known = meta["crs"] and '["Undefined ' not in meta["crs"][:40]
    return StoredLayer(geometries, attributes, crs_text(meta["crs"]) if is_known else None)


def _layer_number(layers: list[list[Any]], wanted: object) -> int:
    numbers = {name: place for place, (name, kind) in enumerate(layers) if kind}
    if wanted is None and len(numbers) == 1:
        return next(iter(numbers.values()))
    if wanted is None:
        raise InputError(f"choose one of its layers with layer: {', '.join(numbers) or 'none'}")
    if not isinstance(wanted, str) or wanted not in numbers:
        raise unknown("layer", wanted, numbers)
    return numbers[wanted]
