"""Draws a network's arcs with a level's detail, and with the same topology on every level.

Every node lies on its arc. Corners are chosen by Douglas and Peucker's method, with a tolerance
that falls as the square of the cell size, and the stretches between them are divided evenly.
"""

import itertools
import math

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.frame import where
from matern_mlmc.geometry.grading import Grading, size_at
from matern_mlmc.gis.network import ArcNetwork
from matern_mlmc.gis.snapping import distances_along, feet, numbered
from matern_mlmc.support.arrays import Floats, Ints, Mask
from matern_mlmc.support.extras import library

# Level 0's tolerance, as a share of its cell size. Finer levels then stay inside the padding.
_OF_A_CELL = 0.1
# Its most as a share of an arc's length. The first gives a small circle 8 segments.
_OF_A_RING, _OF_AN_ARC = 0.015, 0.05
_FEW_CORNERS = 64  # a network with no more keeps them all, so that its levels can be nested
_STRAIGHT = 1e-9  # a vertex within this share of the extent from a line is no corner
_TO_A_VERTEX = 0.25  # a node moves to a vertex that is within this share of its segment's length
_CLEARANCE = 0.5  # other nodes keep this share of a segment's own error away from it
_TOO_LONG = 1.6  # a segment is halved if it is this many times the size that others call for


class _Arc:
    """A polyline. A *stop* is a place on it, given as the distance from its start."""

    def __init__(self, points: Floats, close: float) -> None:
        self.points, self.along, self.close = points, distances_along(points), close
        self.ends = [0.0, float(self.along[-1])]
        self.is_ring = bool((points[0] == points[-1]).all())

    def at(self, stops: Floats | list[float]) -> Floats:
        return np.column_stack([np.interp(stops, self.along, x) for x in self.points.T])

    def between(self, start: float, end: float) -> slice:
        return slice(self.along.searchsorted(start, "right"), self.along.searchsorted(end))

    def furthest(self, start: float, end: float) -> tuple[float, float]:
        """Return the most that the arc strays from a chord, and the stop where it does."""
        inner = self.between(start, end)
        if not len(points := self.points[inner]):
            return 0.0, start
        gaps = np.linalg.norm(points - feet(points, self.at([start, end]))[0], axis=1)
        return float(gaps.max()), float(self.along[inner][gaps.argmax()])

    def corners(self, stops: list[float], tolerance: float, most: float = math.inf) -> list[float]:
        """Add stops until the arc is within the tolerance of its chords, or they are too many."""
        found, left = [*stops], [*itertools.pairwise(stops)]
        while left and len(found) <= most:
            start, end = left.pop()
            gap, stop = self.furthest(start, end)
            if gap > max(tolerance, self.close):
                found.append(stop)
                left += [(start, stop), (stop, end)]
        return sorted(found)

    def settled(self, stops: Floats, spacing: Floats | float) -> Floats:
        """Move stops onto vertices near them, which might else make very short segments later."""
        vertices = np.interp(stops, self.along, np.arange(len(self.along)))
        nearest = self.along[vertices.round().astype(int)]
        return np.where(np.abs(nearest - stops) < _TO_A_VERTEX * spacing, nearest, stops)

    def divided(self, coarsest: list[float], tolerance: float, size: float, ratio: float) -> Floats:
        """Return the stops of a level that is `ratio` times finer than the coarsest corners."""
        stops = [0.0]
        for first, last in itertools.pairwise(coarsest):
            for start, end in itertools.pairwise(self.corners([first, last], tolerance)):
                chord = math.dist(*self.at([start, end]))
                # Small features must refine with the level too, or their error would go unseen.
                least = round(ratio * (end - start) / (last - first))
                count = max(1, least, math.ceil(chord / size - 1e-6))
                inner = np.linspace(start, end, count + 1)[1:-1]
                if count > 1 and self.furthest(start, end)[0] > self.close:
                    inner = self.settled(inner, (end - start) / count)
                stops += [*inner, end]
        return np.array(stops)


