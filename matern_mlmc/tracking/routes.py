"""Where particles start, and which of their ends count."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from matern_mlmc.batched.lanes import LANES, from_batch
from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.errors import InputError
from matern_mlmc.geometry.frame import where
from matern_mlmc.physics.sources import outlet_of_well
from matern_mlmc.physics.travel import Start
from matern_mlmc.support.arrays import Floats, Ints, Mask
from matern_mlmc.tracking.flows import NO_OUTLET, SOURCE, Aquifer, Flows
from matern_mlmc.tracking.shapes import Shapes

_FEWEST, _FOR_EACH_CELL = 8, 0.7  # particles of a release, and for each cell across the domain
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Route:
    """The places at which particles end. The arrays give an outlet's number, or `NO_OUTLET`.

    Attributes:
        names: the aquifer's outlets, and then any other places at which the particles end.
        counts: whether an arrival at each of them is wanted.
        stops: whether each takes all the water that reaches it.
    """

    aquifer: Aquifer
    backward: bool
    names: Sequence[str]
    of_sides: Ints
    of_cells: Ints
    counts: Mask
    stops: Mask

    @functools.cached_property
    def drains_widely(self) -> bool:
        """Whether the ports that count lie in a good part of the cells."""
        return bool(10 * self.counts[self.aquifer.outlets.of_ports].sum() > len(self.of_cells))

    @classmethod
    def of(cls, aquifer: Aquifer, to: Sequence[str | int] | None, *, backward: bool) -> "Route":
        outlets, names, wanted, stops = aquifer.outlets, [*aquifer.outlets.names], [], []
        of_sides = outlets.of_sides.copy() if to else outlets.of_sides
        of_cells = np.full(len(aquifer.shapes.volumes), NO_OUTLET, np.int32)

        def number(name: str) -> int:
            names.extend([name] * (name not in names))
            wanted.append(name)
            return names.index(name)

        for key in to or ():
            if key == SOURCE and SOURCE in names and SOURCE not in aquifer.shapes.names():
                number(SOURCE)
                continue
            if key == SOURCE and SOURCE not in aquifer.shapes.names():
                raise InputError(f"{SOURCE!r} is the recharge, and the flow has none")
            sides, cells = aquifer.named(key)
            if sides is not None:
                is_inner, has_outlet = (
                    aquifer.shapes.across[sides] >= 0,
                    outlets.of_sides[sides] >= 0,
                )
                if not (is_inner | has_outlet).any():
                    raise InputError(f"no condition is set on {key!r}, so no water ends there")
                of_sides[sides[has_outlet]] = number(f"boundary {key}")
                of_sides[sides[is_inner & ~has_outlet]] = number(f"line {key}")
                stops.append(f"line {key}")
            elif key in outlets.wells:
                number(outlet_of_well(str(key)))
            elif f"region {key}" in outlets.names:
                number(f"region {key}")
            else:
                of_cells[cells] = number(f"region {key}")
        counts = np.array([not to or name in wanted for name in names], bool)
        stopping = np.array([name in stops for name in names], bool)
        return cls(aquifer, backward, names, of_sides, of_cells, counts, stopping)


@dataclass(frozen=True, eq=False)
class Release:
    """Some particles' cells and coordinates, and the map from the flows to that through each."""

    starts: tuple[Ints, Floats]
    through: LinearMap | None = None

    @classmethod
    def of(
        cls, aquifer: Aquifer, start: Start, place: Callable[[Floats], Floats] | None
    ) -> "Release":
        """`place` gives where a point of the true domain lies on this level, or refuses it."""
        shapes = aquifer.shapes
        if isinstance(start, str | int):
            sides, cells = aquifer.named(start)
            if sides is not None:
                return cls._on_sides(shapes, sides, -1.0)
            if not len(cells):  # type: ignore[arg-type]
                raise InputError(f"{start!r} has no cell")
            return cls._on_sides(shapes, shapes.edge_of(cells), 1.0)  # type: ignore[arg-type]
        if np.ndim(start) == 2:
            return cls._around_box(shapes, start)
        point = shapes.frame.from_user(start)  # type: ignore[arg-type]
        cells, coordinates = shapes.nearest((place(point) if place else point)[None])
        return cls((cells, shapes.within(coordinates)))

    @classmethod
    def _on_sides(cls, shapes: Shapes, sides: Ints, sign: float) -> "Release":
        square = _spread(math.ceil(_particles(shapes) / len(sides)))
        places = np.array([shapes.on_face(face, square) for face in range(shapes.faces)])
        each = sides.repeat(len(square))
        entries = np.full(len(each), sign / len(square)), (np.arange(len(each)), each)
        through = LinearMap(sp.csr_array(entries, (len(each), len(shapes.across))))
        return cls((each // shapes.faces, np.concatenate(places[sides % shapes.faces])), through)

    @classmethod
    def _around_box(cls, shapes: Shapes, box: Any) -> "Release":
        """A box that is flat on one axis has two faces there, which release either way."""
        given = np.array([*map(shapes.frame.from_user, box)])
        text, corners = (
            f"the box from {where(box[0])} to {where(box[1])}",
            given.clip(*shapes.bounds),
        )
        if (given[0] == given[1]).sum() > 1:
            raise InputError(
                f"{text} has no face for water to pass. It may be flat on one axis only"
            )
        sizes, points, normals = corners[1] - corners[0], [], []
        areas = np.array([np.delete(sizes, axis).prod() for axis in range(len(sizes))])
        if (
            not areas.any()
            or (given[0] > shapes.bounds[1]).any()
            or (given[1] < shapes.bounds[0]).any()
        ):
            raise InputError(f"{text} is outside the domain")
        for axis in np.flatnonzero(areas):
            square = _spread(
                math.ceil(_particles(shapes) / np.count_nonzero(areas) / (1 + sizes.all()))
            )
            for end in (0, 1):
                points.append(
                    corners[0] + sizes * np.insert(square[:, : len(sizes) - 1], axis, end, 1)
                )
                normal = (2 * end - 1) * areas[axis] / len(square) * np.eye(len(sizes))[axis]
                normals.append(np.tile(normal, (len(square), 1)))
        cells, places = shapes.nearest(np.concatenate(points))
        if not (inside := places.min(axis=1) > -1e-7).any():
            raise InputError(f"{text} has no edge in the domain")
        cells, places = cells[inside], shapes.within(places[inside])
        flows = np.vecdot(shapes.discharges(cells, places), np.concatenate(normals)[inside, None])
        rows = np.arange(len(cells)).repeat(shapes.faces)
        sides = (cells[:, None] * shapes.faces + np.arange(shapes.faces)).ravel()
        matrix = sp.csr_array((flows.ravel(), (rows, sides)), (len(cells), len(shapes.across)))
        return cls((cells, places), LinearMap(matrix))

    def masses(self, flows: Flows, *, backward: bool) -> Floats:
        """Return each particle's share of the release. They are all 0 if no water flows from it."""
        if self.through is None:
            return np.ones((flows.samples, len(self.starts[0])))
        sides = flows.sides if flows.sides.shape[2] == LANES else flows.sides.repeat(LANES, 2)
        masses = from_batch(self.through(sides), flows.samples) * (-1 if backward else 1)
        totals = masses.clip(0).sum(axis=1, keepdims=True)
        return np.ascontiguousarray(masses.clip(0) / np.where(totals > 0, totals, 1.0))


def _particles(shapes: Shapes) -> float:
    """Their number grows with the level, so that its error is a part of the bias."""
    if shapes.dimension == 1:
        return 1
    return max(_FEWEST, _FOR_EACH_CELL * len(shapes.volumes) ** (1 - 1 / shapes.dimension))


def _spread(count: int) -> Floats:
    """Return points that are evenly spread over a unit square, and over its first axis."""
    numbers = np.arange(count)
    return np.column_stack([(numbers + 0.5) / count, (0.5 + _GOLDEN * numbers) % 1])
