"""The values of samples, for estimators that need more than their moments."""

from collections import Counter, defaultdict

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.runtime.blocks import Term


class Collected:
    """Each term's values in the order of its blocks, until they are taken."""

    def __init__(self) -> None:
        self._blocks: dict[Term, list[Floats]] = defaultdict(list)
        self._taken: Counter[Term] = Counter()

    def add(self, term: Term, values: Floats) -> None:
        self._blocks[term].append(values)

    def taken(self, term: Term) -> int:
        return self._taken[term]

    def take(self, term: Term, samples: int) -> Floats:
        """The next ones, as (samples, indices, quantities)."""
        blocks = self._blocks[term]
        values = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        self._blocks[term] = [values[samples:]]
        self._taken[term] += samples
        return values[:samples]
