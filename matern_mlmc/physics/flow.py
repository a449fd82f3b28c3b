"""The statement of a flow problem, checked as far as it can be without a discretisation."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError, about, copied, sequence, unknown
from matern_mlmc.geometry.frame import Frame
from matern_mlmc.physics.anisotropy import Anisotropy
from matern_mlmc.physics.mapped import loaded
from matern_mlmc.physics.parameters import NO_PARAMETERS, Parameters
from matern_mlmc.physics.quantities import Mean, Point, Quantity
from matern_mlmc.physics.schedules import is_timed
from matern_mlmc.physics.sources import Robin, Well, called
from matern_mlmc.physics.spatial import ByPosition, ByRegion, Datum
from matern_mlmc.physics.travel import Arrival, TravelTime
from matern_mlmc.support.arrays import Floats

type Key = str | int


STEADY = "steady"


@dataclass(frozen=True)
class Conditions:
    """Validated conditions by boundary. The key None is the outline with no other condition."""

    heads: dict[Key | None, Datum]
    inflows: dict[Key, Datum]
    leaks: dict[Key, tuple[Datum, Datum]]  # conductance and head
    floors: dict[Key, Datum]  # of those leaks that have one
    barriers: dict[Key, Datum]  # the conductance

    @classmethod
    def of(cls, flow: "Flow") -> "Conditions":
        datum = functools.partial(Datum, parameters=flow.parameters)
        head, dirichlet = functools.partial(datum, is_head=True), flow.dirichlet
        for name in ["neumann", "robin", "barriers"]:
            if not isinstance(table := getattr(flow, name), Mapping | None):
                raise InputError(f"{name} must be a table by boundary, not {table!r}")
        heads: dict[Key | None, Datum] = {}
        if isinstance(dirichlet, Mapping):
            heads = {k: head(f"the dirichlet value of {k!r}", x) for k, x in dirichlet.items()}
        elif dirichlet is not None:
            heads = {None: head("dirichlet", dirichlet)}
        inflows = {
            k: datum(f"the neumann value of {k!r}", x) for k, x in (flow.neumann or {}).items()
        }
        leaks, floors = {}, {}
        for key, leak in (flow.robin or {}).items():
            if not isinstance(leak, Robin):
                raise InputError(f"the robin value of {key!r} must be a Robin, not {leak!r}")
            conductance = flow.lasting(f"the conductance of {key!r}", leak.conductance)
            leaks[key] = conductance, head(f"the head of {key!r}", leak.head)
            if leak.floor is not None:
                floors[key] = head(f"the floor of {key!r}", leak.floor)
        barriers = {
            key: flow.lasting(f"the conductance of the barrier {key!r}", value)
            for key, value in (flow.barriers or {}).items()
        }
        return cls(heads, inflows, leaks, floors, barriers)


@dataclass(frozen=True)
class Flow:
    """A flow problem's conditions, sources and quantities, as documented in `Diffusion`."""

    quantities: Mapping[str, Quantity]
    dirichlet: ByPosition | Mapping[Key, ByPosition] | None
    neumann: Mapping[Key, ByPosition] | None
    robin: Mapping[Key, Robin] | None
    source: ByRegion
    wells: Sequence[Well]
    anisotropy: Anisotropy | None = None
    parameters: Parameters = NO_PARAMETERS
    bottom: ByRegion | None = None
    barriers: Mapping[Key, ByPosition] | None = None
    storage: ByRegion | None = None
    initial: ByPosition | None = None
    porosity: ByRegion | None = None
    thickness: ByRegion | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.quantities, Mapping):
            raise InputError(f"quantities must be a dict by name, not {self.quantities!r}")
        for name in ["quantities", "robin", "anisotropy"]:
            object.__setattr__(self, name, copied(getattr(self, name)))
        ground = ["bottom", "barriers", "storage", "porosity", "thickness"]
        for name in ["dirichlet", "neumann", "source", "initial", *ground]:
            with about(name):
                object.__setattr__(self, name, loaded(getattr(self, name)))
        object.__setattr__(self, "wells", checked_wells(self.wells))
        if isinstance(self.initial, str) and self.initial.strip().lower() == STEADY:
            object.__setattr__(self, "initial", None)
        if isinstance(self.storage, Real) and self.storage == 0:  # as a steady scenario says it
            object.__setattr__(self, "storage", None)
            object.__setattr__(self, "initial", None)
        elif self.storage is None and self.initial is not None:
            raise InputError("an initial state needs storage, which makes the flow transient")
        conditions = self.conditions()
        self.pores()
        if self.storage is None:
            self._require_steady(conditions)

    def _require_steady(self, conditions: Conditions) -> None:
        data = [
            *conditions.heads.values(),
            *conditions.inflows.values(),
            *conditions.floors.values(),
        ]
        data += [head for _, head in conditions.leaks.values()]
        data.append(Datum("source", self.source, parameters=self.parameters))
        for well in self.wells:
            with about(called(well)):
                data.append(
                    Datum(f"the rate of {called(well)}", well.rate, parameters=self.parameters)
                )
        for datum in (datum for datum in data if any(map(is_timed, datum.changes))):
            raise needs_storage(f"{datum.name} holds t or a schedule")

    def conditions(self) -> Conditions:
        return Conditions.of(self)

    def lasting(self, name: str, value: ByRegion) -> Datum:
        """Return a property of the ground, which is not negative and does not change in time."""
        datum = Datum(name, value, least=0, parameters=self.parameters)
        if any(map(is_timed, datum.changes)):
            raise InputError(f"{name} cannot change in time")
        return datum

    def pores(self) -> list[Datum]:
        """Return those of the porosity and the thickness that are given."""
        if self.thickness is not None and self.bottom is not None:
            raise InputError(
                "thickness is for a confined aquifer. With a bottom, the head gives it"
            )
        given = {"porosity": self.porosity, "thickness": self.thickness}
        found = [self.lasting(name, x) for name, x in given.items() if x is not None]
        for datum in found:
            numbers = (
                datum.typical.values() if isinstance(datum.typical, Mapping) else [datum.typical]
            )
            require_pores(datum.name, np.array([x for x in numbers if isinstance(x, Real)]))
        return found

    def pore_doubts(self, dimension: int) -> Iterator[str]:
        """Yield a warning for each default that would shorten the travel times in silence."""
        if any(
            isinstance(x, TravelTime) or (isinstance(x, Arrival) and x.time)
            for x in self.quantities.values()
        ):
            if self.porosity is None:
                yield "No porosity is given, so the travel times are those for a porosity of 1."
            if dimension == 2 and self.wells and self.bottom is None and self.thickness is None:
                yield (
                    "No thickness is given, so the travel times take exp(Z) for a conductivity. "
                    "If it is a transmissivity, give the aquifer's thickness."
                )

    def data(self) -> dict[str, object]:
        """Return the inputs by which a store recognises this problem."""
        found = {x.name: getattr(self, x.name) for x in fields(self)}
        quantities = found.pop("quantities")
        return found | {"quantity": quantities, "parameters": self.parameters.laws}

    def in_scenarios(self, scenarios: object) -> dict[str, "Flow"]:
        """Return the flow of each scenario, which is a dict of the keys that it replaces."""
        if not isinstance(scenarios, Mapping):
            raise InputError(f"scenarios must be a table by name, not {scenarios!r}")
        valid, found = [x.name for x in fields(self)][1:], {}
        valid.remove("parameters")
        for name, changes in scenarios.items():
            with about(f"the scenario {name!r}"):
                if not (isinstance(name, str) and name and isinstance(changes, Mapping)):
                    raise InputError("it needs a name, and a table of the keys that it replaces")
                for key in changes.keys() - {*valid}:
                    raise unknown("key", key, valid)
                found[name] = replace(self, **changes)
        return found


