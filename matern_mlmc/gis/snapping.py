"""Draws paths onto a map one by one, so that each joins what it nearly meets."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from matern_mlmc.support.arrays import Floats, Ints, Mask
from matern_mlmc.support.extras import library

# A path that stays near the map for at most this many tolerances meets it in a point. That is so
# for any crossing at 30° or more. A path that stays longer runs along it.
_POINT_CONTACT = 4.0


def segments_of(geometry: Any) -> Floats:
    """Return the segments of some of Shapely's lines, as (segments, 2 ends, 2)."""
    shapely = library("shapely")
    points, owners = shapely.get_coordinates(shapely.get_parts(geometry), return_index=True)
    return np.stack([points[:-1], points[1:]], axis=1)[owners[:-1] == owners[1:]]


def numbered(segments: Floats) -> tuple[Floats, Ints]:
    """Return the distinct ends of some segments, and each segment as two of them."""
    ends, edges = np.unique(segments[..., 0] + 1j * segments[..., 1], return_inverse=True)
    return np.column_stack([ends.real, ends.imag]), edges.reshape(-1, 2)


def feet(points: Floats, segments: Floats) -> tuple[Floats, Floats]:
    """Return each segment's nearest place to its point, and that place's share of its length."""
    start, along = segments[..., 0, :], segments[..., 1, :] - segments[..., 0, :]
    shares = np.vecdot(points - start, along) / np.maximum(np.vecdot(along, along), 1e-300)
    shares = shares.clip(0, 1)
    return start + shares[..., None] * along, shares


def distances_along(path: Floats) -> Floats:
    return np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())


class Linework:
    """Segments that meet only in their ends.

    Args:
        tolerance: the distance within which a new path snaps to the segments.
        grid: the spacing to which coordinates are rounded, which makes crossings exact.
    """

    def __init__(self, tolerance: float, grid: float) -> None:
        self.tolerance, self.grid = tolerance, grid
        self.segments: Floats = np.empty((0, 2, 2))

    def draw(self, path: Floats) -> Floats:
        """Add a path (vertices, 2), and return it as it is after snapping."""
        shapely, reach = library("shapely"), _POINT_CONTACT * self.tolerance + self.grid
        is_near = (
            (self.segments.max(axis=1) >= path.min(axis=0) - reach)
            & (self.segments.min(axis=1) <= path.max(axis=0) + reach)
        ).all(axis=1)
        near = self.segments[is_near]
        if len(near):
            path = _Snapper(near, max(self.tolerance, 10 * self.grid)).snapped(path)
        if len(path) > 1:
            old = shapely.multilinestrings(shapely.linestrings(near))
            joined = shapely.union(old, shapely.LineString(path), grid_size=self.grid)
            self.segments = np.concatenate([self.segments[~is_near], segments_of(joined)])
        return path

    def lying_on(self, geometry: Any) -> Mask:
        """Return a mask of the segments that are part of some lines that have been drawn."""
        shapely = library("shapely")
        tree = shapely.STRtree(shapely.linestrings(segments_of(geometry)))
        middles = shapely.points(self.segments.mean(axis=1))
        # Each later crossing may have bent a segment by the grid's spacing.
        found = tree.query(middles, "dwithin", distance=100 * self.grid)[0]
        return np.isin(np.arange(len(middles)), found)


