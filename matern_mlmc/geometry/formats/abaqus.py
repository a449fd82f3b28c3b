"""Reads the nodes, elements and sets of an Abaqus input file with one part.

meshio would misplace the sets when a block of elements has none, or a set is given twice.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.elements import Contents, Elements, rows_of
from matern_mlmc.support.decoding import decode

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys([8, 20, 27], "hexahedron")
_PLANES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_LINES = {2: "line", 3: "line"}
# Each family's name up to its number of nodes, and its shape by that number.
_FAMILIES = {
    r"(?:[AD]?C3D|DCC3D|F3D|COH3D|SC|CSS)(\d+)": _SOLIDS,
    r"(?:CPEG?|CPS|[AD]C2D|DCC2D|COH2D|M3D|R3D|SFM3D|DS|STRI|S)(\d)": _PLANES,
    r"(?:T[23]D|RB?[23]D|[AD]C1D)(\d)": _LINES,
}
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])")  # a beam's last digit is its order
_WITHOUT_VOLUME = re.compile(r"SPRING|DASHPOT|GAP|MASS|ROTARYI|CONN|JOINT|DCOUP|HEATCAP|D$")
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}


@dataclass
class _Keyword:
    name: str
    parameters: dict[str, str]
    line: int
    rows: list[list[str]] = field(default_factory=list)


class _Sets:
    """The named sets of nodes or of elements. A part and the assembly may use the same name."""

    def __init__(self) -> None:
        self._members: dict[tuple[bool, str], list[int]] = {}
        self._spellings: dict[tuple[bool, str], str] = {}

    def add(self, name: str, members: list[int], *, in_part: bool) -> None:
        self._members.setdefault((in_part, name.upper()), []).extend(members)
        self._spellings.setdefault((in_part, name.upper()), name)

    def get(self, word: str, instance: str, *, in_part: bool) -> list[int]:
        """Return the members that a word in a set's list names: a number or an earlier set."""
        own = word.upper().removeprefix(f"{instance.upper()}.")
        if own.isdigit():
            return [int(own)]
        in_part |= own != word.upper()
        for key in [(in_part, own), (not in_part, own)]:
            if key in self._members:
                return self._members[key]
        raise InputError(f"the set {word!r} is used before it is defined")

    def named(self, instance: str) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each set's name and members.

        A part's set is prefixed with the instance's name if the assembly has a set of that name.
        """
        for (in_part, upper), members in self._members.items():
            prefix = f"{instance}." * (in_part and (False, upper) in self._members)
            yield prefix + self._spellings[in_part, upper], np.unique(np.array(members, np.int64))


def read(path: Path) -> Contents:
    points: dict[int, list[float]] = {}
    blocks: list[tuple[str, np.ndarray]] = []
    sets, scopes, instance = {"NSET": _Sets(), "ELSET": _Sets()}, list[str](), ""
    keywords = [*_keywords(decode(path.read_bytes(), errors="replace"))]
    _require_flat(keywords)
    listed = {x.parameters.get("ELSET", "").upper() for x in keywords if x.name == "ELSET"}
    for keyword in keywords:
        name, parameters, members = keyword.name, keyword.parameters, None
        in_part = scopes[-1:] in (["PART"], ["INSTANCE"])
        try:
            if name in ("PART", "ASSEMBLY", "INSTANCE"):
                scopes.append(name)
                instance = parameters.get("NAME", "") if name == "INSTANCE" else instance
            elif name in ("ENDPART", "ENDASSEMBLY", "ENDINSTANCE"):
                scopes = scopes[:-1]
            # The assembly's nodes are reference points.
            elif name == "NODE" and scopes != ["ASSEMBLY"]:
                members = _add_nodes(keyword, points)
            elif name == "ELEMENT":
                shape, table = _elements(keyword)
                blocks += [(shape, table)] if shape else []
                members = table[:, 0].tolist()
            elif name == "NSET" and "ELSET" in parameters:
                words = [word for row in keyword.rows for word in row if word] or [
                    parameters["ELSET"]
                ]
                ids = [i for x in words for i in sets["ELSET"].get(x, instance, in_part=in_part)]
                members = [i for _, x in blocks for i in x[np.isin(x[:, 0], ids), 1:].flat]
            elif name in sets and "GENERATE" in parameters:
                ranges = ([*(int(word) for word in row if word), 1] for row in keyword.rows)
                members = [i for x in ranges for i in range(x[0], x[1] + 1, x[2])]
            elif name in sets:
                words = [word for row in keyword.rows for word in row if word]
                members = [i for x in words for i in sets[name].get(x, instance, in_part=in_part)]
        except (ValueError, IndexError) as error:
            cause = error if isinstance(error, InputError) else f"it is damaged ({error})"
            raise InputError(f"under *{name} on line {keyword.line}: {cause}") from None
        kind = "NSET" if name in ("NODE", "NSET") else "ELSET"
        if members is not None and kind in parameters:
            sets[kind].add(parameters[kind], members, in_part=in_part)

    tags = np.array([*points], np.int64)
    elements, rows = [], rows_of(tags)
    # The sets of *ELSET must come first, since a store recognises a mesh by its groups in order.
    element_sets = sorted(sets["ELSET"].named(instance), key=lambda x: x[0].upper() not in listed)
    for shape, table in blocks:
        elements.append(Elements(shape, nodes := rows(table[:, 1:])))
        for name, chosen in element_sets:
            elements.append(Elements(shape, nodes[np.isin(table[:, 0], chosen)], ((None, name),)))
    for name, chosen in sets["NSET"].named(instance):
        elements.append(Elements("nodes", rows(np.intersect1d(chosen, tags)), ((None, name),)))
    return np.array([*points.values()], float).reshape(-1, 3), elements


def _keywords(text: str) -> Iterator[_Keyword]:
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1)]
    keyword, continued = _Keyword("", {}, 0), False
    for number, line in lines:
        if not line or line.startswith("**"):
            continue
        words = [word.strip().strip('"') for word in line.split(",")]
        if line[0] == "*":
            yield keyword
            keyword, words = _Keyword("".join(words[0][1:].upper().split()), {}, number), words[1:]
        elif not (continued and ("=" in line or words[0].upper() == "GENERATE")):
            keyword.rows.append(words)
            continued = False
            continue
        for key, _, value in (word.partition("=") for word in words):
            keyword.parameters[key.strip().upper()] = value.strip().strip('"')
        continued = line.endswith(",")
    yield keyword


def _require_flat(keywords: list[_Keyword]) -> None:
    names = [keyword.name for keyword in keywords]
    for keyword in keywords:
        name, parameters = keyword.name, keyword.parameters
        for found, what in [
            (
                name == "INCLUDE" or (name in ("NODE", "ELEMENT") and "INPUT" in parameters),
                "includes another file",
            ),
            (
                name in ("PART", "INSTANCE") and names.count(name) > 1,
                f"has several {name.lower()}s",
            ),
            (name in ("INSTANCE", "SYSTEM") and keyword.rows, "moves its part"),
            (
                name == "NODE" and parameters.get("SYSTEM", "R").upper() != "R",
                "has curved coordinates",
            ),
            (name in _GENERATORS, f"makes its mesh by *{name}"),
        ]:
            if found:
                raise InputError(f"it {what}, on line {keyword.line}; save it flat, as one part")


def _add_nodes(keyword: _Keyword, points: dict[int, list[float]]) -> list[int]:
    tags = []
    for tag, *words in keyword.rows:
        point = [float(word.upper().replace("D", "E") or 0) for word in [*words, "", "", ""][:3]]
        if points.setdefault(int(tag), point) != point:
            raise InputError(f"node {tag} is in two places, as with several parts; save it flat")
        tags.append(int(tag))
    return tags


def _elements(keyword: _Keyword) -> tuple[str | None, np.ndarray]:
    """Return the elements' shape, or None, and a row for each with its number and its nodes."""
    kind = keyword.parameters.get("TYPE", "").upper()
    if _WITHOUT_VOLUME.match(kind):
        return None, np.array([int(row[0]) for row in keyword.rows], np.int64).reshape(-1, 1)
    shape, count = _shape(kind)
    rows, row = [], list[str]()
    for words in keyword.rows:  # an element may take several lines
        if len(row := row + [word for word in words if word]) > count:
            rows.append(row[: count + 1])
            row = []
    if row:
        raise InputError(f"element {row[0]} has too few nodes for the type {kind}")
    table = np.array(rows, np.int64).reshape(-1, count + 1)
    return shape, table[:, [0, 1, 3, 2]] if (shape, count) == ("line", 3) else table


def _shape(kind: str) -> tuple[str, int]:
    if beam := _BEAM.match(kind):
        return "line", 3 if beam[1] == "2" else 2
    for pattern, shapes in _FAMILIES.items():
        if (match := re.match(pattern, kind)) and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    if "AX" in kind:
        raise InputError(f"its elements of the type {kind} are axisymmetric, and flow here is not")
    raise InputError(f"it has cells of the type {kind}, which is not supported")
