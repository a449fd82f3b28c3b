"""The randomness that a model is handed for one block of samples."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from matern_mlmc.errors import integer
from matern_mlmc.support.arrays import Floats


class Draws(ABC):
    """The random inputs that a model is handed for one block of samples.

    Each call gives new numbers. Ask for the most important inputs first, since a point set spreads
    its first dimensions best.

    Attributes:
        samples: the number of samples in the block, and so of the rows of each array.

    Example:
        >>> def model(level, draws):
        ...     return 2 * draws.uniform(1) + 0.1 * draws.normal(1)
        >>> round(mm.mlmc(model, rmse=0.01)["q"].mean, 1)
        1.0
    """

    samples: int

    @abstractmethod
    def normal(self, count: int) -> Floats:
        """Return standard normal variates, as an array (samples, count)."""

    @abstractmethod
    def uniform(self, count: int) -> Floats:
        """Return variates that are uniform on [0, 1), as an array (samples, count)."""

    def normal_chunks(self, count: int, samples: int) -> Iterator[Floats]:
        """Yield the rows of `normal(count)`, at most `samples` at a time, to bound the memory."""
        whole = self.normal(count)
        for start in range(0, self.samples, samples):
            yield whole[start : start + samples]


class PointDraws(Draws):
    """Draws from a point set, whose first dimensions are the most evenly spread.

    Attributes:
        remainder: pseudo-random draws for the same samples, to spend on inputs that matter little.
    """

    remainder: Draws


class RandomDraws(Draws):
    """Pseudo-random `Draws`, with which you can call a model or a sampler yourself.

    Args:
        samples: the number of samples.
        seed: the seed of the random numbers.
        key: some whole numbers that name a stream. Streams with another seed or key are
            independent.

    Example:
        >>> mm.RandomDraws(5, seed=1).normal(3).shape
        (5, 3)
    """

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


type _Record = dict[tuple[str, int], Floats]  # by kind of variate and number of the call


def shared_draws(draws: Draws, count: int) -> list[Draws]:
    """Make `count` copies of some draws, to hand the same random numbers to several models.

    The n-th call on each copy gives the same numbers. A call that asks for fewer gets the first of
    them, and one that asks for more gets new ones after them. Two models with the same meshes,
    sampler and covariance so get the same field, and their difference has little variance.

    Args:
        draws: those that your own model's `evaluate` was given, or `RandomDraws`.
        count: the number of copies.

    Returns:
        The copies. Use them in place of `draws`.

    Example:
        >>> first, second = mm.shared_draws(mm.RandomDraws(5), 2)
        >>> np.array_equal(first.normal(3), second.normal(3))
        True
    """
    record: _Record = {}
    return [_Replay(draws, record) for _ in range(integer("count", count, least=1))]


class _Replay(Draws):
    """Gives one level the draws that the others had, and new ones where it asks for more."""

    def __init__(self, source: Draws, record: _Record) -> None:
        self.samples = source.samples
        self._source, self._record = source, record
        self._calls = {"normal": 0, "uniform": 0}

    def normal(self, count: int) -> Floats:
        return self._next("normal", count)

    def uniform(self, count: int) -> Floats:
        return self._next("uniform", count)

    def _next(self, kind: str, count: int) -> Floats:
        self._calls[kind] += 1
        key = kind, self._calls[kind]
        known = self._record.get(key, np.empty((self.samples, 0)))
        if known.shape[1] < count:
            more = getattr(self._source, kind)(count - known.shape[1])
            known = self._record[key] = np.hstack([known, more]) if known.size else more
        return known[:, :count].copy()  # the function may change it in place
