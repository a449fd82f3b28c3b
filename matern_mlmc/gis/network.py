"""Turns a site's polygons and lines into arcs that meet only in their ends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError, about, number
from matern_mlmc.gis.features import Warn, place_text, short_list
from matern_mlmc.gis.site import Role, SitePart
from matern_mlmc.gis.snapping import Linework, numbered, segments_of
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats, Ints, Mask
from matern_mlmc.support.extras import library

MAX_VERTICES, MAX_PATHS = 200_000, 1000  # near the outline. Each path adds cells to level 0
_SNAP = 1e-3  # the default tolerance, as a share of the square root of the outline's area
_MOST_SNAP = 0.05  # likewise
_DIGITS = 11  # coordinates are rounded to this many digits of the outline's extent
_UNNOTICED = 1e-7  # a change of this share of the extent is rounding, and gets no warning
_LEAST_SIDE = 0.01  # a side on the bounding box is named if it has this share of the extent
_NEAR_MISS = 5.0  # a line that ends within this many tolerances of another gets a warning
_OWN_NAMES = "outline", "holes"


@dataclass(frozen=True, eq=False)
class ArcNetwork:
    """A domain as arcs, each of which is a polyline (vertices, 2) measured from `origin`.

    Attributes:
        rim: the arcs that bound the domain.
        boundaries: the arcs of each named boundary.
        regions: the arcs that bound each named region.
    """

    origin: Floats
    arcs: list[Floats]
    rim: Ints
    boundaries: dict[str, Ints]
    regions: dict[str, Ints]

    @property
    def digest(self) -> str:
        groups = [*self.boundaries.values(), *self.regions.values()]
        names = [*self.boundaries], [*self.regions]
        return cache.digest(self.origin, names, self.rim, *groups, *self.arcs)

    @property
    def rim_segments(self) -> Floats:
        arcs = [self.arcs[arc] for arc in self.rim]
        return np.concatenate([np.stack([x[:-1], x[1:]], axis=1) for x in arcs])


def encloses(segments: Floats, point: Floats) -> bool:
    """Return whether closed rings hold a point, which is so if a ray crosses an odd number."""
    is_above = segments[..., 1] > point[1]
    start, end = (segments[is_above[:, 0] != is_above[:, 1]] - point).swapaxes(0, 1)
    crossings = start[:, 0] - start[:, 1] * (end - start)[:, 0] / (end - start)[:, 1]
    return bool(np.count_nonzero(crossings > 0) % 2)


def build_network(parts: Sequence[SitePart], snap: object, warn: Warn) -> ArcNetwork:
    """Clip the parts to the first, which is the outline, and snap them to it and to each other."""
    boundary_names = [x.name for x in parts if x.role in (Role.HOLE, Role.LINE)]
    for name in boundary_names:
        if name in _OWN_NAMES or boundary_names.count(name) > 1:
            raise InputError(f"there is a boundary named {name!r} already. Choose another name")
    sheet = _Sheet(parts[0].features.shapes[0], snap, warn)
    for part in sorted(parts[1:], key=lambda x: [*Role].index(x.role)):
        with about(part.subject):
            sheet.add(part)
    return sheet.network()


class _Sheet:
    """A site while it is drawn, in coordinates that are measured from near its middle."""

    def __init__(self, outline: Any, snap: object, warn: Warn) -> None:
        self._shapely, self._warn = library("shapely"), warn
        bounds, size = np.reshape(outline.bounds, (2, 2)), math.sqrt(outline.area)
        self._extent = float(np.ptp(bounds, axis=0).max())
        if not 1e-30 < size <= self._extent * 1.001 < 1e30:
            raise InputError(f"the outline is {size:.2g} across; choose a unit nearer to its size")
        digits = math.floor(math.log10(self._extent))
        self._origin = bounds.mean(axis=0).round(-digits)
        snap = _SNAP * size if snap is None else snap
        snap = number("snap", snap, least=0, most=_MOST_SNAP * size)
        self._work = Linework(0.0, 10.0 ** (digits - _DIGITS))
        self._paths = self._vertices = 0
        self._lines, self._regions = dict[str, Any](), dict[str, Any]()
        self._domain = outline = self._centred(outline)
        self._frame = outline.envelope.buffer(self._extent / 10, join_style="mitre")
        with about("the outline"):
            self._draw(outline.boundary)
            self._work.tolerance = snap
            self._set_domain(self._area([outline.boundary]))
        self._own_rim = self._domain.exterior
        self._own_holes = self._shapely.MultiLineString([*self._domain.interiors])

    def _centred(self, shapes: Any) -> Any:
        return self._shapely.transform(shapes, lambda points: points - self._origin)

    def _place(self, point: Floats) -> str:
        return place_text(self._origin + point)

    def _draw(self, lines: Any) -> Any:
        """Draw some lines, and return them as they are after snapping."""
        shapely = self._shapely
        paths = [shapely.get_coordinates(x) for x in shapely.get_parts(lines) if x.length]
        self._paths += len(paths)
        self._vertices += sum(map(len, paths))
        if self._paths > MAX_PATHS or self._vertices > MAX_VERTICES:
            raise InputError(
                f"with it the site has {self._paths:,} lines and rings of {self._vertices:,} "
                f"vertices, and it may have {MAX_PATHS:,} of {MAX_VERTICES:,}. Choose fewer "
                "features, or simplify them in your GIS"
            )
        drawn = [self._work.draw(path) for path in paths]
        return shapely.MultiLineString([path for path in drawn if len(path) > 1])

    def _area(self, rims: Sequence[Any], *, inside: bool = True) -> Any:
        """Return the part of the domain that is inside any of these drawn rims, or outside all."""
        shapely, rings = self._shapely, [segments_of(rim) for rim in rims]
        kept = []
        for face in shapely.polygonize(shapely.linestrings(self._work.segments)).geoms:
            probe = np.array(face.point_on_surface().coords[0])
            is_inside = any(encloses(each, probe) for each in rings)
            if is_inside == inside and shapely.contains_xy(self._domain, *probe):
                kept.append(face)
        return shapely.union_all(kept)

    def _set_domain(self, domain: Any) -> None:
        if domain.is_empty:
            raise InputError("it leaves nothing of the domain")
        if domain.geom_type != "Polygon":
            piece = min(domain.geoms, key=lambda x: x.area).point_on_surface()
            raise InputError(
                f"it cuts off a part of the domain at {self._place(piece.coords[0])}. Make it "
                "a region, or leave that part out of the outline"
            )
        nodes, edges = numbered(segments_of(domain.boundary))
        for node in np.flatnonzero(np.bincount(edges.ravel()) > 2)[:1]:
            raise InputError(
                f"the domain's rim touches itself at {self._place(nodes[node])}. Widen that to a "
                "neck that water can pass, or open it to a gap"
            )
        self._domain = domain
        self._shapely.prepare(domain)

    def _clip(self) -> None:
        work = self._work
        inside = self._shapely.contains_xy(self._domain, *work.segments.mean(axis=1).T)
        work.segments = work.segments[inside | work.lying_on(self._domain.boundary)]

    def add(self, part: SitePart) -> None:
        shapely, work = self._shapely, self._work
        shapes = self._centred(part.features.shapes)
        if part.role is Role.LINE:
            shapes = np.array([x.boundary if x.area else x for x in shapes], object)
        slack = max(work.tolerance, _UNNOTICED * self._extent)
        is_near = shapely.dwithin(self._domain, shapes, slack)
        if not is_near.any():
            lower, upper = np.reshape(self._domain.bounds, (2, 2))
            raise InputError(
                f"it lies wholly outside the domain, at "
                f"{self._place(shapely.get_coordinates(shapes)[0])}. The outline reaches from "
                f"{self._place(lower)} to {self._place(upper)}. Is its coordinate system right?"
            )
        before = self._domain
        near = shapely.intersection(shapes[is_near], self._frame)
        if part.role is Role.LINE:
            lines = [x for x in shapely.get_parts(near) if x.length]
            given = shapely.line_merge(shapely.MultiLineString(lines))
            self._lines[part.name] = drawn = self._draw(given)
            self._clip()
            kept = shapely.multilinestrings(
                shapely.linestrings(work.segments[work.lying_on(drawn)])
            )
        else:
            areas = [x for x in shapely.get_parts(near) if x.area]
            area = shapely.union_all(areas)
            if part.role is Role.HOLE:
                area = self._without_islands(area, part.subject)
            given = shapely.MultiPolygon([*shapely.get_parts(area)]).boundary
            kept = self._area([drawn := self._draw(given)])
        if kept.is_empty:
            raise InputError(
                f"it only touches the domain, near {self._place(shapely.get_coordinates(near)[0])}"
                f", or is smaller than snap = {work.tolerance:.3g}"
            )
        if part.role is Role.HOLE:
            self._set_domain(self._area([drawn], inside=False))
            self._lines[part.name] = drawn
        elif part.role is Role.REGION:
            self._regions[part.name] = kept.boundary
        self._clip()
        is_kept = shapely.dwithin(kept, shapes, slack)
        notes = [*self._moves(given, drawn, before)]
        if lost := [x for x, is_in in zip(part.features.labels, is_kept, strict=True) if not is_in]:
            notes.append(
                f"left out, as outside the domain or smaller than snap: {short_list(lost)}"
            )
        outside = shapely.difference(shapes[is_kept], before)
        measure = shapely.length if part.role is Role.LINE else shapely.area
        beyond = shapely.points(shapely.get_coordinates(outside))
        if not shapely.dwithin(before, beyond, slack).all():
            share = measure(outside).sum() / measure(shapes[is_kept]).sum()
            notes.append(f"clipped to the domain, which cuts off {100 * share:.3g} %")
        if notes:
            self._warn(
                f"T{part.subject[1:]} is {'; '.join(notes).replace('left', 'partly left', 1)}."
            )

    def _without_islands(self, hole: Any, subject: str) -> Any:
        """Fill a hole's own holes, since no water could reach them through the domain."""
        shapely = self._shapely
        rings = [ring for part in shapely.get_parts(hole) for ring in part.interiors]
        islands = [x for x in map(shapely.Polygon, rings) if self._domain.intersects(x)]
        if islands:
            places = short_list([self._place(x.point_on_surface().coords[0]) for x in islands])
            self._warn(f"The islands of {subject} are cut out with it. They are at {places}.")
        return shapely.union_all([hole, *islands])

    def _moves(self, given: Any, drawn: Any, domain: Any) -> list[str]:
        """Return a note of the furthest that snapping has moved a line, if it has."""
        shapely, worst = self._shapely, (_UNNOTICED * self._extent, "")
        for one, other in [(given, drawn), (drawn, given)] if drawn.length else ():
            points = shapely.points(shapely.get_coordinates(one))
            points = points[shapely.dwithin(domain, points, self._work.tolerance + worst[0])]
            tree = shapely.STRtree(shapely.linestrings(segments_of(other)))
            gaps = tree.query_nearest(points, return_distance=True, all_matches=False)[1]
            if gaps.max(initial=0) > worst[0]:
                worst = gaps.max(), self._place(points[gaps.argmax()].coords[0])
        return [f"snapped, by {worst[0]:.3g} at most, at {worst[1]}"] if worst[1] else []

    def network(self) -> ArcNetwork:
        work = self._work
        rim = work.lying_on(self._domain.boundary)
        boundaries = {name: work.lying_on(lines) for name, lines in self._lines.items()}
        for name in (name for name, mask in boundaries.items() if not mask.any()):
            raise InputError(f"the hole {name!r} lies within another hole")
        # The shore of a hole that notches the outline belongs to that hole alone.
        own = {"outline": work.lying_on(self._domain.exterior) & work.lying_on(self._own_rim)}
        own |= {"holes": work.lying_on(self._own_holes), **self._sides(rim)}
        boundaries |= {k: x for k, x in own.items() if x.any() and k not in boundaries}
        regions = {name: work.lying_on(lines) for name, lines in self._regions.items()}
        marks = np.column_stack([rim, *boundaries.values(), *regions.values()])
        arcs, marks = _chains(work.segments[marks.any(axis=1)], marks[marks.any(axis=1)])
        self._warn_of_near_misses(arcs)
        members = iter([np.flatnonzero(column) for column in marks.T])
        return ArcNetwork(
            self._origin,
            arcs,
            next(members),
            {name: next(members) for name in boundaries},
            {name: next(members) for name in regions},
        )

    def _warn_of_near_misses(self, arcs: list[Floats]) -> None:
        shapely, tolerance = self._shapely, self._work.tolerance
        nodes, ends = numbered(np.array([arc[[0, -1]] for arc in arcs]))
        owners, sides = np.nonzero(np.bincount(ends.ravel())[ends] == 1)
        tips = shapely.points(nodes[ends[owners, sides]])
        tree = shapely.STRtree([*map(shapely.LineString, arcs)])
        misses, widest = {}, 0.0
        for tip, arc in tree.query(tips, "dwithin", distance=_NEAR_MISS * tolerance).T:
            gap = tips[tip].distance(tree.geometries[arc])
            # A short stub is always near what it starts from.
            if arc != owners[tip] and gap < tree.geometries[owners[tip]].length / 2:
                misses[tip] = f"{self._place(tips[tip].coords[0])} by {gap:.3g}"
                widest = max(widest, gap)
        if misses:
            self._warn(
                f"Some lines end just short of another or of the outline, at "
                f"{short_list([*misses.values()])}. If they should join, give a snap above "
                f"{1.01 * widest:.3g}."
            )

    def _sides(self, rim: Mask) -> dict[str, Mask]:
        segments, sides = self._work.segments, {}
        lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
        bounds = np.reshape(self._domain.bounds, (2, 2))
        for axis, end in np.ndindex(2, 2):
            gaps = np.abs(segments[..., axis] - bounds[end, axis]).max(axis=1)
            on = rim & (gaps <= _UNNOTICED * self._extent)
            if lengths[on].sum() >= _LEAST_SIDE * np.ptp(bounds[:, 1 - axis]):
                sides["xy"[axis] + ("min", "max")[end]] = on
        return sides


def _chains(segments: Floats, marks: Mask) -> tuple[list[Floats], Mask]:
    """Join segments into the longest arcs that pass no junction and have the same marks."""
    nodes, edges = numbered(segments)
    kinds = np.unique(np.packbits(marks, axis=1), axis=0, return_inverse=True)[1].ravel().tolist()
    pairs, around = edges.tolist(), [list[int]() for _ in nodes]
    for edge, ends in enumerate(pairs):
        for node in ends:
            around[node].append(edge)
    is_end = [len(x) != 2 or kinds[x[0]] != kinds[x[1]] for x in around]
    is_used, arcs, firsts = [False] * len(edges), [], []
    # What is left after the junctions is rings. Each starts at its leftmost node, a corner.
    for start in sorted(range(len(nodes)), key=lambda node: not is_end[node]):
        for edge in around[start]:
            if is_used[edge]:
                continue
            firsts.append(edge)
            way = [start]
            while not is_used[edge]:
                is_used[edge] = True
                way.append(sum(pairs[edge]) - way[-1])
                if not is_end[way[-1]]:
                    edge = sum(around[way[-1]]) - edge
            arcs.append(nodes[way])
    return arcs, marks[firsts]
