"""Charts of a result's levels, its index set and its distributions."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from matern_mlmc.estimators.core.rates import fit_decay
from matern_mlmc.results.answers import unit_of
from matern_mlmc.results.estimate import quantile
from matern_mlmc.results.result import LevelResult, Result
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.columns import ENDLESS, column_at
from matern_mlmc.support.text import printable

_MOST = 6  # the most quantities in one chart
_FITTED = 3  # rates are fitted to this many of the finest corrections
_PLAIN = FuncFormatter(lambda x, _: f"{x:g}")


def short(name: str) -> str:
    return printable(name if len(name) <= 24 else f"{name[:23]}…")


def in_unit(label: str, unit: str) -> str:
    return f"{label} ({short(unit)})" if unit else label


def levels(result: Result) -> Figure:
    """Draw each level's mean, variance, time and samples, along each axis of a multi-index."""
    lines = _lines(result.levels)
    figure = Figure(figsize=(12, 8), layout="constrained")
    means, variances, costs, samples = panels = figure.subplots(2, 2).ravel()
    names = [*result.levels[0].means][: max(_MOST // len(lines), 1)]
    for (where, line), marker in zip(lines.items(), itertools.cycle("os^"), strict=False):
        x = np.array([max(each.index) for each in line], float)
        counts = np.array([max(each.samples, 1) for each in line], float)
        for colour, name in enumerate(names):
            style = {"marker": marker, "color": f"C{colour}"}
            mean = np.abs([each.means[name] for each in line])
            variance = np.array([each.variances[name] for each in line])
            noise = np.sqrt(np.abs(variance) / counts) / np.where(mean > 0, mean, 1)
            label = f"{short(name)}{where}"
            _draw(means, x, mean, f"{label}{_rate('α', x, mean, noise, 1)}", style)
            _draw(
                variances, x, variance, f"{label}{_rate('β', x, variance, counts**-0.5, 2)}", style
            )
        times, style = [each.seconds for each in line] / counts, {"marker": marker, "color": "k"}
        used = np.flatnonzero((times > 0) & (counts >= 8))[1:][-_FITTED:]
        rate = (
            f": γ = {np.polyfit(x[used], np.log2(times[used]), 1)[0]:.2f}"
            if len({*x[used]}) > 1
            else ""
        )
        _draw(costs, x, times, f"time{where}{rate}", style)
        _draw(samples, x, counts, f"samples{where}", style)
    titles = "size of the mean", "variance", "seconds a sample", "samples"
    for panel, title in zip(panels, titles, strict=True):
        panel.set(xlabel="level", ylabel=title)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        panel.grid(alpha=0.3)
        if panel.lines:
            panel.legend(fontsize=9)
    figure.suptitle(
        f"{short(result.method)}: the first level's value, and each later level's difference"
        + f" (the first {len(names)} quantities)" * (len(names) < len(result.levels[0].means))
        + "\nWith each level, means fall by 2^α, variances fall by 2^β, and times grow by 2^γ"
    )
    return figure


def _lines(terms: Sequence[LevelResult]) -> dict[str, list[LevelResult]]:
    origin = terms[0].index
    if len(origin) == 1:
        return {"": [*terms]}
    return {
        f", direction {i + 1}": [
            x for x in terms if not np.delete(np.subtract(x.index, origin), i).any()
        ]
        for i in range(len(origin))
    }


def _rate(symbol: str, x: Floats, values: Floats, noise: Floats, power: int) -> str:
    spans, last = np.column_stack([x[:-1], x[1:]])[-_FITTED:], slice(max(len(x) - _FITTED, 1), None)
    if np.count_nonzero(values[last] > 0) < 2 or not (np.diff(x) > 0).all():
        return ""
    rate, error = fit_decay(values[last], noise[last], spans=spans, power=power)
    return f": {symbol} = {rate:.2f} ± {error:.2f}" if error < 1 else ""


def _draw(panel: Axes, x: Floats, y: Floats, label: str, style: dict[str, str]) -> None:
    if (shown := np.isfinite(y) & (y > 0)).any():
        # A label that begins with _ would be left out of the legend.
        panel.semilogy(x[shown], y[shown], label=f" {label}", **style)
        decades = np.ptp(np.log10(panel.get_ylim()))
        marks = (1,) if decades > 3 else (1, 2, 5) if decades > 1 else range(1, 10)
        panel.yaxis.set_major_locator(LogLocator(subs=marks))
        panel.yaxis.set_major_formatter(_PLAIN)
        panel.yaxis.set_minor_formatter(NullFormatter())


def index_set(result: Result) -> Figure:
    """Draw each index's number of samples, with a panel for each level of further directions."""
    slices = sorted({level.index[2:] for level in result.levels})[:12]
    columns = min(len(slices), 4)
    rows, side = math.ceil(len(slices) / columns), 6 if len(slices) == 1 else 3.1
    figure = Figure(figsize=(side * columns + 1.5, side * rows + 0.5), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    norm = LogNorm(1, max(2, *(level.samples for level in result.levels)))
    corners = np.array([level.index[:2] for level in result.levels], float)
    for panel, rest in zip(panels, slices, strict=False):
        here = [level for level in result.levels if level.index[2:] == rest]
        for level in here:
            (i, j), counts = level.index[:2], [[max(level.samples, 1)]]
            edges = [i - 0.46, i + 0.46], [j - 0.46, j + 0.46]
            image = panel.pcolormesh(*edges, counts, norm=norm)
        limits = np.transpose([corners.min(axis=0) - 0.6, corners.max(axis=0) + 0.6])
        panel.set(xlim=limits[0], ylim=limits[1], aspect="equal")
        panel.set(xlabel="level in direction 1", ylabel="level in direction 2")
        panel.set_title(f"level {', '.join(map(str, rest))} in direction 3" * bool(rest), size=11)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for panel in panels[len(slices) :]:
        panel.set_visible(False)
    bar = figure.colorbar(image, ax=panels, label="samples", shrink=0.8, format=_PLAIN)
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    figure.suptitle(f"{short(result.method)}: the index set")
    return figure


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(4.5 * columns, 7), 4.2 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def distributions(result: Result) -> Figure:
    curves = [*result.distributions.values()][: 2 * _MOST]
    figure, panels = _panels(len(curves))
    confidence = next(iter(result.quantities.values())).confidence
    for panel, curve in zip(panels, curves, strict=False):
        x, p, rmse = map(np.array, (curve.values, curve.probabilities, curve.rmse))
        panel.plot(x, p, label="estimate")
        if np.isfinite(rmse).all():
            below, above = ((p + sign * quantile(confidence) * rmse).clip(0, 1) for sign in (-1, 1))
            panel.fill_between(x, below, above, alpha=0.3, label=f"{100 * confidence:g}% band")
        if curve.of in result.quantities and math.isfinite(result[curve.of].mean):
            panel.axvline(result[curve.of].mean, color="k", linestyle="--", lw=1, label="mean")
        low, high = np.interp([0.002, 0.998], p, x).clip(max=x[x < ENDLESS].max(initial=x[0]))
        if low < high:
            panel.set_xlim(low - (high - low) / 20, high + (high - low) / 20)
        panel.set(
            xlabel=in_unit(short(curve.of), unit_of(result, curve.of)),
            ylabel="probability of at most this",
            ylim=(-0.02, 1.02),
        )
        panel.xaxis.set_major_locator(MaxNLocator(5))
        panel.grid(alpha=0.3)
        panel.legend(loc="lower right")
    return figure


def courses(result: Result) -> Figure:
    """Draw each quantity that has a list of times, with its range and the error of its mean."""
    shown = [*result.series.items()][: 2 * _MOST]
    figure, panels = _panels(len(shown))
    for panel, (name, series) in zip(panels, shown, strict=False):
        times, estimates = series.times, [result[column_at(name, time)] for time in series.times]
        panel.fill_between(times, series.low, series.high, alpha=0.2, label="90% of its values")
        interval = f"{100 * estimates[0].confidence:g}% interval of the mean"
        ends = np.transpose([each.interval for each in estimates])
        panel.fill_between(times, *ends, alpha=0.5, color="C0", lw=0, label=interval)
        panel.plot(times, [each.mean for each in estimates], "k.-", lw=1, label="mean")
        is_long = times[-1] > 100 * times[0] > 0 and len(times) > 2 and times[2] < times[-1] / 10
        labels = (
            in_unit("time", result.units.get("time", "")),
            in_unit(short(name), unit_of(result, name)),
        )
        panel.set(xlabel=labels[0], ylabel=labels[1], xscale="log" if is_long else "linear")
        panel.grid(alpha=0.3)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
