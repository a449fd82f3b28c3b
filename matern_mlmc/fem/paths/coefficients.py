"""The functions of the field, such as exp(Z), in which an equation is linear."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.support.arrays import Floats


@dataclass(frozen=True)
class Pointwise:
    """A function of the fields' values: an operation on others, a constant, or one field."""

    operation: Callable[..., Any] | None = None
    operands: tuple["Pointwise", ...] = ()
    constant: float | None = None
    field: int = 0

    def __call__(self, fields: Sequence[Floats]) -> Any:
        if self.operation:
            return self.operation(*(each(fields) for each in self.operands))
        return fields[self.field] if self.constant is None else self.constant


@dataclass(frozen=True)
class Coefficients:
    """The map from a batch of Z to a batch of the coefficients k.

    Attributes:
        at_points: evaluates a field at the quadrature points, unless it is constant in each cell.
        count: the number of fields, whose values follow one another in the batch.
    """

    functions: list[Pointwise]
    at_points: LinearMap | None
    count: int

    def __call__(self, batch: Floats) -> Floats:
        fields = self._fields(batch)
        parts = [function(fields) for function in self.functions]
        return parts[0] if len(parts) == 1 else np.concatenate([batch[:, :0], *parts], axis=1)

    def pull_back(self, batch: Floats, gradient: Floats) -> Floats:
        """Convert one pack's gradient in k to a gradient in Z. An approximation is enough."""
        fields, totals = self._fields(batch), []
        for place, field in enumerate(fields):
            up, down = ([*fields[:place], field + x, *fields[place + 1 :]] for x in (0.01, -0.01))
            total = np.zeros_like(field[0])
            for i, function in enumerate(self.functions):
                slope = (function(up) - function(down))[0] / 0.02
                total += slope * gradient[i * len(total) : (i + 1) * len(total)]
            totals.append(self.at_points.transposed(total) if self.at_points else total)
        return np.concatenate(totals)

    def _fields(self, batch: Floats) -> list[Floats]:
        fields = (
            [*map(np.ascontiguousarray, np.split(batch, self.count, 1))]
            if self.count > 1
            else [batch]
        )
        return [*map(self.at_points, fields)] if self.at_points else fields
