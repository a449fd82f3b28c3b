"""Pictures of a calibration: the fit to the observations, and the prior beside the posterior."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from matern_mlmc.report.charts import in_unit, short
from matern_mlmc.report.figures import maps_figure
from matern_mlmc.results.answers import unit_of
from matern_mlmc.results.calibration import OUTLYING, Calibration, ObservationFit
from matern_mlmc.results.result import Result
from matern_mlmc.results.site_plan import SitePlan
from matern_mlmc.support.columns import ENDLESS

_PRIOR, _POSTERIOR = "0.72", "#1f78b4"
_MOST_ROWS = 12  # of quantities and parameters in one chart


def figures(result: Result, site: SitePlan | None) -> Iterator[tuple[str, str, Figure]]:
    """Yield each picture with its name and its caption. Those of Z share their colour scales."""
    if not (calibration := result.calibration):
        return
    length = result.units.get("length", "")
    yield "observations", "The fit to the observations.", _fit_figure(calibration, length)
    yield (
        "narrowing",
        "What the observations have narrowed.",
        _narrowing_figure(calibration, result),
    )
    after = calibration.field
    before = replace(after, mean=after.others["prior_mean"], std=after.others["prior_std"])
    both = np.array([[before.mean, after.mean], [before.std, after.std]])
    limits = np.transpose([both.min(axis=(1, 2)), both.max(axis=(1, 2))])
    for kind, maps in [("prior", before), ("posterior", after)] if both[1].any() else ():
        figure = maps_figure(maps, f"Z in the {kind}", limits, length=length, site=site)
        given = "without" if kind == "prior" else "given"
        yield (
            f"field-{kind}",
            f"Z, the logarithm of the conductivity or transmissivity, {given} the observations.",
            figure,
        )


def _fit_figure(calibration: Calibration, length: str) -> Figure:
    """Draw the simulated heads against the observed ones, and every observation's residual."""
    fits = calibration.observations
    heads = [each for each in fits if each.place]
    figure = Figure(figsize=(12 if heads else 7, 5), layout="constrained")
    *first, residuals = figure.subplots(1, 1 + bool(heads), squeeze=False)[0]
    for panel in first:
        _against_each_other(panel, heads, length)
    sizes = np.array([each.residual for each in fits])
    residuals.axhspan(-2, 2, color="0.93", label="within two errors")
    residuals.axhline(0, color="k", linewidth=0.8)
    residuals.plot(np.arange(len(fits)) + 1, sizes, "o", markersize=4, color=_POSTERIOR)
    for i in np.argsort(-np.abs(sizes))[:5]:
        if abs(sizes[i]) > OUTLYING:
            residuals.annotate(
                short(fits[i].name), (i + 1, sizes[i]), (5, 3), textcoords="offset points"
            )
    residuals.set(
        xlabel="observations, in the order given",
        ylabel="observed less simulated, in errors",
        title="Residuals",
    )
    residuals.locator_params("x", integer=True, min_n_ticks=1)
    residuals.legend()
    return figure


def _against_each_other(panel: Axes, heads: Sequence[ObservationFit], length: str) -> None:
    observed = [each.value for each in heads]
    for kind, colour in [("prior", _PRIOR), ("posterior", _POSTERIOR)]:
        spreads = [getattr(each, kind) for each in heads]
        lows, highs = [x.low for x in spreads], [x.high for x in spreads]
        panel.vlines(observed, lows, highs, color=colour, label=f"{kind}, 5% to 95%")
    panel.plot(observed, [x.posterior.mean for x in heads], "o", markersize=4, color=_POSTERIOR)
    panel.axline((observed[0], observed[0]), slope=1, color="k", linewidth=0.8)
    panel.set(
        xlabel=in_unit("observed head", length),
        ylabel=in_unit("simulated head", length),
        title="Simulated against observed",
    )
    panel.legend()


def _narrowing_figure(calibration: Calibration, result: Result) -> Figure:
    """Draw each quantity's and each parameter's range, without the observations and with them."""
    parameters = [*calibration.parameters.items()][: _MOST_ROWS // 2]
    rows = [*[*calibration.quantities.items()][: _MOST_ROWS - len(parameters)], *parameters]
    figure = Figure(figsize=(10, 0.8 + 1.05 * len(rows)), layout="constrained")
    figure.suptitle("The mean, and the range from 5% to 95%")
    for panel, (name, each) in zip(
        figure.subplots(len(rows), squeeze=False)[:, 0], rows, strict=True
    ):
        for height, (spread, colour) in enumerate(
            [(each.posterior, _POSTERIOR), (each.prior, _PRIOR)]
        ):
            ends = np.array([spread.low, spread.high, spread.mean])
            ends[ends > ENDLESS] = np.nan
            panel.plot(ends[:2], [height] * 2, color=colour, linewidth=9, solid_capstyle="butt")
            panel.plot(ends[2], height, "k|", markersize=13)
        panel.set(yticks=[0, 1], yticklabels=["posterior", "prior"], ylim=(-0.7, 1.7))
        panel.set_title(in_unit(short(name), unit_of(result, name)), loc="left", fontsize=11)
        panel.spines[["left", "right", "top"]].set_visible(False)
    return figure
