"""A result's tables and closing lines, for the terminal, a notebook and the report."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from matern_mlmc.results.answers import labelled, mean_and_error, range_text, varies
from matern_mlmc.results.budget import budget_table, fate_table
from matern_mlmc.results.estimate import Estimate
from matern_mlmc.results.maps import map_notes
from matern_mlmc.support.columns import ENDLESS
from matern_mlmc.support.text import duration, figure, index_text, printable, readable, to_accuracy

_SHOWN = 0.05, 0.25, 0.5, 0.75, 0.95
_ERRORS = ["rmse", "tolerance", "std error", "bias"]

type HeaderAndRows = tuple[list[str], list[list[str]]]


def tables(result: Any) -> list[HeaderAndRows]:
    """Return all that a printed result shows."""
    if not result.levels:
        return []
    return [
        _estimate_table(result),
        *([curve_table(result)] if result.distributions else []),
        *(
            result.calibration.tables(label=lambda x: labelled(result, x))
            if result.calibration
            else ()
        ),
        *itertools.starmap(fate_table, result.fates.items()),
        *map(budget_table, result.budgets),
        level_table(result),
    ]


def _confidence(result: Any) -> str:
    return f"{100 * next(iter(result.quantities.values())).confidence:g}%"


def _errors(estimate: Estimate) -> list[str]:
    return [
        *map(readable, (estimate.rmse, estimate.tolerance, estimate.standard_error, estimate.bias))
    ]


def _estimate_table(result: Any) -> HeaderAndRows:
    """The range of a quantity's values stands apart from the errors of its mean."""
    ranges = {k: range_text(x[0], x[1]) for k, x in result.ranges.items() if varies(x[0], x[1])}
    header = [
        "quantity",
        "estimate" if result.statistics else "mean",
        f"its {_confidence(result)} error",
    ]
    rows = [
        [
            labelled(result, name),
            *mean_and_error(x),
            *[ranges.get(name, "-")] * bool(ranges),
            *_errors(x),
        ]
        for name, x in result.quantities.items()
    ]
    return [*header, *["range, 5% to 95%"] * bool(ranges), *_ERRORS], rows


def error_table(result: Any) -> HeaderAndRows:
    rows = [
        [labelled(result, k), mean_and_error(x)[0], *_errors(x)]
        for k, x in result.quantities.items()
    ]
    return ["quantity", "estimate", *_ERRORS], rows


def curve_table(result: Any) -> HeaderAndRows:
    rows = []
    for name, curve in result.distributions.items():
        values = np.interp(_SHOWN, curve.probabilities, curve.values)
        spread = np.ptp(np.where(values > ENDLESS, values[0], values))
        shown = ("never" if x > ENDLESS else to_accuracy(x, spread / 10) for x in values)
        rows.append([name, *shown, readable(max(curve.rmse))])
    return ["distribution", *(f"{p:.0%}" for p in _SHOWN), "largest rmse"], rows


def level_table(result: Any) -> HeaderAndRows:
    rows = [
        [index_text(x.index), figure(x.cells, ","), f"{x.samples:,}", f"{x.seconds:.2f}"]
        for x in result.levels
    ]
    return [
        "level" if len(result.levels[0].index) == 1 else "index",
        "cells",
        "samples",
        "seconds",
    ], rows


def verdict(result: Any) -> str:
    """Return the sentence that says whether the tolerance was reached, how soon and by what."""
    text = "Tolerance reached" if result.converged else "Tolerance NOT reached"
    bounded = [*result.quantities.values(), *result.distributions.values()]
    if result.converged and all(each.tolerance == math.inf for each in bounded):
        text = "Best estimate for the time given,"
    elif result.converged and result.criterion == "confidence":
        text += f" with {_confidence(result)} confidence"
    solver = f", {result.solver} solver" if result.solver else ""
    solver += f", {result.workers} workers" * (result.workers > 1)
    solver += f", {result.reused_samples:,} stored samples" * (result.reused_samples > 0)
    return (
        f"{text} in {duration(result.seconds)}, of which set-up {duration(result.setup_seconds)} "
        f"({result.method}, seed {result.seed}{solver})."
    )


def notes(result: Any) -> Iterator[str]:
    """Yield what the run says of its field, and of its own choices."""
    if result.details:
        pairs = (f"{name.replace('_', ' ')} {x:.6g}" for name, x in result.details.items())
        yield f"Field: {printable(', '.join(pairs))}."
    yield from map(printable, result.notes)


def closing_lines(result: Any) -> list[str]:
    lines = [verdict(result), *notes(result)]
    lines += result.calibration.sentences() if result.calibration else ()
    lines += [f"Reason: {printable(result.reason)}"] if result.reason else []
    lines += [f"Warning: {printable(warning)}" for warning in result.warnings]
    lines += (
        x
        for maps in (result.maps, *result.other_maps.values())
        if maps
        for x in map_notes(maps, result.units)
    )
    return [*dict.fromkeys(lines)]
