"""Converts dataclasses to and from JSON."""

import dataclasses
import json
import math
import types
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.support.arrays import Floats, Ints

_UNBOUNDED = "tolerance", "degrees_of_freedom"  # where null is infinity, and not NaN


def for_json(value: Any) -> Any:
    """Return `value` as plain dicts and lists, with None for the numbers that JSON lacks."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def from_json[T](kind: type[T], text: str, version: int) -> T:
    """Return the dataclass in a JSON text, checking each type and ignoring unknown keys."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is damaged, or no result: it is not valid JSON ({error})") from None
    if not isinstance(content, dict) or type(found := content.get("format_version")) is not int:
        raise InputError("it is no result: it has no format_version")
    if found > version:
        raise InputError(f"its format {found} needs a newer matern-mlmc")
    return _typed(kind, content, "")


def _typed(kind: Any, value: Any, path: str) -> Any:
    if kind in (Floats, Ints):
        return _array(value, whole=kind is Ints, path=path)
    kind = getattr(kind, "__value__", kind)  # unwrap a type alias
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        if value is None and type(None) in arguments:
            return None
        return _typed(type(value) if type(value) in arguments else arguments[0], value, path)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        return _record(kind, value, path)
    if origin is Mapping and isinstance(value, dict):
        return {key: _typed(arguments[1], x, f"{path}.{key}") for key, x in value.items()}
    if origin is tuple and isinstance(value, list):
        return tuple(_typed(arguments[0], x, path) for x in value)
    if kind is float and value is None:
        return math.inf if path.endswith(_UNBOUNDED) else math.nan
    is_number = type(value) is float or (type(value) is int and abs(value) < 1e300)
    if kind in (float, Any, int) and is_number and (kind is not int or type(value) is int):
        return value
    if kind in (str, bool) and type(value) is kind:
        return value
    raise _damaged(path, "has the wrong type")


def _record(kind: Any, content: dict[str, Any], path: str) -> Any:
    hints, values = typing.get_type_hints(kind), {}
    for field in dataclasses.fields(kind):
        if field.name in content:
            values[field.name] = _typed(
                hints[field.name], content[field.name], f"{path}.{field.name}"
            )
        elif field.default is field.default_factory:  # the field has no default of either kind
            raise _damaged(f"{path}.{field.name}", "is missing")
    return kind(**values)


def _array(value: Any, *, whole: bool, path: str) -> Any:
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in ("i" if whole else "if") or not np.isfinite(array).all():
        raise _damaged(path, "is no array of numbers")
    return array if whole else array.astype(float)


def _damaged(path: str, fault: str) -> InputError:
    return InputError(f"it is damaged, or no result: {path.removeprefix('.')} {fault}")
