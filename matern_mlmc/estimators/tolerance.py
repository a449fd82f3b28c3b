"""The accuracy that is asked for."""

from collections.abc import Mapping, Sequence

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError, number, unknown

type Target = float | Mapping[str, float] | None  # for all quantities, or by name


class Tolerance:
    """A root mean square error for each quantity, absolute or relative to its mean.

    A table overrides a number given for the other kind. A quantity with neither is reported, and
    does not steer the run.
    """

    def __init__(self, rmse: Target = None, relative_rmse: Target = None) -> None:
        if not any(x is None or isinstance(x, Mapping) for x in (rmse, relative_rmse)):
            raise InputError("give rmse or relative_rmse, not both, or make one a table")
        self._targets = _checked("rmse", rmse), _checked("relative_rmse", relative_rmse)
        self.is_open = not any(self._targets)
        if both := self._targets[0].keys() & self._targets[1].keys():
            raise InputError(f"the quantity {both.pop()!r} has both an rmse and a relative_rmse")

    def by_quantity(self, names: Sequence[str]) -> tuple[Floats, Floats]:
        """Absolute and relative tolerances: a quantity's is absolute + relative × |mean|."""
        absolute, relative = self._targets
        for name in absolute | relative:
            if name is not None and name not in names:
                raise unknown("quantity in the tolerance", name, names)
        keys = [name if name in absolute | relative else None for name in names]
        return (
            np.array([absolute.get(key, 0.0 if key in relative else np.inf) for key in keys]),
            np.array([relative.get(key, 0.0) for key in keys]),
        )


def _checked(kind: str, target: Target) -> dict[str | None, float]:
    """The tolerances by name, with None for all other quantities."""
    if isinstance(target, Mapping):
        return {name: number(f"{kind} of {name!r}", x, above=0) for name, x in target.items()}
    return {} if target is None else {None: number(kind, target, above=0)}
