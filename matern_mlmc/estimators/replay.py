"""Running one sample of a run again, to see why it failed."""

from collections.abc import Iterator, Sequence
from typing import Any

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError, choice, integer, known_options, sequence
from matern_mlmc.estimators.monte_carlo import Options, pseudorandom
from matern_mlmc.estimators.quasi_monte_carlo import QuasiOptions, shifted_points
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.sampling.function import LevelFunction, as_model
from matern_mlmc.sampling.model import Model


def replay(
    model: Model | LevelFunction,
    levels: Sequence[int],
    *,
    block: int,
    sample: int | None = None,
    seed: int = 0,
    method: str = "mlmc",
    **options: Any,
) -> Floats:
    """Evaluate one sample, or one block, in this process with the draws that a run gave it.

    A `SampleError` names the arguments. `method` and the options that choose the draws, such as
    `points`, must be the run's. Return (samples, levels, quantities), finite or not.
    """
    match [integer("a level", level) for level in sequence("levels", levels)]:
        case [level]:
            term = Term.value(level)
        case [fine, coarse] if fine == coarse + 1:
            term = Term.difference(fine)
        case _:
            raise InputError(f"levels must be one level, or one and the one before, not {levels}")
    model = as_model(model)
    quasi = "qmc" in choice("method", method, ["mlmc", "mc", "mlqmc", "qmc"])
    known_options(options, QuasiOptions if quasi else Options)
    runner = Runner(model, seed, shifted_points(model, options) if quasi else pseudorandom(options))
    start = 0
    for number in range(integer("block", block)):
        start += runner.block(term, number, start).samples
    draws = runner.block(term, block, start).draws(seed)
    if sample is not None:
        if integer("sample", sample) >= draws.samples:
            raise InputError(f"block {block} has only the samples 0 to {draws.samples - 1}")
        draws = _Row(draws, sample)
    return runner.model.evaluate(term.indices, draws)


class _Row(Draws):
    """One sample's draws out of a block's."""

    samples = 1

    def __init__(self, block: Draws, row: int) -> None:
        self._block, self._row = block, row
        self.remainder = block.remainder and _Row(block.remainder, row)

    def normal(self, count: int) -> Floats:
        (row,) = self.normal_chunks(count, 1)
        return row

    def uniform(self, count: int) -> Floats:
        return self._block.uniform(count)[[self._row]]

    def normal_chunks(self, count: int, samples: int) -> Iterator[Floats]:
        rows = enumerate(self._block.normal_chunks(count, 1))
        yield from [row for number, row in rows if number == self._row]
