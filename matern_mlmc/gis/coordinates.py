"""Coordinate systems, which are held as text that PROJ reads, such as "EPSG:3070"."""

import functools
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.extras import library


@functools.lru_cache(maxsize=32)
def _system(crs: str) -> Any:
    pyproj = library("pyproj")
    try:
        system = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f'{crs[:60]!r} is no coordinate system, such as "EPSG:32633"') from None
    return system.to_2d()


def crs_text(crs: object) -> str | None:
    """Return a coordinate system as text: its code if it has one, and else its definition."""
    if crs is None:
        return None
    if isinstance(crs, bool) or not isinstance(crs, str | int):
        raise InputError(f'crs must be a coordinate system, such as "EPSG:32633", not {crs!r}')
    system = _system(str(crs))
    code = system.to_authority(min_confidence=90)
    return ":".join(code) if code else system.to_wkt()


def is_in_degrees(crs: str) -> bool:
    return bool(_system(crs).is_geographic)


def name_of(crs: str) -> str:
    """Return a coordinate system's name, for messages."""
    return _system(crs).name + f" ({crs})" * (len(crs) < 20)


def projected(crs: object) -> str | None:
    """Return `crs_text` of a domain's coordinate system, whose unit must be a length."""
    if (text := crs_text(crs)) and is_in_degrees(text):
        raise InputError(
            f"{name_of(text)} is in degrees, and a domain needs lengths. Give a projected "
            "coordinate system as crs, such as the site's UTM zone"
        )
    return text


def local_system(points: Floats, crs: str) -> str:
    """Return the UTM zone of the middle of some points, which are in another system."""
    longitude, latitude = np.median(transformed(points[:, :2], crs, "EPSG:4326"), axis=0)
    if abs(latitude) > 90 or abs(longitude) > 360:
        raise InputError(f"its coordinates are no degrees, though {name_of(crs)} says so")
    return f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60}"


@functools.lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Any:
    pyproj = library("pyproj")
    try:
        return pyproj.Transformer.from_crs(_system(source), _system(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"{name_of(source)} cannot be converted to {name_of(target)}") from None


def transformed(points: Floats, source: str | None, target: str | None) -> Floats:
    """Return points (count, 2 or 3) in another system, with x east, y north, and z as it is.

    A system that is not known is taken to be the other one, unless that is in degrees.
    """
    if source is None or target is None:
        if (known := source or target) and is_in_degrees(known):
            raise InputError(
                f"it is in degrees, of {name_of(known)}, and the domain's coordinate system is not "
                "known. Give the domain a crs"
            )
        return points
    if source == target or not len(points):
        return points
    if points.shape[1] < 2:
        raise InputError("a coordinate system needs both x and y")
    moved = np.column_stack([*_transformer(source, target).transform(*points.T[:2]), points[:, 2:]])
    for place in np.flatnonzero(~np.isfinite(moved).all(axis=1))[:1]:
        raise InputError(
            f"the place {(*points[place].tolist(),)} of {name_of(source)} has none in "
            f"{name_of(target)}. Is that the right system, with x east and y north?"
        )
    return moved
