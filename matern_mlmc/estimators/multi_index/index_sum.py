"""The sum of mixed differences over a set of indices, as the samples so far estimate it."""

from collections.abc import Collection, Iterator

import numpy as np

from matern_mlmc.estimators.core.loop import Targets
from matern_mlmc.estimators.core.sums import Cost, Sum
from matern_mlmc.estimators.core.tolerance import Tolerance
from matern_mlmc.estimators.multi_index.decay import Decay, tail_factor
from matern_mlmc.estimators.multi_index.index_sets import children
from matern_mlmc.estimators.multi_index.terms import Terms
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.sampling.model import Index
from matern_mlmc.support.arrays import Floats


class IndexSum(Sum):
    """The sum over a set's `members`. All the `known` indices have samples, and inform its bias."""

    def __init__(
        self,
        runner: Runner,
        tolerance: Tolerance,
        terms: Terms,
        members: Collection[Index],
        known: Collection[Index],
    ) -> None:
        self.members, self._terms, self._known = sorted(members), terms, known
        super().__init__(runner, tolerance, [*map(terms.mixed, self.members)])
        self.finest = terms.absolute(tuple(np.max([*known], axis=0).tolist()))
        self.decay = self.fit()
        self.bias_known = self.decay.complete
        self._variances: dict[Term, Floats] = {}
        self.add_up(self.decay.outside(members) * self.bias_known)

    def fit(self, *, optimistic: bool = False) -> Decay:
        terms = {index: self._terms.mixed(index) for index in sorted(self._known)}
        moments = {index: self.moments(term) for index, term in terms.items()}
        gains = {index: self.gains[term] for index, term in terms.items()}
        return Decay(moments, gains, self.runner.hints.order, optimistic=optimistic)

    def variance(self, term: Term) -> Floats:
        if term not in self._variances:
            index = tuple(level - self._terms.base for level in term.indices[0])
            self._variances[term] = self.decay.at([index])[1, 0]
        return self._variances[term]

    def bias_samples(self, tolerance: Floats, members: Collection[Index] = ()) -> Targets:
        """Return the samples that the indices on the set's edge need, to measure the bias."""
        inside, allowed = {*(members or self.members)}, tolerance / tail_factor(self.decay.alpha)
        edge = (index for index in sorted(inside) if not inside.issuperset(children(index)))
        return {term: self.samples_to_see(term, allowed) for term in map(self._terms.mixed, edge)}

    def targets(self, members: Collection[Index], goal: Floats, cost: Cost) -> Targets:
        """Return the cheapest samples that reach a goal on a set, beside that set's bias."""
        budgets = self.budgets(goal, self.decay.outside(members) * self.bias_known)
        terms = [*map(self._terms.mixed, sorted(members))]
        least = self.bias_samples(goal, members) if len(members) > 1 else {}
        least.pop(terms[0], None)
        return self.allocate(terms, least, budgets, cost)

    def doubts(self) -> Iterator[str]:
        matters = self.bias > np.maximum(0.01 * self.rmse, 1e-9 * np.abs(self.mean))
        yield from self.decay.doubts(self.names, matters)
        trusted = self.runner.hints.trusted_level - self._terms.base
        yield from self.decay.uncoupled(self.runner.ledger.names, trusted)
