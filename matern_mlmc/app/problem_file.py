"""Reads a problem file into tables with known keys. The classes that take the values check them."""

import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from matern_mlmc.errors import InputError, unknown
from matern_mlmc.support.decoding import decode

MAX_BYTES = 1 << 20
MAX_DEPTH = 16  # the deepest nesting of arrays and tables

type Table = dict[str, Any]

# The parser's time grows as the square of a dotted key's parts.
_LONG_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{4 * MAX_DEPTH}}}"""
)


def read_toml(path: Path) -> Table:
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"a problem file may have {MAX_BYTES >> 20} MiB at most")
    text = decode(content)
    too_deep = InputError(f"arrays and tables may be nested {MAX_DEPTH} deep at most")
    if _LONG_KEY.search(text):
        raise too_deep
    try:
        tables = tomllib.loads(text)
    except ValueError as error:
        hint = ". Write a Windows path with / or in 'single quotes'" * ("\\" in text)
        raise InputError(f"not valid TOML: {error}{hint}") from None
    except RecursionError:
        raise too_deep from None
    if not _within_depth(tables, MAX_DEPTH):
        raise too_deep
    return tables


def _within_depth(value: object, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return True
    items = value.values() if isinstance(value, dict) else value
    return depth >= 0 and all(_within_depth(item, depth - 1) for item in items)


def keys(table: object, valid: Collection[str], required: Collection[str] = ()) -> Table:
    """Return a copy of `table`, which must have all `required` keys and only `valid` ones."""
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table of keys and values, not {table!r}")
    for key in table:
        if key not in valid:
            raise unknown("key", key, valid)
    for key in required:
        if key not in table:
            raise InputError(f"the key {key!r} is missing")
    return dict(table)


def take(table: Table, names: Collection[str]) -> Table:
    """Remove and return those of `names` that `table` has."""
    return {name: table.pop(name) for name in names if name in table}