class _Snapper:
    """Moves the parts of a path that are near some segments onto them."""

    def __init__(self, segments: Floats, tolerance: float) -> None:
        self._shapely, self._segments, self._tolerance = library("shapely"), segments, tolerance
        self._tree = self._shapely.STRtree(self._shapely.linestrings(segments))
        self._nodes, self._edges = numbered(segments)
        self._junctions = np.flatnonzero(np.bincount(self._edges.ravel()) != 2)

    def snapped(self, path: Floats) -> Floats:
        is_closed, path = (path[0] == path[-1]).all(), self._with_contacts(path)
        if is_closed:  # so that no contact is cut in two
            start = int(self._nearest(path[:-1])[1].argmax())
            path = np.concatenate([path[start:-1], path[: start + 1]])
        gaps = self._nearest(path)[1]
        is_near = gaps <= self._tolerance
        middles_near = self._nearest((path[:-1] + path[1:]) / 2)[1] <= self._tolerance
        breaks = np.flatnonzero(~(is_near[:-1] & is_near[1:] & middles_near)) + 1
        pieces = [
            self._contact(path[run], gaps[run]) if is_near[run[0]] else path[run]
            for run in np.split(np.arange(len(path)), breaks)
        ]
        path = np.concatenate([*pieces, pieces[0][: int(is_closed)]])
        return path[np.append(True, np.diff(path, axis=0).any(axis=1))]

    def _nearest(self, points: Floats) -> tuple[Ints, Floats]:
        """Return the segment that is nearest to each point, and the distance to it."""
        pairs, gaps = self._tree.query_nearest(
            self._shapely.points(points), return_distance=True, all_matches=False
        )
        return pairs[1], gaps

    def _with_contacts(self, path: Floats) -> Floats:
        """Return the path with a vertex wherever it crosses a segment or passes near a node."""
        shapely, own = self._shapely, np.stack([path[:-1], path[1:]], axis=1)
        lines = shapely.linestrings(own)
        passing, nodes = shapely.STRtree(shapely.points(self._nodes)).query(
            lines, "dwithin", distance=self._tolerance
        )
        crossing, others = self._tree.query(lines, "crosses")
        crossings, which = shapely.get_coordinates(
            shapely.intersection(lines[crossing], self._tree.geometries[others]), return_index=True
        )
        owners = np.concatenate([passing, crossing[which]])
        places, shares = feet(np.concatenate([self._nodes[nodes], crossings]), own[owners])
        is_new = (shares > 0) & (shares < 1)
        order = np.argsort(np.append(np.arange(len(path)), (owners + shares)[is_new]), stable=True)
        return np.concatenate([path, places[is_new]])[order]

    def _contact(self, run: Floats, gaps: Floats) -> Floats:
        """Return what replaces a run of vertices that are all near the segments."""
        lengths = distances_along(run)
        if lengths[-1] <= _POINT_CONTACT * self._tolerance:
            return self._anchor(run[gaps.argmin()])[0][None]
        # A run may be a whole ring, so it is followed a quarter at a time.
        stops = np.searchsorted(lengths, lengths[-1] * np.array([0.25, 0.5, 0.75]))
        stops = np.unique([0, *stops, *(stops - 1), len(run) - 1])
        return np.concatenate([self._route(run[a : b + 1]) for a, b in itertools.pairwise(stops)])

    def _anchor(self, point: Floats) -> tuple[Floats, int]:
        """Return the junction, node or place that a point snaps to, and an edge there."""
        edge = int(self._nearest(point[None])[0][0])
        for nodes in (self._junctions, self._edges[edge]):
            gaps = np.linalg.norm(self._nodes[nodes] - point, axis=1)
            if gaps.min(initial=np.inf) <= self._tolerance:
                node = nodes[gaps.argmin()]
                return self._nodes[node], int((self._edges == node).any(axis=1).argmax())
        return feet(point, self._segments[edge])[0], edge

    def _route(self, run: Floats) -> Floats:
        """Return the shortest way along the segments beside a run, from its start to its end."""
        (start, first), (end, last) = self._anchor(run[0]), self._anchor(run[-1])
        if first == last:
            return np.array([start, end])
        steps = self._shapely.linestrings(np.stack([run[:-1], run[1:]], axis=1))
        beside = np.unique(self._tree.query(steps, "dwithin", distance=self._tolerance)[1])
        points, count = np.vstack([self._nodes, start, end]), len(self._nodes)
        links = [(count + i, x) for i, edge in enumerate([first, last]) for x in self._edges[edge]]
        edges = np.vstack([self._edges[beside], links])
        lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
        graph = sp.csr_array((lengths + 1e-300, (*edges.T,)), shape=(count + 2, count + 2))
        before = dijkstra(graph, directed=False, indices=count + 1, return_predecessors=True)[1]
        if before[count] < 0:  # the run passes from one line to another that it does not meet
            return np.vstack([start, run[1:-1], end])
        way = [count]
        while way[-1] != count + 1:
            way.append(before[way[-1]])
        return points[way]
