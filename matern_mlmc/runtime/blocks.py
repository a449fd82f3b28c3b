"""Blocks of samples: the unit of work, with a size and a random stream fixed in advance."""

import time
from dataclasses import dataclass

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError, SampleError
from matern_mlmc.sampling.draws import RandomDraws
from matern_mlmc.sampling.model import Index, Model

SMALLEST_BLOCK = 8
LARGEST_BLOCK = 1 << 14
_BLOCKS_A_DOUBLING = 8  # so that whole blocks overshoot a target by an eighth at most


@dataclass(frozen=True)
class Term:
    """A signed sum of a model's values at some indices, all from one realisation."""

    indices: tuple[Index, ...]  # the finest first
    signs: tuple[int, ...]

    @classmethod
    def value(cls, level: int) -> "Term":
        return cls(((level,),), (1,))

    @classmethod
    def difference(cls, level: int) -> "Term":
        return cls(((level,), (level - 1,)), (1, -1))

    def __str__(self) -> str:
        levels = " and ".join(",".join(map(str, index)) for index in self.indices)
        return f"level{'s' * (len(self.indices) > 1)} {levels}"


@dataclass(frozen=True)
class Block:
    term: Term
    number: int
    samples: int

    def draws(self, seed: int) -> RandomDraws:
        levels = [level for index in self.term.indices for level in index]
        return RandomDraws(self.samples, seed, (len(levels), *levels, self.number))


def block_size(number: int, largest: float, *, known_cheap: bool) -> int:
    """Blocks start small, so that a costly model is not oversampled, and grow up to `largest`.

    If a block of `largest` samples is `known_cheap`, they start at a 64th of that.
    """
    cap = max(int(min(largest, LARGEST_BLOCK)) // SMALLEST_BLOCK, 1)
    first = max(cap // 64, 1) if known_cheap else 1
    return SMALLEST_BLOCK * min(cap, first << min(number // _BLOCKS_A_DOUBLING, 20))


def run_block(model: Model, block: Block, seed: int) -> tuple[Floats, float]:
    """The block's values, of shape (samples, indices, quantities), and the seconds they took."""
    place = f"block {block.number} of {block.term}, with seed {seed}"
    started = time.perf_counter()
    try:
        values = np.asarray(model.evaluate(block.term.indices, block.draws(seed)), dtype=float)
    except SampleError as error:
        raise SampleError(f"a sample failed in {place}: {error}") from error
    seconds = time.perf_counter() - started
    expected = (block.samples, len(block.term.indices))
    if values.ndim != 3 or values.shape[:2] != expected or not values.size:
        raise InputError(
            f"the model must return shape (samples, indices, quantities), here "
            f"({expected[0]}, {expected[1]}, any), not {values.shape}"
        )
    failed = np.flatnonzero(~np.isfinite(values).all(axis=(1, 2)))
    if len(failed):
        raise SampleError(f"sample {failed[0]} is not finite in {place}")
    return values, seconds
