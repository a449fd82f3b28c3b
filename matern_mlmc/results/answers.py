"""A result's estimates in plain sentences, and their units."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from matern_mlmc.errors import InputError
from matern_mlmc.results.estimate import Estimate
from matern_mlmc.support.columns import ENDLESS, quantity_of
from matern_mlmc.support.text import readable, to_accuracy

KINDS = ["length", "time", "flow"]  # of which a unit serves all the quantities
_ROUNDING = 1e-7  # of a value: what the iterations of a solver may leave


def checked_labels(title: object = None, units: object = None) -> dict[str, Any]:
    """Return those of a result's title and units that are given."""
    if not isinstance(title, str | None):
        raise InputError(f"the title must be text in quotes, not {title!r}")
    pairs = units.items() if isinstance(units, Mapping) else [(None, None)] * (units is not None)
    if not all(isinstance(x, str) for pair in pairs for x in pair):
        raise InputError(f'units must be a table of texts, as in {{ length = "m" }}, not {units!r}')
    return ({} if title is None else {"title": title}) | (
        {} if units is None else {"units": dict(pairs)}
    )


def unit_of(result: Any, name: str) -> str:
    """Return the unit of a quantity, a statistic or a parameter, or nothing if none is known."""
    if name in result.units:
        return str(result.units[name])
    if statistic := result.statistics.get(name):
        unit = (
            unit_of(result, str(statistic["of"])) if statistic.get("of") not in (None, name) else ""
        )
        return {"std": unit, "quantile": unit, "variance": unit and f"({unit})²"}.get(
            statistic.get("kind"), ""
        )
    own, kinds = quantity_of(name), result.study.kinds if result.study else {}
    return str(result.units.get(own) or result.units.get(kinds.get(own), ""))


def labelled(result: Any, name: str) -> str:
    return f"{name} ({unit})" if (unit := unit_of(result, name)) else name


def varies(low: float, high: float) -> bool:
    """Return whether a range is wider than what the solvers leave."""
    return high - low > _ROUNDING * abs(low)


def with_unit(text: str, unit: str) -> str:
    return f"{text} {unit}".rstrip()


def mean_and_error(estimate: Estimate) -> tuple[str, str]:
    """Return an estimate, and how far its confidence interval reaches, as text."""
    if not math.isfinite(estimate.mean):
        return "none", "-"
    reach = max(estimate.interval[1] - estimate.mean, estimate.mean - estimate.interval[0])
    accuracy = estimate.standard_error if math.isnan(estimate.rmse) else reach
    return to_accuracy(estimate.mean, accuracy), "-" if math.isnan(
        estimate.rmse
    ) else f"± {readable(reach)}"


def range_text(low: float, high: float) -> str:
    """Return a range as text. It is known only to a few percent of its width."""
    width = abs(low) if high > ENDLESS else high - low
    return " to ".join("never" if x > ENDLESS else to_accuracy(x, width / 3) for x in (low, high))


def sentences(result: Any) -> Iterator[tuple[str, str]]:
    """Yield each name with what the result says of it. Those with a list of times are left out."""
    meanings = result.study.meanings if result.study else {}
    for name, estimate in result.quantities.items():
        unit, (mean, error) = unit_of(result, name), mean_and_error(estimate)
        value = with_unit(mean if error == "-" else f"{mean} {error}", unit)
        if name in result.statistics:
            yield name, _of_statistic(result, result.statistics[name], estimate, value)
        elif quantity_of(name) not in result.series:
            low, high = result.ranges.get(name, (0, 0))[:2]
            text = f"This is {meanings[name]}. " if name in meanings else ""
            if not math.isfinite(estimate.mean):
                text += "It has no finite mean."
            elif varies(low, high) or name not in result.ranges:
                text += f"Its mean is {value}."
            elif estimate.rmse < _ROUNDING * abs(estimate.mean):
                text += f"It is {with_unit(f'{estimate.mean:,.7g}', unit)}."
            else:
                text += f"It is {value}."
            if varies(low, high):
                spread = with_unit(range_text(low, high), unit)
                text += f" With a probability of 90% it lies in the range from {spread}."
            yield name, text


def _of_statistic(result: Any, statistic: Mapping[str, Any], estimate: Estimate, value: str) -> str:
    of, kind = statistic.get("of"), statistic.get("kind")
    if kind == "probability":
        words = {"above": "above", "below": "at most"}
        limits = (
            f"{words[k]} {with_unit(f'{x:,.10g}', unit_of(result, str(of)))}"
            for k, x in statistic.items()
            if k in words
        )
        scaled = {k: 100 * getattr(estimate, k) for k in ["mean", "rmse", "standard_error", "bias"]}
        mean, error = mean_and_error(replace(estimate, **scaled, bounds=(0.0, 100.0)))
        value = f"{mean}%" + f" {error} points" * (error != "-")
        return f"The chance that {of} is {' and '.join(limits)} is {value}."
    if kind == "quantile":
        return (
            f"With a probability of {100 * statistic['probability']:g}%, {of} stays below {value}."
        )
    return f"The {'standard deviation' if kind == 'std' else kind} of {of} is {value}."
