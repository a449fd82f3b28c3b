"""The package's exceptions, and the checks of user input that raise them."""

import contextlib
import difflib
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, cast


class InputError(ValueError):
    """The problem as stated cannot be run. The message names the cause.

    Example:
        >>> try:
        ...     mm.Matern(length=-1)
        ... except mm.InputError as error:
        ...     print("length" in str(error))
        True
    """


class SampleError(ArithmeticError):
    """A sample could not be computed. The run stops, since leaving it out would bias the mean.

    The message says how to `replay` the sample. A model of your own may raise this error too.

    Args:
        message: what went wrong.
        sample: the failed sample's row among the draws, if that is known.

    Example:
        >>> try:
        ...     mm.mlmc(lambda level, draws: np.nan * draws.normal(1), rmse=0.1)
        ... except mm.SampleError as error:
        ...     print(error.sample)
        0
    """

    def __init__(self, message: str = "", sample: int | None = None) -> None:
        super().__init__(message)
        self.sample = sample  # the failed sample's row among the draws, if that is known


class SetupError(RuntimeError):
    """The machine lacks something that the package needs. The message says how to get it.

    Example:
        >>> try:
        ...     square = mm.MeshHierarchy.from_box([0, 0], [1, 1])
        ... except mm.SetupError as error:  # as when Gmsh cannot be loaded
        ...     print(error)
    """


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Prefix `subject` to the message of any `InputError` that is raised within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def number(
    name: str,
    value: object,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    most: float = math.inf,
) -> float:
    """Return `value` as a finite float within the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"{name} must be finite, not {result}")
    if result <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {result:g}")
    if result < least:
        raise InputError(f"{name} must be at least {least:g}, not {result:g}")
    if result > most:
        raise InputError(f"{name} must be at most {most:g}, not {result:g}")
    return result


def integer(name: str, value: object, *, least: int = 0) -> int:
    """Return `value` as an int that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}")
    return int(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def sequence(name: str, value: object) -> list[object]:
    """Return the items of a list, tuple or array."""
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
        return list(value)
    raise InputError(f"{name} must be a list, not {value!r}")


def vector(name: str, value: object, *, above: float = -math.inf) -> tuple[float, ...]:
    """Return `value` as a tuple of finite floats."""
    return tuple(number(f"each entry of {name}", x, above=above) for x in sequence(name, value))


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """Return the error for a name not in `valid`, which suggests the nearest and lists all."""
    names = list(valid)
    lowered = {each.lower(): each for each in names}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    hint = f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""
    listing = f"Valid: {', '.join(names)}." if names else "There are none."
    return InputError(f"unknown {kind} {name!r}.{hint} {listing}")


def choice(kind: str, value: object, valid: Iterable[str]) -> str:
    """Return the one of `valid` that `value` spells, in any letter case."""
    names = list(valid)
    for name in names:
        if isinstance(value, str) and value.strip().lower() == name.lower():
            return name
    raise unknown(kind, value, names)


def known_options(options: Mapping[str, object], schema: type) -> None:
    """Refuse keyword arguments that are not in the `TypedDict` that describes them."""
    for name in options:
        if name not in schema.__annotations__:
            raise unknown("option", name, schema.__annotations__)


def copied[T](value: T) -> T:
    """Return a copy of nested dicts, lists and arrays, so that the caller may change theirs."""
    if isinstance(value, Mapping):
        return cast(T, {key: copied(item) for key, item in value.items()})
    if type(value) in (list, tuple):
        return cast(T, (list if isinstance(value, list) else tuple)(map(copied, cast(Any, value))))
    return cast(Any, value).copy() if type(value).__name__ == "ndarray" else value
