"""Values at some nodes that move with the parameters and the time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from matern_mlmc.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Affine:
    """The `usual` values, plus a row of `slopes` times the change of each factor in `places`."""

    usual: Floats
    places: Ints
    slopes: Floats

    @classmethod
    def fixed(cls, values: Floats) -> "Affine":
        return cls(values, np.empty(0, int), np.empty((0, len(values))))

    @classmethod
    def joined(cls, parts: Sequence["Affine"]) -> "Affine":
        """Return the values of all the parts' nodes, one part after another."""
        places = np.unique(np.concatenate([each.places for each in parts]))
        slopes = [(places[:, None] == each.places) @ each.slopes for each in parts]
        return cls(np.concatenate([each.usual for each in parts]), places, np.hstack(slopes))

    def __getitem__(self, nodes: Ints) -> "Affine":
        return Affine(self.usual[nodes], self.places, self.slopes[:, nodes])

    def __call__(self, changes: Floats) -> Floats:
        """Return the values as (..., nodes, samples), for changes (..., factors, samples)."""
        if not len(self.places):
            return self.usual[:, None]
        return self.usual[:, None] + self.slopes.T @ changes[..., self.places, :]
