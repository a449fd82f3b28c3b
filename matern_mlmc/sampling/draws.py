"""The randomness that a model is handed for one block of samples."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import integer


class Draws(ABC):
    """Random inputs for `samples` samples. Each call gives new ones, the important first."""

    samples: int
    # If these draws come from a point set: pseudo-random ones, for inputs that matter little.
    remainder: "Draws | None" = None

    @abstractmethod
    def normal(self, count: int) -> Floats:
        """Standard normal variates of shape (samples, count)."""

    @abstractmethod
    def uniform(self, count: int) -> Floats:
        """Variates on [0, 1) of shape (samples, count)."""

    def normal_chunks(self, count: int, samples: int) -> Iterator[Floats]:
        """The rows of `normal(count)`, at most `samples` at a time, to bound the memory."""
        whole = self.normal(count)
        for start in range(0, self.samples, samples):
            yield whole[start : start + samples]


class RandomDraws(Draws):
    """Pseudo-random draws. Streams that differ in `seed` or `key` are independent."""

    def __init__(self, samples: int, seed: int = 0, key: Sequence[int] = ()) -> None:
        self.samples = integer("samples", samples, least=1)
        stream = np.random.SeedSequence(integer("seed", seed), spawn_key=tuple(key))
        self._generator = np.random.Generator(np.random.SFC64(stream))  # NumPy's fastest

    def normal(self, count: int) -> Floats:
        return self._generator.standard_normal((self.samples, count))

    def uniform(self, count: int) -> Floats:
        return self._generator.random((self.samples, count))

    def normal_chunks(self, count: int, samples: int) -> Iterator[Floats]:
        for start in range(0, self.samples, samples):
            yield self._generator.standard_normal((min(samples, self.samples - start), count))
