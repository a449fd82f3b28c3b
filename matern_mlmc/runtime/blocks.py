"""Blocks of samples: the unit of work, with a size and a random stream fixed in advance."""

from dataclasses import dataclass, field

from matern_mlmc.errors import SampleError
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.sampling.model import Index
from matern_mlmc.sampling.schemes import Independent, Scheme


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

    @property
    def key(self) -> tuple[int, ...]:
        """Tells its random streams from all others."""
        levels = [level for index in self.indices for level in index]
        return len(levels), *levels

    def __str__(self) -> str:
        levels = " and ".join(",".join(map(str, index)) for index in self.indices)
        return f"level{'s' * (len(self.indices) > 1)} {levels}"


@dataclass(frozen=True)
class Block:
    term: Term
    number: int
    samples: int
    start: int = 0  # the number of its first sample within the term
    scheme: Scheme = field(default_factory=Independent)

    def draws(self, seed: int) -> Draws:
        return self.scheme.draws(seed, self.term.key, self.number, self.start, self.samples)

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
            f"{' '.join(map(str, levels))} {flags}, or replay(model, {levels}, {keywords})"
            + ", each with the run's method and its options"
            * (self.scheme != Independent()),
            sample,
        )
