"""The command `fit`: measurements from a problem file or a table, and the values to hold."""

import argparse
import inspect
from pathlib import Path
from typing import Any

from matern_mlmc.app.problem import measurements_of
from matern_mlmc.app.problem_file import keys, read_toml
from matern_mlmc.errors import InputError, about, choice
from matern_mlmc.fields.fit.estimation import fit_field
from matern_mlmc.fields.fit.field_fit import FieldFit
from matern_mlmc.fields.measured.measurements import Measurements

_PARAMETERS = ["mean", "variance", "length", "smoothness", "nugget", "angle"]
_TABLE_OPTIONS = [*inspect.signature(Measurements.from_file).parameters][1:]


def fitted(options: argparse.Namespace) -> FieldFit:
    columns = {key: x for key in _TABLE_OPTIONS if (x := getattr(options, key)) is not None}
    field: dict[str, Any] = {}
    if not options.file.lower().endswith(".toml"):
        measurements = Measurements.from_file(options.file, **columns)
    else:
        with about(options.file), about("[field]"):
            for key in columns:
                raise InputError(f"it names the columns, so omit --{key.replace('_', '-')}")
            table = read_toml(Path(options.file)).get("field", {})
            field = keys(table, table if isinstance(table, dict) else (), ["measurements"])
            measurements = measurements_of(field["measurements"], Path(options.file).parent)
    held = dict(_held(text, field) for text in options.hold)
    own = field.get("convention", "sqrt(8nu)")
    if (convention := options.convention or own) != own and "length" in options.hold:
        raise InputError(
            f"the file's length has the convention {own!r}. Omit --convention, or give the length "
            "as in --hold length=1"
        )
    return fit_field(measurements, anisotropic=options.anisotropic, convention=convention, **held)


def _held(text: str, field: dict[str, Any]) -> tuple[str, Any]:
    given, has_value, value = text.partition("=")
    name = choice("parameter to hold", given, _PARAMETERS)
    if not has_value:
        if name not in field:
            raise InputError(f"give the value at which to hold {name}, as in: --hold {name}=1")
        return name, field[name]
    try:
        numbers = [*map(float, value.strip("[] ").split(","))]
    except ValueError:
        raise InputError(f"{name} must be held at a number, or a list, not {value!r}") from None
    return name, numbers if len(numbers) > 1 else numbers[0]
