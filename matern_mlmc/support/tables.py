"""Reads columns of numbers from tables as people save them: delimited text, or a workbook."""

import csv
import io
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError, about, number, unknown
from matern_mlmc.support.arrays import Floats, Ints
from matern_mlmc.support.decoding import decode
from matern_mlmc.support.numerals import Cell, read_numbers

MAX_BYTES = 1 << 25
_MAX_UNPACKED = 1 << 28  # of a workbook
_HEADER_WITHIN = 100  # rows, above which a title and notes may stand
_DELIMITERS = [",", ";", "\t", "|", " "]
# Numbers are the same in all of these, so the right one is that which shows the columns' names.
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1256", "cp1257", "cp850"]
_CODE_PAGES += ["mac-roman", "cp932", "gb18030", "cp949", "cp950"]

type Rows = list[tuple[int, Sequence[Cell]]]  # each with its number in the file


@dataclass(frozen=True)
class NumberColumns:
    """Numbers by the name of their column, and each one's row as a spreadsheet would number it.

    Attributes:
        labels: by row, the text of a column of names, if one was asked for.
    """

    values: Mapping[str, Floats]
    rows: Ints
    labels: list[str] | None = None


@dataclass(frozen=True)
class _Reading:
    """One way to read a file: a sheet, or an encoding with a delimiter."""

    rows: Iterable[tuple[int, Sequence[Cell]]]
    delimiter: str = ""
    sheet: str = ""


def read_places(
    file: object,
    axes: Sequence[str | None],
    given: Mapping[str, object],
    scale: object,
    sheet: str | None,
    decimal: str | None,
    label: str | None = None,
) -> tuple[Floats, dict[str, Any], Ints]:
    """Return a table's points, its other values, and the numbers of its rows.

    Args:
        axes: the names of the columns of x, y and z, as far as there are such.
        given: by key, the name of a column, or a number for all the rows.
        scale: a factor on the coordinates.
        label: a column of text, which becomes the value "name".
    """
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"file must be a file's name, not {file!r}")
    if not (used := [name for name in axes if name is not None]):
        raise InputError('name the columns of the coordinates, as in: x = "East", y = "North"')
    names = [*used, *(x for x in given.values() if isinstance(x, str))]
    every = [*names, *[label] * (label is not None)]
    if not all(isinstance(name, str) for name in every) or len({*every}) < len(every):
        raise InputError(f"the columns must be different names in quotes, not {every}")
    with about(os.fspath(file)):
        table = read_columns(file, names, sheet=sheet, decimal=decimal, label=label)
        points = np.column_stack([table.values[x] for x in used]) * number("scale", scale, above=0)
        values = {
            k: table.values[x] if isinstance(x, str) else number(k, x) for k, x in given.items()
        }
    return points, values | ({} if label is None else {"name": table.labels}), table.rows


def read_columns(
    path: str | os.PathLike[str],
    names: Sequence[str],
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    label: str | None = None,
) -> NumberColumns:
    """Return these columns, whose names are matched in any letter case and spacing.

    Empty rows are skipped. Any other row below the header must have a number in each column.
    The column `label` may hold any text.
    """
    content, names = _content(path), [*names, *([] if label is None else [label])]
    is_workbook = content.startswith(b"PK\x03\x04")
    if sheet is not None and not is_workbook:
        raise InputError("sheet is given, but the file is no .xlsx workbook")
    found, likeliest = [], (-1.0, list[str]())
    for reading in _sheets(content, sheet) if is_workbook else _texts(content):
        rows = iter(reading.rows)
        for _, (_, cells) in zip(range(_HEADER_WITHIN), rows, strict=False):
            header = [_plain(cell) for cell in cells]
            if (shared := sum(_plain(name) in header for name in names)) == len(names):
                found.append((reading, header, [*rows]))
                break
            words = [str(x).strip() for x in cells if re.search(r"[^\W\deE]", _plain(x))]
            likeliest = max(likeliest, (shared + len(words) / 1e3, words), key=lambda x: x[0])
        if found and not is_workbook:
            break
    if not found:
        there = [*map(_plain, likeliest[1])]
        missing = next((name for name in names if _plain(name) not in there), names[0])
        raise unknown("column", missing, likeliest[1][:50])
    if len(found) > 1:
        sheets = " and ".join(repr(reading.sheet) for reading, _, _ in found)
        raise InputError(f"the sheets {sheets} all have these columns. Name one as sheet")
    return _columns(*found[0], names, decimal, label)


