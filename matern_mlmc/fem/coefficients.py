"""The functions of the field, such as exp(Z), in which an equation is linear."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.batched.sparse import LinearMap


@dataclass(frozen=True)
class Pointwise:
    """A function of the field's values. Without an operation it is those, or a constant."""

    operation: Callable[..., Any] | None = None
    operands: tuple["Pointwise", ...] = ()
    constant: float | None = None

    def __call__(self, field: Floats) -> Any:
        if self.operation:
            return self.operation(*(each(field) for each in self.operands))
        return field if self.constant is None else self.constant


@dataclass(frozen=True)
class Coefficients:
    """From a batch of the field to a batch of k."""

    functions: list[Pointwise]
    at_points: LinearMap | None

    def __call__(self, field: Floats) -> Floats:
        values = self.at_points(field) if self.at_points else field
        parts = [function(values) for function in self.functions]
        return parts[0] if len(parts) == 1 else np.concatenate([values[:, :0], *parts], axis=1)

    def pull_back(self, field: Floats, gradient: Floats) -> Floats:
        """A gradient in k as one in the field, for a pack. It need be only roughly right."""
        values = self.at_points(field) if self.at_points else field
        total = np.zeros_like(values[0])
        for i, function in enumerate(self.functions):
            slope = (function(values + 0.01) - function(values - 0.01))[0] / 0.02
            total += slope * gradient[i * len(total) : (i + 1) * len(total)]
        return self.at_points.transposed(total) if self.at_points else total
