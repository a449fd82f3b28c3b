"""Blocks of samples: the unit of work, with a size and a random stream fixed in advance."""

from dataclasses import dataclass

from matern_mlmc.errors import SampleError
from matern_mlmc.sampling.draws import RandomDraws
from matern_mlmc.sampling.model import Index

SMALLEST_BLOCK = 8
LARGEST_BLOCK = 1 << 14
_BLOCKS_A_DOUBLING = 8  # so that whole blocks overshoot a target by an eighth at most


@dataclass(frozen=True, order=True)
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

    def failure(self, seed: int, cause: str, sample: int | None = None) -> SampleError:
        """The error for this block, or a sample of it, with the way to run that again."""
        levels = [level for (level,) in self.term.indices]
        place = {"block": self.number, "sample": sample, "seed": seed}
        place = {name: value for name, value in place.items() if value is not None}
        flags = " ".join(f"--{name} {value}" for name, value in place.items())
        keywords = ", ".join(f"{name}={value}" for name, value in place.items())
        return SampleError(
            f"{'a sample' if sample is None else f'sample {sample}'} of block {self.number} failed "
            f"on {self.term}: {cause}. To replay it: matern-mlmc replay FILE --levels "
            f"{' '.join(map(str, levels))} {flags}, or replay(model, {levels}, {keywords})",
            sample,
        )


def block_size(number: int, largest: float, *, known_cheap: bool) -> int:
    """Blocks start small, so that a costly model is not oversampled, and grow up to `largest`.

    If a block of `largest` samples is `known_cheap`, they start at a 64th of that.
    """
    cap = max(int(min(largest, LARGEST_BLOCK)) // SMALLEST_BLOCK, 1)
    first = max(cap // 64, 1) if known_cheap else 1
    return SMALLEST_BLOCK * min(cap, first << min(number // _BLOCKS_A_DOUBLING, 20))
