"""Pictures of a site in plan: its lines and wells, and a capture zone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import PercentFormatter
from matplotlib.tri import Triangulation

from matern_mlmc.report.charts import in_unit, short
from matern_mlmc.results.maps import Maps
from matern_mlmc.results.site_plan import SitePlan
from matern_mlmc.results.zone import CHANCES, for_outlines
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.text import printable

_LAND, _WATER, _REGION, _PATH, _PLUME = "#f6f4ee", "#1f78b4", "#8c510a", "#3d5a80", "#c0392b"
_POINT, _OBSERVED = "#6a3d9a", "#1b7a6e"
HALO = [withStroke(linewidth=3, foreground="white")]
_MOST_LABELS = 20  # of one kind, beyond which they would hide the site
_FARTHEST = 6  # times the zone's extent, beyond which paths are not shown whole
_STYLES: Any = ":", "-", "--"  # of the outlines


def _patch(rings: Any, **style: Any) -> PathPatch:
    return PathPatch(Path.make_compound_path(*(Path(x, closed=True) for x in rings)), **style)


def draw_site(panel: Axes, site: SitePlan, length: str) -> PathPatch:
    """Draw the domain with its named parts, and return the patch that maps are clipped to."""
    land = panel.add_patch(_patch(site.outline, facecolor=_LAND, linewidth=0, zorder=0))
    panel.add_patch(_patch(site.outline, fill=False, edgecolor="0.25", linewidth=0.9, zorder=4))
    draw_features(panel, site, is_named=True)
    panel.set(xlabel=in_unit(site.axes[0], length), ylabel=in_unit(site.axes[1], length))
    panel.ticklabel_format(useOffset=False, style="plain")
    panel.locator_params(nbins=6)
    return land  # type: ignore[return-value]


def draw_features(panel: Axes, site: SitePlan, *, is_named: bool) -> None:
    """Draw the site's regions, lines, wells and starts."""

    def label(name: str, at: Floats, colour: str, count: int) -> None:
        if is_named and count <= _MOST_LABELS:
            style: dict[str, Any] = {"textcoords": "offset points", "path_effects": HALO}
            panel.annotate(short(name), tuple(at), (6, 6), color=colour, zorder=9, **style)

    for name, rings in site.regions.items():
        panel.add_patch(_patch(rings, fill=False, hatch="///", edgecolor=_REGION, zorder=5))
        label(name, rings[0][rings[0][:, 1].argmax()], _REGION, len(site.regions))
    for name, lines in site.lines.items():
        panel.add_collection(LineCollection(lines, colors=_WATER, linewidths=2.2, zorder=5))
        points = np.vstack(lines)
        nearest = np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()
        label(name, points[nearest], _WATER, len(site.lines))
    for name, at in site.wells.items():
        panel.plot(*at.T, "o", markersize=7, color="k", markeredgecolor="w", zorder=8)
        label(name, at[0], "k", len(site.wells))
    for name, at in site.starts.items():
        panel.plot(*at.T, "-" if len(at) > 1 else "s", color=_PLUME, zorder=8)
        label(name, at[len(at) // 2], _PLUME, len(site.starts))


def _figure_for(shown: Floats) -> tuple[Figure, Axes, bool]:
    """Return a figure whose panel holds these points, and whether that is to scale."""
    extent = np.ptp(shown, axis=0)
    shape = extent[1] / extent[0]
    figure = Figure(figsize=(11, 8.6 * np.clip(shape, 0.35, 1.0) + 1.7), layout="constrained")
    limits = np.transpose([shown.min(axis=0) - extent / 30, shown.max(axis=0) + extent / 30])
    panel, to_scale = figure.subplots(), bool(0.1 < shape < 4)
    panel.set(xlim=limits[0], ylim=limits[1], aspect="equal" if to_scale else "auto")
    return figure, panel, to_scale


def site_figure(site: SitePlan, observed: Mapping[tuple[float, ...], str], length: str) -> Figure:
    """Draw the site with its boreholes, its `observed` heads by name, and its points."""
    figure, panel, to_scale = _figure_for(np.vstack(site.outline))
    draw_site(panel, site, length)
    own = ["xyz".index(axis) for axis in site.axes]
    heads = [np.take(x, own) if len(x) == 3 else x for x in observed]
    marks: list[tuple[str, Any, str, str]] = [
        ("borehole", [] if site.boreholes is None else site.boreholes, "x", _REGION),
        ("observed head", heads, "v", _OBSERVED),
        ("head that is estimated", [x[0] for x in site.points.values()], "D", _POINT),
    ]
    keys = [Line2D([], [], color=_WATER, linewidth=2.2, label="boundary or stream")] * bool(
        site.lines
    )
    keys += [Line2D([], [], color="k", marker="o", linestyle="", label="well")] * bool(site.wells)
    for text, places, marker, colour in (each for each in marks if len(each[1])):
        keys += panel.plot(
            *np.transpose(places), marker, color=colour, markersize=5, zorder=7, label=text
        )
    style: dict[str, Any] = {"textcoords": "offset points", "color": _POINT, "path_effects": HALO}
    for name, at in site.points.items() if len(site.points) <= _MOST_LABELS else ():
        panel.annotate(short(name), tuple(at[0]), (6, -12), **style)
    for name, place in (
        zip(observed.values(), heads, strict=True) if len(heads) <= _MOST_LABELS else ()
    ):
        borehole = name.rpartition(" (")[0] or name.rpartition(", ")[2]
        panel.annotate(
            short(borehole), tuple(place), (5, 5), fontsize=8, **style | {"color": _OBSERVED}
        )
    panel.set_title("Not to scale" * (not to_scale))
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=5, frameon=False, fontsize=10)
    return figure


def zone_figure(maps: Maps, units: Mapping[str, str]) -> Figure:
    """Draw the chance of capture with its three outlines, and some sampled paths."""
    zone = maps.zone
    assert zone
    chances = for_outlines(maps.cells, maps.mean)
    points, whole = zone.flat(maps.points), np.vstack(zone.site.outline)
    shown = np.vstack([points, *zone.plumes])
    if np.ptp(shown, axis=0).max() > _FARTHEST * np.ptp(points, axis=0).max():
        shown = points
    if (np.ptp(shown, axis=0) > np.ptp(whole, axis=0) / 3).any():
        shown = whole
    figure, panel, to_scale = _figure_for(shown)
    land = draw_site(panel, zone.site, units.get("length", ""))
    steps, grid = (
        [CHANCES[0], *np.arange(0.1, 0.95, 0.1), CHANCES[-1], 1],
        Triangulation(points[:, 0], points[:, 1], maps.cells),
    )
    filled = panel.tricontourf(
        grid, chances.clip(0, 1 - 1e-9), steps, cmap="GnBu", vmin=-0.2, vmax=1.4
    )
    filled.set_clip_path(land)
    keys = []
    for chance, style in zip(CHANCES, _STYLES, strict=True):
        if chances.min() < chance < chances.max():
            line = panel.tricontour(
                grid, chances, [chance], colors="k", linestyles=style, linewidths=1.2, zorder=3
            )
            line.set_clip_path(land)
            keys.append(Line2D([], [], color="k", linestyle=style, label=f"{chance:.0%} outline"))
    kinds = (
        (zone.paths, _PATH, "sampled paths to it"),
        (zone.plumes, _PLUME, "sampled paths from the start"),
    )
    for lines, colour, text in (each for each in kinds if each[0]):
        panel.add_collection(
            LineCollection(lines, colors=colour, linewidths=0.6, alpha=0.7, zorder=2)
        )
        keys.append(Line2D([], [], color=colour, linewidth=0.8, label=text))
    title = f"The chance that water reaches {printable(zone.title(units))[:80]}"
    panel.set_title(title + ", not to scale" * (not to_scale))
    bar = panel.inset_axes((1.02, 0, 0.025, 1))
    figure.colorbar(
        filled,
        bar,
        format=PercentFormatter(1),
        spacing="proportional",
        ticks=[0.05, 0.25, 0.5, 0.75, 0.95],
    )
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=5, frameon=False, fontsize=10)
    return figure
