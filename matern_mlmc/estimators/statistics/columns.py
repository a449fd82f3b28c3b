"""The columns that a run estimates: the model's quantities, and then statistics of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from matern_mlmc.estimators.core import safeguards
from matern_mlmc.estimators.statistics.empirical import Empirical, Part
from matern_mlmc.estimators.statistics.kinds import Linearisation
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.ledger import Tally
from matern_mlmc.runtime.moments import Moments
from matern_mlmc.runtime.replicates import replicates_since_start
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.support.arrays import Floats

_CHUNK = 4096  # samples, whose columns fit a cache


class Derived:
    """Statistics linearised about a sum. The values of its `parts` end in an axis of quantities.

    Attributes:
        laws: of the quantities that have statistics, by name.
    """

    def __init__(
        self, statistics: Mapping[str, Linearisation], names: Sequence[str], parts: Sequence[Part]
    ) -> None:
        self._places = {of: names.index(of) for each in statistics.values() for of in each.of}
        self.laws = {of: Empirical([self._one(x, of) for x in parts]) for of in self._places}
        self._functions = [
            (x.of, x.about(*(self.laws[of] for of in x.of))) for x in statistics.values()
        ]

    def _one(self, part: Part, name: str) -> Part:
        return replace(part, values=part.values[..., self._places[name]])

    def __call__(self, part: Part) -> Floats:
        """Return the statistics' values for a term's samples, as (samples, indices, columns)."""
        columns = (f(*(self._one(part, name) for name in of)) for of, f in self._functions)
        return np.concatenate([each.T for each in columns]).T


def with_statistics(
    runner: Runner, terms: Sequence[Term], statistics: Mapping[str, Linearisation]
) -> tuple[dict[Term, Tally], dict[str, Empirical]]:
    """Return the tallies with the statistics' columns added, and the laws of their quantities."""
    if not statistics:
        return runner.tallies, {}
    collected, tallies = runner.collect(), {}
    parts = {t: Part(collected.all(t), t.signs, 1 / runner.samples(t)) for t in runner.tallies}
    derived = Derived(statistics, runner.ledger.names, [parts[term] for term in terms])
    is_chance = [x.is_chance for x in statistics.values() for _ in range(x.columns)]
    for term, tally in runner.tallies.items():
        whole, totals, pieces = parts[term], [], []
        for chunk in np.split(whole.values, range(_CHUNK, tally.samples, _CHUNK)):
            values = derived(replace(whole, values=chunk, samples=tally.samples))
            if len(term.signs) > 1:
                values = np.concatenate(
                    [np.matmul(term.signs, values.T)[:, None], values.T], axis=1
                ).T
            totals += [values[:, 0]] * bool(tally.replicates)
            pieces.append(Moments.of(values))
        moments = sum(pieces[1:], pieces[0])
        if len(term.signs) == 1:  # its sum is its value
            moments = safeguards.allow_for_unseen_event(moments, is_chance)[[0, 0]]
        replicates = tally.replicates and tally.replicates.beside(
            replicates_since_start(runner.scheme, np.concatenate(totals))
        )
        tallies[term] = replace(tally, moments=tally.moments.beside(moments), replicates=replicates)
    return tallies, derived.laws
