"""The map from random inputs to one realisation of a field at several resolutions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from matern_mlmc.batched.lanes import LANES
from matern_mlmc.sampling.draws import Draws, PointDraws
from matern_mlmc.support.arrays import Floats

_CHUNK_CELLS = 1 << 16  # cells × samples in hand at once: this bounds the memory, and fits a cache
DENSE_SAMPLES = 64  # a dense matrix product is slow for fewer samples


def chunk_for(cells: float) -> int:
    """Return the number of samples to handle at once on a mesh of so many cells."""
    return max(int(_CHUNK_CELLS / cells) // LANES, 1) * LANES


class Chunk(NamedTuple):
    """Some samples of a field, as one batch for each resolution."""

    samples: int
    fields: list[Floats]


@dataclass(frozen=True)
class Coupling:
    """An affine map from independent standard normals to a field at several resolutions.

    Attributes:
        inputs: the number of normals that one sample takes.
        chunk: the number of samples to make at a time.
        fields: the map itself, from an array (samples, inputs) to a batch for each resolution.
            It may overwrite that array.
        transposed: the transpose of its linear part, for one pack of samples. Quasi-Monte Carlo
            uses it to find the inputs that matter. It is None if the inputs are in that order.
        stand_in: from a pack of inputs to the gradient in them of a typical quantity. It takes the
            place of the real quantities' gradients where a solver path has none.
        stream: draws the samples itself, in place of `fields`. A sampler gives one if a chunk's
            inputs would not fit in memory, or if some of its inputs are not normal.
    """

    inputs: int
    chunk: int
    fields: Callable[[Floats], list[Floats]]
    transposed: Callable[[list[Floats]], Floats] | None = None
    stand_in: Callable[[Floats], Floats] | None = None
    stream: Callable[[Draws], Iterator[Chunk]] | None = None

    def sample(self, draws: Draws, directions: Floats | None = None) -> Iterator[Chunk]:
        """Yield the draws' samples. A point set is laid along the `directions`, if given."""
        if self.stream:
            yield from self.stream(draws)
        elif directions is None or not isinstance(draws, PointDraws):
            for normals in draws.normal_chunks(self.inputs, self.chunk):
                yield Chunk(len(normals), self.fields(normals))
        else:
            # ξ + V (η − Vᵀ ξ) is standard normal for any orthonormal V, and is η along V.
            leading = draws.normal_chunks(len(directions), self.chunk)
            rest = draws.remainder.normal_chunks(self.inputs, self.chunk)
            for points, normals in zip(leading, rest, strict=True):
                normals += (points - normals @ directions.T) @ directions
                yield Chunk(len(normals), self.fields(np.ascontiguousarray(normals)))

    def followed_by(
        self,
        forwards: Callable[[list[Floats]], list[Floats]],
        backwards: Callable[[list[Floats]], list[Floats]],
    ) -> "Coupling":
        """Return this map followed by another affine one, whose transpose is `backwards`."""
        transposed, stream = self.transposed, self.stream
        return replace(
            self,
            fields=lambda normals: forwards(self.fields(normals)),
            transposed=transposed and (lambda weights: transposed(backwards(weights))),
            stream=stream and (lambda draws: (Chunk(n, forwards(z)) for n, z in stream(draws))),
        )
