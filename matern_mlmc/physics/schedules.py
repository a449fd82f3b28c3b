"""Data that change in time: schedules, and the factors by which data hold parameters and `t`."""

import ast
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError, about, number
from matern_mlmc.physics.expressions import AXES, Expression, names_in
from matern_mlmc.support.arrays import Floats

TIME = "t"


@dataclass(frozen=True)
class Schedule:
    """A number that takes each of its `values` from that one's time on.

    Attributes:
        values: numbers, or expressions in the parameters and `t`. The first holds before all the
            times, so there is one more of them.
    """

    times: tuple[float, ...]
    values: tuple[float | str, ...]

    @classmethod
    def of(cls, rows: Any, *, is_head: bool) -> "Schedule":
        """Read rows [time, value]. Before the first, a flow is 0 and a head has its first value."""
        times, values = list[float](), list[float | str]()
        for place, (time, value) in enumerate(rows, 1):
            with about(f"entry {place} of its schedule"):
                times.append(number("the time", time))
                if times[-2:-1] >= times[-1:]:
                    raise InputError(
                        f"the time {time:g} must be later than {times[-2]:g} before it"
                    )
                if isinstance(value, str):
                    require_no_position(value)
                values.append(value if isinstance(value, str) else number("the value", value))
        return cls(tuple(times), (values[0] if is_head else 0.0, *values))

    @property
    def names(self) -> list[str]:
        texts = (x for x in self.values if isinstance(x, str))
        return [TIME, *(name for text in texts for name in function_of(text).names)]

    def __call__(self, rows: Floats, names: Sequence[str]) -> Floats:
        entries = np.searchsorted(self.times, rows[names.index(TIME)])
        found = np.array([0.0 if isinstance(x, str) else x for x in self.values])[entries]
        for place, text in enumerate(self.values):
            if isinstance(text, str):
                found[entries == place] = function_of(text)(rows[:, entries == place], names)
        return found

    def __str__(self) -> str:
        return "a schedule"


@dataclass(frozen=True)
class ProductOfChanges:
    """The product of two factors, each less its `usual` value."""

    factors: "tuple[Factor, Factor]"
    usual: tuple[float, float]

    @property
    def names(self) -> list[str]:
        return [name for factor in self.factors for name in function_of(factor).names]

    def __call__(self, rows: Floats, names: Sequence[str]) -> Floats:
        first, second = (function_of(factor)(rows, names) for factor in self.factors)
        return (first - self.usual[0]) * (second - self.usual[1])

    def __str__(self) -> str:
        return " times ".join(map(str, self.factors))


# A number that depends on the parameters and the time alone, mostly as an expression's text. Its
# change is its value in a sample, less that at the parameters' means and at t = 0.
type Factor = str | Schedule | ProductOfChanges


def function_of(factor: Factor) -> Expression | Schedule | ProductOfChanges:
    return _parsed(factor) if isinstance(factor, str) else factor


@functools.lru_cache(maxsize=1024)
def _parsed(text: str) -> Expression:
    return Expression(text, is_open=True)


def is_schedule(value: Any) -> bool:
    """Return whether a datum is a list of pairs. Values along a line have three entries each."""
    lists = list, tuple, np.ndarray
    if not isinstance(value, lists) or not np.ndim(np.array(value, object)) or not len(value):
        return False
    return all(isinstance(row, lists) and np.shape(np.array(row, object)) == (2,) for row in value)


def require_no_position(text: str) -> None:
    expression = function_of(text)
    assert isinstance(expression, Expression)
    if not expression.names or expression.files or names_in(expression.tree()) & {*AXES}:
        raise InputError(
            f"it must be a number, or an expression in parameters and t alone, not {text!r}"
        )


def is_timed(factor: Factor) -> bool:
    return TIME in function_of(factor).names


def jumps_of(factor: Factor) -> Iterator[float]:
    """Yield the times of a schedule, and the numbers that an expression compares `t` with."""
    for part in _parts(factor):
        if isinstance(part, Schedule):
            yield from part.times
        elif isinstance(part, ast.Compare) and any(map(_is_time, _sides(part))):
            numbers = (Expression(ast.unparse(x)) for x in _sides(part) if not names_in(x))
            yield from (float(each(np.zeros((3, 1)))[0]) for each in numbers)


def may_jump_unseen(factor: Factor) -> bool:
    """Return whether a factor may jump in time, other than at its `jumps_of`."""
    return any(map(_hides_a_jump, _parts(factor)))


def _hides_a_jump(part: Schedule | ast.AST) -> bool:
    if isinstance(part, ast.Call) and getattr(part.func, "id", None) == "floor":
        return TIME in names_in(part)
    if isinstance(part, ast.Compare) and TIME in names_in(part):
        return any(names_in(x) and not _is_time(x) for x in _sides(part))
    return False


def _parts(factor: Factor) -> Iterator[Schedule | ast.AST]:
    """Yield a factor's schedules, and the nodes of all its expressions."""
    if isinstance(factor, Schedule):
        yield factor
        yield from (x for text in factor.values if isinstance(text, str) for x in _parts(text))
    elif isinstance(factor, ProductOfChanges):
        yield from (x for each in factor.factors for x in _parts(each))
    else:
        yield from ast.walk(_parsed(factor).tree())


def _sides(comparison: ast.Compare) -> list[ast.expr]:
    return [comparison.left, *comparison.comparators]


def _is_time(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and node.id == TIME
