"""The unit of length in which a STEP file gives its shapes."""

import re

from matern_mlmc.errors import InputError

_PREFIXES = {"$": 1.0, "KILO": 1e3, "DECI": 0.1, "CENTI": 1e-2, "MILLI": 1e-3, "MICRO": 1e-6}
_PREFIXES |= {"HECTO": 1e2, "DECA": 10.0, "NANO": 1e-9}
_SHAPES = re.compile(r"\b\w*(?:BREP|SURFACE)_SHAPE_REPRESENTATION\s*\(")
_LONGEST_CHAIN = 8  # the most units that are followed, each defined by the next


def shape_units(text: str) -> list[float]:
    """Return the distinct units of a STEP file's shapes, in metres and in the shapes' order.

    The list is empty if the file names none. Units of drawings and properties do not count.
    """
    text = re.sub(r"'[^']*'|/\*.*?\*/", "", text, flags=re.DOTALL).upper()
    records = {int(n): body for n, body in re.findall(r"#(\d+)\s*=([^;]*);", text)}

    def references(body: str) -> list[str]:
        return [records.get(int(n), "") for n in re.findall(r"#(\d+)", body)]

    def metres(unit: str, depth: int = 0) -> float:
        if (si := re.search(r"SI_UNIT\s*\(\s*\.?([A-Z$]+)", unit)) and si[1] in _PREFIXES:
            return _PREFIXES[si[1]]
        for measure in references(unit) if depth < _LONGEST_CHAIN else ():
            if size := re.search(r"MEASURE\s*\(\s*([-+\d.E]+)\s*\)\s*,\s*(#\d+)", measure):
                return float(size[1]) * metres(references(size[2])[0], depth + 1)
        raise InputError("its unit of length cannot be read; save it in metres or millimetres")

    shapes = [body for body in records.values() if _SHAPES.search(body)]
    shapes = shapes or [body for body in records.values() if "SHAPE_REPRESENTATION" in body]
    contexts = [x for shape in shapes for x in references(shape) if "UNIT_ASSIGNED_CONTEXT" in x]
    units = (unit for context in contexts for unit in references(context))
    found = [metres(unit) for unit in units if re.search(r"\bLENGTH_UNIT\b", unit)]
    return [*dict.fromkeys(float(f"{each:.9g}") for each in found)]
