"""The report's one page, which holds its own pictures and style. A user's text is escaped."""

import base64
import html
import itertools
from collections.abc import Iterator, Mapping

from matern_mlmc.results import answers
from matern_mlmc.results.budget import budget_table, fate_table
from matern_mlmc.results.maps import map_notes
from matern_mlmc.results.result import Result
from matern_mlmc.results.tables import curve_table, error_table, level_table, notes, verdict
from matern_mlmc.support.columns import column_at
from matern_mlmc.support.text import html_table, printable

_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #1c2733 }}
body {{ max-width: 62em; margin: 2em auto; padding: 0 1em; font-variant-numeric: tabular-nums }}
h1 {{ line-height: 1.2 }} h2 {{ margin-top: 2em; border-bottom: 2px solid #1f78b4 }}
h1, p, dt, dd {{ overflow-wrap: anywhere }}
dt {{ font-weight: 600; margin-top: 0.7em }} dd {{ margin: 0 }}
table {{ border-collapse: collapse; margin: 1em 0; display: block; overflow-x: auto }}
td, th {{ padding: 0.2em 0.8em; text-align: right; border-bottom: 1px solid #d5dbe1 }}
td:first-child, th:first-child, .inputs td, .inputs th {{ text-align: left }}
figure {{ margin: 1.5em 0; break-inside: avoid }} img {{ max-width: 100% }}
figcaption, .aside {{ color: #52606d; font-size: 0.9em }}
.warning {{ background: #fff6e0; border-left: 4px solid #e0a100; padding: 0.5em 1em }}
.failure {{ background: #fdeaea; border-left-color: #c0392b }}
@media print {{ h2 {{ break-after: avoid }} #appendix {{ break-before: page }} }}
</style></head>
<body><h1>{title}</h1>
{body}
</body></html>
"""
_READING = (
    "A range shows how uncertain the ground leaves a quantity, and no further computing would "
    "narrow it. A figure after ± is only the error of this computation, from its samples and its "
    "meshes, with a confidence of {:g}%."
)

type Picture = tuple[str, str, bytes]  # its section, its caption, and the PNG


def page(result: Result, pictures: Mapping[str, Picture]) -> str:
    """Return the page. The answers come first, and the numerical levels are its appendix."""
    sections = {
        "Answers": _answers(result),
        "The site": (),
        "Maps": (),
        "Over time": (),
        "Distributions": [html_table(*curve_table(result))] if result.distributions else (),
        "Calibration": _calibration(result),
        "Water budget": _budgets(result),
        "Inputs": _inputs(result),
        "Appendix": _appendix(result),
    }
    body = []
    for heading, parts in sections.items():
        own = [*parts, *(_figure(*x[1:]) for x in pictures.values() if x[0] == heading)]
        anchor = heading.lower().replace(" ", "-")
        body += [f'<h2 id="{anchor}">{heading}</h2>', *own] * bool(own)
    return _PAGE.format(
        title=_text(result.title or "Estimates with their errors"), body="\n".join(body)
    )


def _text(text: str) -> str:
    return html.escape(printable(text))


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{_text(text)}</p>' if kind else f"<p>{_text(text)}</p>"


def _figure(caption: str, picture: bytes) -> str:
    source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    text = _text(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def _answers(result: Result) -> Iterator[str]:
    of_maps = (
        x for maps in (result.maps, *result.other_maps.values()) if maps for x in maps.warnings
    )
    warnings = (_paragraph(x, "warning") for x in dict.fromkeys([*result.warnings, *of_maps]))
    if result.calibration and (failure := result.calibration.failure):
        yield _paragraph(f"Do not use these answers. {failure}", "warning failure")
        yield from warnings
    elif not result.converged:
        yield _paragraph(
            f"These answers have not reached the accuracy asked for. {result.reason or ''}",
            "warning failure",
        )
    rows = (f"<dt>{_text(name)}</dt><dd>{_text(x)}</dd>" for name, x in answers.sentences(result))
    yield f"<dl>{''.join(rows)}</dl>"
    for name, series in result.series.items():
        unit, time = answers.unit_of(result, name), result.units.get("time")
        yield f"<dl><dt>{_text(name)}</dt><dd>{_text(_over_time(result, name))}</dd></dl>"
        header = [
            "time" + f" ({time})" * bool(time),
            "mean" + f" ({unit})" * bool(unit),
            "its error",
            "range, 5% to 95%",
        ]
        lines = zip(
            series.times,
            (result[column_at(name, x)] for x in series.times),
            series.low,
            series.high,
            strict=True,
        )
        yield html_table(
            header,
            (
                [f"{t:,.10g}", *answers.mean_and_error(x), answers.range_text(*ends)]
                for t, x, *ends in lines
            ),
        )
    for maps in filter(lambda each: each.zone, result.other_maps.values()):
        assert maps.zone
        yield _paragraph(maps.zone.summary(maps.points, maps.cells, maps.mean, result.units))
    yield _paragraph(
        _READING.format(100 * next(iter(result.quantities.values())).confidence), "aside"
    )
    yield from warnings  # unless they have come first


def _over_time(result: Result, name: str) -> str:
    meaning = result.study.meanings.get(name) if result.study else None
    return f"This is {meaning or name}, at several times."


def _calibration(result: Result) -> Iterator[str]:
    if result.calibration:
        yield from map(_paragraph, result.calibration.fit())
        yield from itertools.starmap(
            html_table, result.calibration.tables(label=lambda x: answers.labelled(result, x))
        )


def _budgets(result: Result) -> Iterator[str]:
    if result.budgets:
        unit = f", in {result.units['flow']}" if "flow" in result.units else ""
        yield _paragraph(
            f"These are the mean flows into the aquifer{unit}. An outflow is negative."
        )
    yield from (html_table(*budget_table(each)) for each in result.budgets)
    yield from (html_table(*fate_table(*each)) for each in result.fates.items())


def _inputs(result: Result) -> Iterator[str]:
    if units := [
        f"{kind}s in {result.units[kind]}" for kind in answers.KINDS if kind in result.units
    ]:
        yield _paragraph(f"The units are {', '.join(units)}.")
    for heading, rows in result.study.inputs.items() if result.study else ():
        table = html_table(["input", "value"], rows.items())
        yield f'<h3>{_text(heading)}</h3><div class="inputs">{table}</div>'
    if result.calibration:
        yield "<h3>The observations, with the worst fit first</h3>"
        yield html_table(*[*result.calibration.tables(None)][-1])


def _appendix(result: Result) -> Iterator[str]:
    yield _paragraph(
        "Each estimate is a sum over levels of ever finer meshes. Its standard error comes from "
        "the samples, and its bias from the finest mesh. The rmse joins the two."
    )
    yield _paragraph(verdict(result))
    yield from map(_paragraph, notes(result))
    yield from (html_table(*each(result)) for each in (error_table, level_table))
    for maps in filter(None, (result.maps, *result.other_maps.values())):
        yield _paragraph(map_notes(maps, result.units)[0])
