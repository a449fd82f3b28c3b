"""Puts a flow problem into words, for its report."""

import dataclasses
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.measured.measurements import Measurements
from matern_mlmc.models.site import site_plan
from matern_mlmc.physics.flow import Flow
from matern_mlmc.physics.mapped import Mapped
from matern_mlmc.physics.quantities import (
    Flux,
    Formula,
    Gradient,
    Mean,
    Point,
    SquaredL2,
    WellHead,
    keys_of,
)
from matern_mlmc.physics.travel import Arrival, Travelling, TravelTime
from matern_mlmc.results.study import Study

_LISTED = 8  # entries of a list, beyond which it is only counted
_DRAWN_CELLS = 3000  # from which a mesh shows a curved outline well enough
_IN_WORDS = {
    "dirichlet": "head on",
    "neumann": "inflow through",
    "robin": "leakage at",
    "barriers": "barrier at",
}
_KINDS = {Flux: "flow", Point: "length", Mean: "length", WellHead: "length", TravelTime: "time"}


def study_of(
    engine: Any,
    field: Matern,
    flows: Mapping[str | None, Flow],
    finest: float,
) -> Study:
    """`flows` has the equation under None, and each scenario. No finer level is meshed."""
    level, flow = 0, flows[None]
    while (
        level < int(finest) and len(engine.mesh((level,) * engine.directions).cells) < _DRAWN_CELLS
    ):
        level += 1
    mesh, equation = engine.mesh((level,) * engine.directions), _inputs(flow)
    sizes = " by ".join(
        f"{x:,.4g}" if x < 1e4 else f"{x:,.0f}" for x in np.ptp(mesh.points, axis=0)
    )
    inputs = {
        "The domain": {"extent": sizes}
        | ({"coordinate system": mesh.frame.crs} if mesh.frame.crs else {}),
        "The field Z, which is the logarithm of the conductivity or transmissivity": _given(
            field, always=["smoothness"]
        ),
        "Uncertain parameters": {
            k: f"{type(x).__name__.lower()}, with {shown(x)}"
            for k, x in flow.parameters.laws.items()
        },
        "The flow": equation,
    }
    for name, other in flows.items():
        own = dict.fromkeys(equation, "none") | _inputs(other)
        inputs[f"The scenario {name}"] = {k: x for k, x in own.items() if x != equation.get(k)}
    quantities = flow.quantities.items()
    return Study(
        {heading: rows for heading, rows in inputs.items() if rows},
        {name: _meaning(x) for name, x in quantities},
        {name: _KINDS[type(x)] for name, x in quantities if type(x) in _KINDS},
        site_plan(mesh, [flow, *flows.values()], field.measurements)
        if mesh.dimension > 1
        else None,
    )


def _inputs(flow: Flow) -> dict[str, str]:
    """Each boundary's condition and each well has a row of its own."""
    found: dict[str, str] = {}
    for name in (
        x.name for x in dataclasses.fields(flow) if x.name not in ("quantities", "parameters")
    ):
        if name == "wells":
            found |= {
                f"well {x.name or i}": shown(dataclasses.replace(x, name=None))
                for i, x in enumerate(flow.wells, 1)
            }
        elif isinstance(value := getattr(flow, name), Mapping):
            found |= {
                f"{_IN_WORDS.get(name, f'{name} in')} {key}": shown(x) for key, x in value.items()
            }
        elif value is not None and (text := shown(value)) != "0" * (name == "source"):
            found["head on the whole boundary" if name == "dirichlet" else name] = text
    return found


def _given(record: Any, always: list[str] | None = None) -> dict[str, str]:
    """Return those of a dataclass's fields that differ from their defaults."""
    texts = {
        x.name: (shown(getattr(record, x.name)), shown(x.default))
        for x in dataclasses.fields(record)
    }
    return {k: text for k, (text, usual) in texts.items() if text != usual or k in (always or ())}


def shown(value: Any) -> str:
    """Return a datum as text."""
    if isinstance(value, str | bool | None):
        return str(value)
    if isinstance(value, Real):
        return f"{value:.10g}"
    if isinstance(value, Mapped):
        rasters = [x.name for x in value.rasters.values()]
        return rasters[0] if value.expression.text == "'file'" else value.expression.text
    if isinstance(value, Measurements):
        return f"{len(value):,} values"
    if dataclasses.is_dataclass(value):
        value = _given(value)
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {shown(x)}" for key, x in value.items())
    if isinstance(value, list | tuple | np.ndarray):
        return (
            f"({', '.join(map(shown, value))})"
            if len(value) <= _LISTED
            else f"{len(value):,} entries"
        )
    return "a function in Python" if callable(value) else type(value).__name__


def _meaning(quantity: Any) -> str:
    where = (
        f" in the scenario {scenario}" if (scenario := getattr(quantity, "scenario", None)) else ""
    )
    if isinstance(time := getattr(quantity, "time", None), Real):
        where = f" {'by' if isinstance(quantity, Arrival) else 'at'} the time {shown(time)}{where}"
    return _what(quantity) + where


def _names(keys: Any) -> str:
    return " and ".join(map(str, keys_of(keys)))


def _what(quantity: Any) -> str:
    match quantity:
        case Flux():
            return f"the flow out through {_names(quantity.boundary)}"
        case Point():
            return f"the head at {shown(quantity.at)}"
        case Mean(boundary=boundary) if boundary is not None:
            return f"the average head along {_names(boundary)}"
        case Mean(region=region) | Gradient(region=region):
            kind = "head" if isinstance(quantity, Mean) else "gradient of the head"
            return f"the average {kind} over {'the domain' if region is None else shown(region)}"
        case WellHead():
            return f"the head in the well {quantity.well}"
        case SquaredL2():
            return "the integral of the head's square"
        case Travelling():
            return _journey(quantity)
        case Formula(value=text) | (str() as text):
            return f"the value of {text}"
    return "a function of the solution"


def _journey(quantity: Travelling) -> str:
    water = f"the water {'at' if quantity.backward else 'from'} {shown(quantity.start)}"
    ends = " or ".join(map(str, keys_of(quantity.to or ())))
    if not isinstance(quantity, TravelTime):
        verb = "came from" if quantity.backward else "reaches"
        return f"the share of {water} that {verb} {ends or 'any boundary'}"
    share = quantity.quantile
    part = "" if share is None else f"{100 * share:g}% of " if share else "the first of "
    way = (
        f"since it {f'left {ends}' if ends else 'came in'}"
        if quantity.backward
        else f"to {ends or 'where it leaves'}"
    )
    return f"the travel time of {part}{water} {way}"
