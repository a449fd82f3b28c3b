"""Reads numbers that are written with a decimal point or a decimal comma."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from matern_mlmc.errors import InputError, choice
from matern_mlmc.support.arrays import Floats

type Cell = object  # text, or what a workbook's cell holds

_MARKS = ".,"
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), f"[{_OTHER[decimal]} '’]"
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|[0-9]+)"
    return re.compile(rf"[-+]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eEdD][-+]?[0-9]+)?")


_PATTERNS = {mark: _pattern(mark) for mark in _MARKS}


def read_numbers(
    columns: Mapping[str, Sequence[Cell]], rows: Sequence[int], decimal: str | None, delimiter: str
) -> dict[str, Floats]:
    """Return each column as numbers.

    A number such as 1,234 has the decimal mark that others in its column show, or else those in the
    other columns. If none does, it is refused, unless the table's `delimiter` settles the matter.
    """
    given = set() if decimal is None else {choice("decimal", decimal, [*_MARKS])}
    texts = {name: [*map(_tidied, cells)] for name, cells in columns.items()}
    shown = {name: _marks_shown(cells) for name, cells in texts.items()}
    found = {}
    for name, cells in texts.items():
        marks = given or shown[name] or set().union(*shown.values())
        values = []
        for row, cell in zip(rows, cells, strict=True):
            try:
                values.append(_number(cell, marks, delimiter, is_given=bool(given)))
            except InputError as error:
                raise InputError(f"row {row}, column {name!r}: {error}") from None
        found[name] = np.array(values)
    return found


def _tidied(cell: Cell) -> Cell:
    if not isinstance(cell, str):
        return cell
    # Only spaces are made plain, since 10⁵ must not become 105.
    spaced = "".join(" " if unicodedata.category(x) == "Zs" else x for x in cell)
    return spaced.replace("−", "-").strip()


def _readings(text: str) -> dict[str, float]:
    """Return the number that a text stands for, by each decimal mark with which it is one."""
    return {
        mark: float(re.sub("[dD]", "e", re.sub(f"[{_OTHER[mark]} '’]", "", text)).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def _marks_shown(cells: Iterable[Cell]) -> set[str]:
    readings = (_readings(cell) for cell in cells if isinstance(cell, str))
    return {mark for each in readings if len(each) == 1 for mark in each}


def _number(cell: Cell, marks: set[str], delimiter: str, *, is_given: bool) -> float:
    if cell is None or cell == "":
        raise InputError("it is empty. Give a value, or delete the row")
    readings = _readings(cell) if isinstance(cell, str) else {}
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        readings = dict.fromkeys(_MARKS, float(cell))
    if is_given:
        readings = {mark: x for mark, x in readings.items() if mark in marks}
    if not readings or not all(map(math.isfinite, readings.values())):
        bound = ". A bound cannot be used: give a value with its error, or delete the row"
        raise InputError(f"{str(cell)[:40]!r} is not a number" + bound * (str(cell)[0] in "<>≤≥"))
    if len({*readings.values()}) == 1:
        return next(iter(readings.values()))
    # Semicolons go with decimal commas, and other delimiters mostly with points.
    usual = "," if delimiter == ";" else "."
    if len(marks) == 1 or (not marks and usual in str(cell)):
        return readings[next(iter(marks or usual))]
    raise InputError(
        f'{cell!r} may be {readings["."]:g} or {readings[","]:g}. Give decimal as "." or ","'
    )