class Simplifier:
    """The segments of a network on any level, for cells of `size` on level 0.

    Attributes:
        is_exact: whether level 0 has every corner, so that all levels have one shape.
    """

    def __init__(self, network: ArcNetwork, size: float) -> None:
        close = _STRAIGHT * np.ptp(np.concatenate(network.arcs), axis=0).max()
        self._origin, self._size = network.origin, size
        self._arcs = arcs = [_Arc(points, close) for points in network.arcs]
        corners = sum(len(arc.corners(arc.ends, 0, _FEW_CORNERS + 1)) - 1 for arc in arcs)
        self._tolerances = [
            min(_OF_A_CELL * size, (_OF_A_RING if arc.is_ring else _OF_AN_ARC) * arc.ends[1])
            * (corners > _FEW_CORNERS)
            for arc in arcs
        ]
        stops = [arc.corners(arc.ends, x) for arc, x in zip(arcs, self._tolerances, strict=True)]
        self._coarsest = [x.tolist() for x in self._untangled([*map(np.array, stops)])]
        self.is_exact = all(
            arc.corners(x, 0, len(x)) == x for arc, x in zip(arcs, self._coarsest, strict=True)
        )

    def gradings(self, level: float, segments: Floats) -> list[Grading]:
        """Return the sizes that a level's segments call for, and level 0's scaled to that level."""
        if not level:
            return [Grading(segments)]
        nodes, edges, _ = self.segments(0)
        return [Grading(segments), Grading(nodes[edges], 2.0**level)]

    def segments(self, level: float) -> tuple[Floats, Ints, Ints]:
        """Return a level's nodes, its segments as pairs of nodes, and the arc of each segment."""
        ratio = 2.0**level
        stops = [
            arc.divided(coarsest, tolerance / ratio**2, self._size / ratio, ratio)
            for arc, coarsest, tolerance in zip(
                self._arcs, self._coarsest, self._tolerances, strict=True
            )
        ]
        return self._joined(self._untangled(self._graded(self._untangled(stops), level)))

    def _graded(self, stops: list[Floats], level: float) -> list[Floats]:
        """Halve the segments that are much longer than others near them, for well-shaped cells."""
        nodes, edges, owners = self._joined(stops)
        gradings = self.gradings(level, nodes[edges])
        while True:
            lengths = np.linalg.norm(nodes[edges[:, 1]] - nodes[edges[:, 0]], axis=1)
            is_long = lengths > _TOO_LONG * size_at(nodes[edges].mean(axis=1), gradings)
            is_long |= lengths > 2 * _TOO_LONG * size_at(nodes, gradings)[edges].min(axis=1)
            if not is_long.any():
                return stops
            for arc in np.unique(owners[is_long]):
                halves = np.diff(stops[arc]) / 2
                middles = self._arcs[arc].settled(stops[arc][:-1] + halves, halves)
                stops[arc] = np.union1d(stops[arc], middles[is_long[owners == arc]])
            nodes, edges, owners = self._joined(stops)

    def _joined(self, stops: list[Floats]) -> tuple[Floats, Ints, Ints]:
        paths = [arc.at(each) for arc, each in zip(self._arcs, stops, strict=True)]
        segments = np.concatenate([np.stack([x[:-1], x[1:]], axis=1) for x in paths])
        return *numbered(segments), np.repeat(np.arange(len(paths)), [len(x) - 1 for x in paths])

    def _untangled(self, stops: list[Floats]) -> list[Floats]:
        """Add stops until no segment crosses another, or has a node on its wrong side."""
        while True:
            nodes, edges, owners = self._joined(stops)
            spans = np.concatenate([np.column_stack([x[:-1], x[1:]]) for x in stops])
            arcs = [self._arcs[owner] for owner in owners]
            gaps, splits = np.array([x.furthest(*y) for x, y in zip(arcs, spans, strict=True)]).T
            crossed = _crossed(nodes, edges)
            is_wrong = np.isin(np.arange(len(edges)), crossed) | (edges[:, 0] == edges[:, 1])
            if len(bent := np.flatnonzero(gaps > arcs[0].close)):
                skipped = [arcs[i].points[arcs[i].between(*spans[i])] for i in bent]
                is_wrong[bent] |= _crowded(nodes, edges[bent], skipped, gaps[bent])
            if not is_wrong.any():
                return stops
            if not (is_wrong := is_wrong & (gaps > 0)).any():
                place = where(self._origin + nodes[edges[crossed[0]]].mean(axis=0))
                raise InputError(f"two lines all but coincide near {place}. Give a larger snap")
            stops = [np.union1d(x, splits[is_wrong & (owners == i)]) for i, x in enumerate(stops)]


def _crossed(nodes: Floats, edges: Ints) -> Ints:
    """Return the segments that meet another anywhere but in one common end."""
    shapely = library("shapely")
    lines = shapely.linestrings(nodes[edges])
    one, other = shapely.STRtree(lines).query(lines, "intersects")
    one, other = one[one != other], other[one != other]
    shares_an_end = (edges[one][:, :, None] == edges[other][:, None]).any(axis=(1, 2))
    return one[~(shares_an_end & shapely.touches(lines[one], lines[other]))]


def _crowded(nodes: Floats, edges: Ints, skipped: list[Floats], gaps: Floats) -> Mask:
    """Return a mask of the chords with a node very near, or among the vertices that they skip."""
    shapely = library("shapely")
    tree, chords = shapely.STRtree(shapely.points(nodes)), nodes[edges]
    arcs = [shapely.LineString([a, *x, b]) for (a, b), x in zip(chords, skipped, strict=True)]
    among = tree.query(shapely.convex_hull(arcs), "intersects")
    near = tree.query(shapely.linestrings(chords), "dwithin", distance=_CLEARANCE * gaps)
    shares = feet(nodes[near[1]], chords[near[0]])[1]
    chord, node = np.hstack([among, near[:, (shares > 0) & (shares < 1)]])
    return np.isin(np.arange(len(edges)), chord[(edges[chord] != node[:, None]).all(axis=1)])