def _columns(
    reading: _Reading,
    header: list[str],
    rows: Rows,
    names: Sequence[str],
    decimal: str | None,
    label: str | None,
) -> NumberColumns:
    for name in (name for name in names if header.count(_plain(name)) > 1):
        raise InputError(f"two columns are called {name!r}")
    places = [header.index(_plain(name)) for name in names]
    rows = [(row, cells) for row, cells in rows if any(map(_plain, cells))]
    if not rows:
        raise InputError("it has no rows below its header")
    for row, cells in rows if reading.delimiter else ():
        is_short = reading.delimiter == " " and len(cells) < len(header)
        if is_short or any(map(_plain, cells[len(header) :])):
            hint = ". Are its decimals written with commas?" * (reading.delimiter == ",")
            raise InputError(
                f"row {row} has {len(cells)} entries, and the header has {len(header)}{hint}"
            )
    cells_by_name = {
        name: [cells[place] if place < len(cells) else None for _, cells in rows]
        for name, place in zip(names, places, strict=True)
    }
    numbers = [row for row, _ in rows]
    labels = (
        None
        if label is None
        else ["" if x is None else str(x).strip() for x in cells_by_name.pop(label)]
    )
    values = read_numbers(cells_by_name, numbers, decimal, reading.delimiter)
    return NumberColumns(values, np.array(numbers), labels)


def _plain(cell: object) -> str:
    """Return a cell's text without differences of case, spacing, or forms such as ² for 2."""
    text = unicodedata.normalize("NFKC", "" if cell is None else str(cell))
    return " ".join(text.replace("\ufeff", "").casefold().split())


def _content(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"a table may have {MAX_BYTES >> 20} MiB at most")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is in Excel's old format, or has a password. Save it as .xlsx or .csv")
    return content


def _texts(content: bytes) -> Iterator[_Reading]:
    try:
        texts: Iterable[str] = [decode(content)]
    except InputError:
        texts = (content.decode(page, "replace") for page in _CODE_PAGES)
    for text in texts:
        for delimiter in _DELIMITERS:
            yield _Reading(_split(text.rstrip("\x1a"), delimiter), delimiter)


def _split(text: str, delimiter: str) -> Iterator[tuple[int, Sequence[Cell]]]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > number + 1 and _swallows_rows(cells, delimiter):
                raise InputError(f"row {number + 1} has a quotation mark that is not closed there")
            yield number + 1, cells
            number = reader.line_num
    except csv.Error as error:
        raise InputError(f"row {number + 1} cannot be read: {error}") from None


def _swallows_rows(cells: Sequence[str], delimiter: str) -> bool:
    """Return whether a cell of several lines holds what looks like whole further rows."""
    later = (line for cell in cells for line in cell.split("\n")[1:])
    return len(cells) > 1 and any(
        line.count(delimiter) >= len(cells) - 1 and re.search(r"\d", line) for line in later
    )


def _sheets(content: bytes, wanted: str | None) -> Iterator[_Reading]:
    import openpyxl  # slow to import

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(part.file_size for part in archive.infolist())
        if unpacked > _MAX_UNPACKED:
            raise ValueError(f"it unpacks to more than {_MAX_UNPACKED >> 20} MiB")
        with warnings.catch_warnings(action="ignore"):  # of styles and the like
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # which some programs write wrongly
                sheets[sheet.title] = [*enumerate(sheet.iter_rows(values_only=True), 1)]
    except Exception as error:  # a damaged workbook may fail in any way
        raise InputError(f"it cannot be read as an .xlsx workbook: {error}") from None
    if wanted is not None and _plain(wanted) not in map(_plain, sheets):
        raise unknown("sheet", wanted, sheets)
    for title, rows in sheets.items():
        if wanted is None or _plain(wanted) == _plain(title):
            yield _Reading(rows, sheet=title)
