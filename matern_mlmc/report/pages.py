"""Writes a result as a folder of pictures, with a page that shows them."""

import importlib.util
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from matern_mlmc.errors import InputError, about, number
from matern_mlmc.estimators.core.summary import curve_of
from matern_mlmc.estimators.statistics.empirical import Empirical, Part
from matern_mlmc.estimators.statistics.kinds import PROBES
from matern_mlmc.report import calibration, charts
from matern_mlmc.report.figures import maps_figure
from matern_mlmc.report.html_page import page
from matern_mlmc.report.plans import site_figure, zone_figure
from matern_mlmc.results.answers import checked_labels, unit_of
from matern_mlmc.results.geotiff import has_a_plan, require_a_plan
from matern_mlmc.results.maps import Maps
from matern_mlmc.results.result import Result, result_from_json
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.samples import Samples, last_run
from matern_mlmc.support.files import replacing, require_writable

_FILES = (
    "maps.png",
    "field.png",
    "maps.vtu",
    "maps.tif",
    "distributions.png",
    "indices.png",
    "series.png",
    "site.png",
    "observations.png",
    "narrowing.png",
    "field-prior.png",
    "field-posterior.png",
)
_STYLE = {"font.size": 11, "text.parse_math": False, "text.usetex": False}  # names stay text


def write_report(
    source: Result | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    pixel_size: float | None = None,
    title: str | None = None,
    units: Mapping[str, str] | None = None,
) -> list[Path]:
    """Write a result as one self-contained page, `index.html`, with its pictures beside it.

    Args:
        source: a `Result`, the name of a saved one, or the name of a store, whose last run is
            drawn.
        folder: where the files go. It is made if it does not exist.
        pixel_size: that of the maps' GeoTIFF. Without it, one is written only if the domain has a
            coordinate system.
        title, units: these replace the result's own. `units` is a dict with any of the keys
            "length", "time" and "flow", and of the names of quantities.

    Returns:
        The paths of the files that were written.

    Example:
        >>> def model(level, draws):  # its mean tends to 1 as the level grows
        ...     return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(1))
        >>> [path.name for path in mm.write_report(mm.mlmc(model, rmse=0.02), "report")]
        ['levels.png', 'index.html']
    """
    result, folder = source if isinstance(source, Result) else _load(Path(source)), Path(folder)
    result = replace(result, **checked_labels(title, units))
    if pixel_size is not None:
        number("pixel_size", pixel_size, above=0)
        for _, maps in _all_maps(result):
            require_a_plan(maps.points, maps.cells)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot make the folder {folder}: {error}") from None
    require_writable(index := folder / "index.html")
    files, pictures = [], {}
    with rc_context(_STYLE):  # type: ignore[arg-type]
        for name, section, caption, figure in _figures(result):
            files.append(folder / f"{name}.png")
            with replacing(files[-1]) as partial:
                figure.savefig(partial, dpi=110)
            pictures[name] = section, caption, files[-1].read_bytes()
    for name, maps in _all_maps(result):
        files.append(folder / f"{name}.vtu")
        maps.save(files[-1])
        if maps.zone and importlib.util.find_spec("shapely"):
            files.append(folder / f"{name}.geojson")
            maps.save(files[-1])
        if pixel_size is not None or (maps.crs and has_a_plan(maps.points, maps.cells)):
            files.append(folder / f"{name}.tif")
            maps.save(files[-1], pixel_size=pixel_size)
    for stale in {folder / name for name in (*_FILES, *_named_maps_of(index))} - {*files}:
        if stale.is_file():  # left by an earlier run
            stale.replace(stale.with_name(f"earlier-{stale.name}"))
    listed = "".join(f"<!-- beside this page: {x.name} -->\n" for x in files)
    with replacing(index) as partial:
        partial.write_text(page(result, pictures) + listed, encoding="utf-8", errors="replace")
    return [*files, index]


def _named_maps_of(index: Path) -> list[str]:
    """Return the files of named maps that an earlier page lists, to tell them from the user's."""
    text = index.read_text(encoding="utf-8", errors="replace") if index.is_file() else ""
    return re.findall(r"<!-- beside this page: (maps-[\w.-]+) -->", text)


