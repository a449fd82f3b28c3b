"""A model's observations as one table, and the flow whose quantities simulate them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from matern_mlmc.errors import InputError, about, unknown
from matern_mlmc.geometry.levels import MeshLevels
from matern_mlmc.geometry.misplaced import likely_mistake
from matern_mlmc.gis.coordinates import transformed
from matern_mlmc.physics.flow import Flow, needs_storage
from matern_mlmc.physics.observations import Observed, ObservedHeads
from matern_mlmc.physics.quantities import Point
from matern_mlmc.physics.reported import Reported
from matern_mlmc.support import cache
from matern_mlmc.support.columns import column_at
from matern_mlmc.support.signature import Content

MAX_OBSERVATIONS = 2000  # each takes an adjoint solve in every step towards the likeliest field
INFERENCES = ["auto", "ratio", "chains"]


class Observation(NamedTuple):
    """One observed number. `column` is the quantity that simulates it."""

    label: str
    column: str
    value: float
    error: float
    place: tuple[float, ...] = ()


class ObservedData(Content):
    """All of a model's observations, which the cache and the store know by their hash."""

    def __init__(self, rows: Sequence[Observation], quantities: Mapping[str, Any]) -> None:
        self.labels, self.columns, values, errors, self.places = zip(*rows, strict=True)
        self.values, self.errors = np.array(values), np.array(errors)
        heads = [x for x in quantities.values() if isinstance(x, Point)]
        super().__init__(cache.digest(self.columns, self.values, self.errors, heads))

    def __len__(self) -> int:
        return len(self.values)


@dataclass(frozen=True)
class Observing:
    """What a model is calibrated to. The quantities of its `flow` simulate the `data`."""

    flow: Flow
    scenarios: Mapping[str, Flow]
    data: ObservedData
    inference: str

    @classmethod
    def of(
        cls,
        observations: object,
        inference: str,
        flow: Flow,
        scenarios: Mapping[str, Flow],
        meshes: MeshLevels,
    ) -> "Observing":
        if not isinstance(observations, Mapping):
            raise InputError(f"observations must be a dict by name, not {observations!r}")
        reported = Reported(flow.quantities, scenarios, flow.parameters.laws)
        rows, quantities = list[Observation](), dict[str, Any]()
        for name, given in observations.items():
            with about(f"the observations {name!r}"):
                if isinstance(given, Observed):
                    rows += (own := [*_of_quantity(name, given, reported)])
                    quantities |= {
                        x: flow.quantities[x] for x in reported.needed_for(own[0].column)
                    }
                elif isinstance(given, ObservedHeads):
                    if given.scenario not in [None, *scenarios]:
                        raise unknown("scenario", given.scenario, scenarios)
                    _check_times(given, scenarios.get(given.scenario or "", flow))
                    rows += _of_heads(name, given, meshes, quantities)
                else:
                    raise InputError(f"they must be ObservedHeads or Observed, not {given!r}")
        if len(rows) > MAX_OBSERVATIONS:
            raise InputError(
                f"there are {len(rows):,} observations, and {MAX_OBSERVATIONS:,} may be used at "
                "most. Average those that lie close together in place or time"
            )
        return cls(
            replace(flow, quantities=quantities),
            scenarios,
            ObservedData(rows, quantities),
            inference,
        )


def _of_quantity(name: str, given: Observed, reported: Reported) -> Iterator[Observation]:
    timed = [column for column, x in reported.moments.items() if x.quantity == given.of]
    if not timed and given.of not in reported.names:
        raise unknown("quantity", given.of, reported.names)
    count = len(columns := timed or [given.of])
    if np.size(given.value) != count or np.size(given.error) not in (1, count):
        raise InputError(
            f"{given.of!r} has {count} value{'s, one at each time' * (count > 1)}, so give as many "
            f"values, and one error or as many. There are {np.size(given.value)} and "
            f"{np.size(given.error)}"
        )
    values, errors = (np.broadcast_to(x, count).tolist() for x in (given.value, given.error))
    for column, value, error in zip(columns, values, errors, strict=True):
        yield Observation(name + column.removeprefix(given.of), column, value, error)


def _check_times(heads: ObservedHeads, flow: Flow) -> None:
    if heads.time is not None and flow.storage is None:
        raise needs_storage("they have a time")
    if heads.time is None and flow.storage is not None:
        raise InputError(
            "they need a time, since storage makes the flow transient. Give a number, such as 0 "
            "for the initial state, or the name of a column"
        )


def _of_heads(
    name: str, heads: ObservedHeads, meshes: MeshLevels, quantities: dict[str, Any]
) -> list[Observation]:
    """Return a table's rows, and add a quantity for each of its places."""
    frame = meshes[0].frame
    points = transformed(heads.points, heads.crs or frame.crs, frame.crs)
    by_place, rows = dict[tuple[float, ...], list[int]](), {}
    for i, point in enumerate(points.tolist()):
        by_place.setdefault(tuple(point), []).append(i)
    for place, members in by_place.items():
        with about(f"row {heads.rows[members[0]]}"):
            own = frame.from_user(place)
            try:
                meshes.require_inside(own, meshes.given_level)
            except InputError as error:
                hint = likely_mistake(points, meshes.bounds) if len(own) == len(place) else ""
                raise InputError(f"{error}{hint}") from None
        quantity = f"{name}, row {heads.rows[members[0]]}"
        times: list[Any] = (
            [] if heads.time is None else [float(f"{x:.9g}") for x in heads.time[members]]
        )
        quantities[quantity] = Point(place, time=sorted({*times}) or None, scenario=heads.scenario)
        for i, time in zip(members, times or [None] * len(members), strict=True):
            column = quantity if time is None else column_at(quantity, time)
            measured = float(heads.head[i]), float(heads.error[i])
            label = f"{name}, row {heads.rows[i]}"
            label = f"{heads.name[i]} ({label})" if heads.name[i] else label
            rows[i] = Observation(label, column, *measured, place)
    return [rows[i] for i in range(len(heads))]
