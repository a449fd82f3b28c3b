"""What the runs on multi-indices have in common: their limits and their pilot."""

import functools

from matern_mlmc.estimators.core.estimator import Estimator, Request
from matern_mlmc.estimators.core.sums import LEVEL_SAMPLES, PILOT_SAMPLES, Sum
from matern_mlmc.estimators.multi_index import index_sets
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.sampling.model import Index


class Terms:
    """The terms of indices that count from the base level, and which of them the limits allow."""

    def __init__(self, runner: Runner, request: Request) -> None:
        self._runner, self._limits = runner, request.limits
        self.base = int(request.limits.min_level)
        self.mixed = functools.cache(lambda index: Term.mixed(self.absolute(index), self.base))
        self.box = functools.cache(lambda index: Term.box(self.absolute(index), self.base))
        self.allows = functools.cache(self._allows)

    def absolute(self, index: Index) -> Index:
        return tuple(level + self.base for level in index)

    def _allows(self, index: Index) -> bool:
        index = self.absolute(index)
        if max(index) > self._limits.max_level:
            return False
        return self._runner.hints.memory([index]) <= self._limits.max_bytes

    @property
    def cause(self) -> str:
        """The limit in words, to follow "all the indices that"."""
        cause = self._limits.cause
        if cause.startswith("fits"):
            return f"fit in {self._limits.max_bytes / 1e9:.3g} GB of memory"
        return cause


class IndexEstimator[S: Sum, L](Estimator[S, L]):
    """An estimator on multi-indices. `pilot_samples` has the pilot's samples for each index."""

    def __init__(self, runner: Runner, request: Request) -> None:
        super().__init__(runner, request)
        self.terms, self.origin = Terms(runner, request), runner.origin
        reach = int(self.pilot_reaches(0)) - self.terms.base
        allowed = filter(self.terms.allows, index_sets.pilot(len(self.origin), reach))
        self.pilot_samples = {i: PILOT_SAMPLES if sum(i) < 3 else LEVEL_SAMPLES for i in allowed}