def _all_maps(result: Result) -> Iterator[tuple[str, Maps]]:
    """Yield each map with its files' name, which has only letters and digits of the user's."""
    if result.maps:
        yield "maps", result.maps
    taken = set[str]()
    for place, (name, maps) in enumerate(result.other_maps.items(), 1):
        word = re.sub("[^a-z0-9]+", "_", name.lower())[:40]
        yield f"maps-{word}" + f"-{place}" * (word in taken), maps
        taken.add(word)


def _figures(result: Result) -> Iterator[tuple[str, str, str, Figure]]:
    """Yield each picture with its file's name, its section of the page, and its caption."""
    units, found, site = (
        result.units,
        result.calibration,
        result.study.site if result.study else None,
    )
    length = units.get("length", "")
    if site:
        observed = {x.place: x.name for x in found.observations[::-1] if x.place} if found else {}
        caption = "The domain, with its boundaries, wells and data."
        yield "site", "The site", caption, site_figure(site, observed, length)
    if result.series:
        caption = "Each quantity's mean and range at its times."
        yield "series", "Over time", caption, charts.courses(result)
    for name, maps in _all_maps(result):
        if maps.zone:
            yield (
                name,
                "Maps",
                "The capture zone, with some sampled paths.",
                zone_figure(maps, units),
            )
            continue
        is_head = maps.of == "u" and result.study is not None
        label, unit = (
            ("the head", length) if is_head else (charts.short(maps.of), unit_of(result, maps.of))
        )
        caption = f"The mean and the standard deviation of {label}."
        yield name, "Maps", caption, maps_figure(maps, label, unit=unit, length=length, site=site)
        if {"field_mean", "field_std"} <= (others := maps.others).keys() and not found:
            field = replace(maps, mean=others["field_mean"], std=others["field_std"])
            caption = "Z, the logarithm of the conductivity or transmissivity, given the boreholes."
            yield "field", "Maps", caption, maps_figure(field, "Z", length=length, site=site)
    if result.distributions:
        caption = "The probability that each quantity is at most a value."
        yield "distributions", "Distributions", caption, charts.distributions(result)
    for name, caption, figure in calibration.figures(result, site):
        yield name, "Calibration", caption, figure
    yield (
        "levels",
        "Appendix",
        "How the levels converge, and what they cost.",
        charts.levels(result),
    )
    if len(result.levels[0].index) > 1:
        yield "indices", "Appendix", "The samples of each index.", charts.index_set(result)


def _load(path: Path) -> Result:
    try:
        with open(path, "rb") as file:
            is_store = file.read(6) == b"SQLite"
    except (OSError, ValueError):
        is_store = False
    if not is_store:
        return Result.load(path)
    samples = Samples(path)
    text, stream = last_run(samples)
    with about(str(path)):
        result = result_from_json(text)
    if result.method == "unbiased":  # its weights are not in the store
        return result
    # The samples give the distribution of every quantity, though not its error.
    arrays, weights = (read(result.seed, stream) for read in (samples.arrays, samples.weights))
    keys = {tuple(x if len(x) > 1 else x[0] for x in t.indices): t for t in _terms(result)}
    if not keys.keys() <= arrays.keys():
        return result
    total = sum(term.signs @ weights[key].mean(axis=0) for key, term in keys.items())
    shares, curves = (
        {k: weights[k] / len(weights[k]) / total for k in keys},
        dict(result.distributions),
    )
    for q, name in enumerate(samples.quantity_names):
        if all(each.of != name for each in curves.values()):
            parts = [Part(arrays[k][..., q], term.signs, shares[k]) for k, term in keys.items()]
            curves[name] = curve_of(name, Empirical(parts), np.nan * PROBES, np.inf)
    return replace(result, distributions=curves)


def _terms(result: Result) -> list[Term]:
    first, *others = indices = [level.index for level in result.levels]
    if len(first) > 1:
        return [Term.mixed(index, first) for index in indices]
    pairs = zip(others, indices, strict=False)
    return [Term.value(*first), *(Term(pair, (1, -1)) for pair in pairs)]