HEADS_CLASH = (
    "Boundaries with different heads meet. The head there is their average, and the flux through "
    "them has no finite limit as the mesh is refined."
)


def require_pores(name: str, values: Floats, where: Callable[[int], str] | None = None) -> None:
    """Refuse a thickness that is not positive, or a porosity that is not in (0, 1]."""
    most = 1 if name == "porosity" else math.inf
    for i in np.flatnonzero((values <= 0) | (values > most))[:1].tolist():
        allowed = " and at most 1, a share and no percentage" * (most == 1)
        place = f" at {where(i)}" if where else ""
        raise InputError(f"{name} must be above 0{allowed}, but it is {values[i]:g}{place}")


def no_flow(boundary: Key) -> str:
    return f"No condition is set on {boundary!r}, so the flux there is zero."


def not_unique(boundaries: Sequence[str]) -> InputError:
    return InputError(
        "there is no Dirichlet boundary, so the solution is not unique. Set dirichlet to one "
        "number for the whole boundary, or give dirichlet, or robin with a positive "
        f"conductance, for some of: {', '.join(boundaries)}"
    )


def needs_storage(what: str) -> InputError:
    return InputError(
        f"{what}, but the flow is steady. Storage makes it transient, on finite elements"
    )


def checked_wells(given: object) -> Sequence[Well]:
    wells: Sequence[Any] = sequence("wells", given)
    if not all(isinstance(well, Well) for well in wells):
        raise InputError(f"wells must be a list of Well, not {given!r}")
    names = [well.name for well in wells if well.name is not None]
    for name in (x for x in names if names.count(x) > 1):
        raise InputError(f"two wells are named {name!r}")
    return wells


def rate_of(well: Well, parameters: Parameters) -> Datum:
    """Return a well's rate as a datum, which is constant in space."""
    return Datum("its rate", well.rate, parameters=parameters)


def near_wells(
    quantities: Mapping[str, object], wells: Sequence[Well], frame: Frame
) -> Iterator[tuple[str, Floats, float]]:
    """Yield a quantity's name, a well's place and their distance, for each point or box and well.

    A box's distance is that of its furthest corner. The head falls as the logarithm of the
    distance, or faster. Cells that hold both a well and a point give the point the same head on
    every level, which looks like convergence.
    """
    points = [well for well in wells if well.radius is None]
    for (name, quantity), well in itertools.product(quantities.items(), points):
        if isinstance(quantity, Point):
            corners = np.array([frame.from_user(quantity.at)] * 2)
        elif isinstance(quantity, Mean) and isinstance(quantity.region, tuple):
            corners = np.array(frame.box_from_user(*quantity.region))
        else:
            continue
        at = frame.from_user(well.at)
        distance = float(np.linalg.norm(np.abs(corners - at).max(axis=0)))
        if well.rate and len(at) > 1:
            if not distance:
                raise InputError(
                    f"the quantity {name!r}: the head at a point well is infinite. Give the "
                    "well a radius, or draw it as a hole"
                )
            yield name, at, distance


def level_near_well(name: str, cell: float, distance: float) -> tuple[int, str]:
    """Return how many levels make a well's cell no longer than its distance from a quantity.

    The second result is advice for a user whose run cannot reach that level.
    """
    advice = (
        f"{name!r} is {distance:.3g} from a well. Give the well a radius, or have the geometry "
        "refine the mesh there."
    )
    return max(math.ceil(math.log2(cell / distance)), 0), advice
