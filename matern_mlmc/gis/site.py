"""A site's outline, holes, regions and lines, read and brought into one coordinate system."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from matern_mlmc.errors import InputError, about
from matern_mlmc.gis.coordinates import (
    is_in_degrees,
    local_system,
    name_of,
    projected,
    transformed,
)
from matern_mlmc.gis.features import LOCAL, Features, Warn, load_features, short_list
from matern_mlmc.support.extras import library

_WIDEST_IN_DEGREES = 12.0  # of longitude. A UTM zone stretches a wider outline by over 1 %
_DISTORTED = 0.01  # a map whose lengths are off by this share gets a warning


class Role(enum.Enum):
    """What features are for. They are drawn in this order, and each snaps to those before."""

    OUTLINE = "outline"
    HOLE = "holes"
    REGION = "regions"
    LINE = "lines"


@dataclass(frozen=True)
class SitePart:
    """The features that have one name."""

    role: Role
    name: str
    features: Features

    @property
    def subject(self) -> str:
        return _subject(self.role, self.name)


def _subject(role: Role, name: str) -> str:
    return "the outline" if role is Role.OUTLINE else f"the {role.name.lower()} {name!r}"


def load_site(
    outline: object, named: Mapping[Role, object], crs: object, warn: Warn
) -> tuple[list[SitePart], str | None]:
    """Return the parts, the outline first, and the coordinate system that they are all in."""
    system, parts = projected(crs), [_part(Role.OUTLINE, "outline", outline, warn)]
    if len((rim := parts[0].features).shapes) > 1:
        raise InputError(
            f"the outline must be one polygon, but it has {len(rim.shapes):,}, in "
            f"{short_list(rim.labels)}. Choose one feature with where, and one part of a feature "
            "in your GIS"
        )
    for role, table in named.items():
        if not isinstance(table, Mapping) or not all(isinstance(x, str) and x for x in table):
            raise InputError(
                f'{role.value} must be a table by name, such as {{ north = "north.shp" }}, '
                f"not {table!r}"
            )
        parts += [_part(role, name, source, warn) for name, source in table.items()]
    system = system or _own_system(parts, warn)
    for place, part in enumerate(parts):
        if part.features.doubt:
            taken = f"to be in {name_of(system)}" if system else "as lengths"
            warn(f"{part.features.doubt}, so its numbers are taken {taken}.")
        with about(part.subject):
            parts[place] = SitePart(part.role, part.name, part.features.moved(system))
    if system:
        _check_scale(parts[0].features, system, warn)
    return parts, system


def _part(role: Role, name: str, source: object, warn: Warn) -> SitePart:
    with about(subject := _subject(role, name)):
        found = load_features(
            source, lambda x: warn(f"For {subject}, {x}."), polygons=role is not Role.LINE
        )
    return SitePart(role, name, found)


def _own_system(parts: list[SitePart], warn: Warn) -> str | None:
    """Return the system for a domain that was given none."""
    rim = parts[0].features
    if rim.crs and not is_in_degrees(rim.crs):
        return rim.crs
    if rim.crs:
        if (span := np.ptp(rim.vertices[:, 0])) > _WIDEST_IN_DEGREES:
            raise InputError(
                f"the outline is in degrees and spans {span:.3g} of them, too many for a UTM zone. "
                f'Give the domain a crs or, if the numbers are lengths, the file crs = "{LOCAL}"'
            )
        with about("the outline"):
            system = local_system(rim.vertices, rim.crs)
        warn(
            f"The outline is in degrees, so it is projected to {name_of(system)}. Lengths and "
            "points are in that system's metres. Give crs to choose the system."
        )
        return system
    for part in parts:
        if (known := part.features.crs) and not is_in_degrees(known):
            warn(f"The outline is taken to be in {name_of(known)}, as {part.subject} is.")
            return known
    return None


def _check_scale(rim: Features, system: str, warn: Warn) -> None:
    """Warn if lengths on the map are not those on the ground, as in the web maps' Mercator."""
    definition = library("pyproj").CRS.from_user_input(system)
    if not definition.is_projected:
        return
    with about("the outline"):
        steps = rim.vertices.mean(axis=0) + np.array([[0, 0], [1, 0], [0, 0], [0, 1]])
        degrees = transformed(steps, system, "EPSG:4326")
    ground = library("pyproj").Geod(ellps="WGS84").inv(*degrees[::2].T, *degrees[1::2].T)[2]
    scales = definition.axis_info[0].unit_conversion_factor / ground
    if abs((scale := scales[np.abs(scales - 1).argmax()]) - 1) > _DISTORTED:
        warn(
            f"At this site, lengths in {name_of(system)} are {scale:.3g} times those on the "
            "ground. Give the domain another crs, such as the site's UTM zone."
        )
