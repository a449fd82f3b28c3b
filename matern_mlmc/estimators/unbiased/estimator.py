"""The unbiased estimator of Robbe, Nuyens and Vandewalle, "Enhanced multi-index Monte Carlo by
means of multiple semi-coarsened multigrid for anisotropic diffusion problems".

A sample draws an index L, and is Y = Σ ΔQ_l / Pr[L ≥ l] over all l ≤ L. Samples come in rounds. The
law of L is learnt from the rounds before and fixed during each, so every round is unbiased.
"""

import heapq
import math
from collections import defaultdict
from typing import Unpack

import numpy as np

from matern_mlmc.errors import flag, known_options
from matern_mlmc.estimators.core.costs import seconds_to
from matern_mlmc.estimators.core.doubts import SAMPLES_A_KURTOSIS, fewest_samples
from matern_mlmc.estimators.core.estimator import Request
from matern_mlmc.estimators.core.sums import BASE_SAMPLES, Targets
from matern_mlmc.estimators.multi_index.decay import Decay
from matern_mlmc.estimators.multi_index.index_sets import admissible, below, parents
from matern_mlmc.estimators.multi_index.terms import IndexRun
from matern_mlmc.estimators.options import CommonOptions, launch
from matern_mlmc.estimators.unbiased.rounds import Law, Rounds, RoundsSum
from matern_mlmc.results.result import Result
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.dispatch import OutOfTime
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.sampling.function import LevelFunction, as_model
from matern_mlmc.sampling.model import Index, Model
from matern_mlmc.sampling.schemes import Independent
from matern_mlmc.support.arrays import Floats

_FIRST_ROUND, _LARGEST_ROUND = 128, 1 << 20
_MOST_INDICES = 2000  # the cheapest that may be drawn
_STREAM = 0  # no term's key begins with it


class UnbiasedOptions(CommonOptions, total=False):
    recycle: bool


def unbiased(model: Model | LevelFunction, **options: Unpack[UnbiasedOptions]) -> Result:
    """Estimate with a random finest index for each sample, which leaves no bias but the limits'.

    With one direction this is unbiased MLMC. It takes the options of `mlmc`, and:

    Args:
        recycle: whether one realisation serves all the indices up to its own, as by default.
    """
    known_options(options, UnbiasedOptions)
    recycle = flag("recycle", options.get("recycle", True))
    return launch(
        as_model(model),
        options,
        "unbiased",
        Independent(),
        lambda runner, request: _Run(runner, request, recycle).run(),
    )


class _Run(IndexRun[RoundsSum]):
    def __init__(self, runner: Runner, request: Request, recycle: bool) -> None:
        super().__init__(runner, request)
        self._recycle, self._unused = recycle, runner.collect()
        self._rounds = Rounds(self._terms, recycle, keep=bool(self._tolerance.all_statistics))
        self._works = self._cheapest()

    def _cheapest(self) -> dict[Index, float]:
        """The indices that may be drawn, and the work that each adds to a sample."""

        def work(index: Index) -> float:
            term = self._terms.mixed(index)
            return self._runner.work(Term(term.indices[:1], (1,)) if self._recycle else term)

        works = {index: work(index) for index in self._pilot}
        queue = [(work(i), i) for i in admissible(works, works) if self._terms.allows(i)]
        heapq.heapify(queue)
        while queue and len(works) < _MOST_INDICES:
            cost, index = heapq.heappop(queue)
            works[index] = cost
            for each in filter(self._terms.allows, admissible(works, [index])):
                heapq.heappush(queue, (work(each), each))
        return dict(sorted(works.items()))

    def _start(self) -> None:
        """The pilot only informs the first law. Its samples were not drawn by one."""
        runner = self._runner
        counts = self._pilot | {self._origin: BASE_SAMPLES}
        self._first_samples(self._terms.mixed(self._origin))
        runner.extend(self._targets({**counts}), finish=True)
        self._rounds.add(None, [self._rounds.corners(*x, self._unused) for x in counts.items()])
        decay = Decay(self._rounds.known, {}, runner.hints.order)
        self._round(self._law(decay, np.zeros(1)), _FIRST_ROUND, finish=True)

    def _sum(self) -> RoundsSum:
        return RoundsSum(self._runner, self._tolerance, self._rounds, self._works)

    def _trend_is_seen(self) -> bool:
        return len(self._pilot) > 1

    def _law(self, decay: Decay, goal: Floats) -> Law:
        """Pr[L ≥ l] ∝ √(E[ΔQ_l²] / work), as (29) has it but for the mean, which varies with L."""
        sizes, variances = decay.at(self._works)
        sizes[0] = 0
        if self._tolerance.is_open or not (goal > 0).all():
            goal = np.sqrt((variances + sizes**2).sum(axis=0))
        scaled = np.divide(1, goal, out=np.zeros_like(goal), where=goal > 0)
        squares = (variances * scaled**2 + (sizes * scaled) ** 2).max(axis=1)
        squares[0] = max(squares[0], 1.0)  # or differences that are mere rounding would set the law
        works = np.array([*self._works.values()])
        wanted = dict(zip(self._works, np.sqrt(squares / works).tolist(), strict=True))
        # Beyond the samples, a slow trend is not trusted with an expected work that grows.
        for index, work in self._works.items():
            for parent in parents(index) if index not in self._rounds.known else ():
                wanted[index] = min(wanted[index], wanted[parent] * self._works[parent] / work)
        return Law.near(wanted, works)

    def _targets(self, counts: dict[Index, float]) -> Targets:
        needed: Targets = defaultdict(float)
        for top, count in counts.items():
            for index in [top] if self._recycle else below(top):
                needed[self._rounds.term(index)] += count
        return {term: self._unused.taken(term) + count for term, count in needed.items()}

    def _round(self, law: Law, samples: int, *, finish: bool = False) -> None:
        stream = np.random.SeedSequence(self._runner.seed, spawn_key=(_STREAM, self._rounds.count))
        counts = law.draw(samples, np.random.default_rng(stream))
        targets = self._targets({**counts})
        left = math.inf if finish else self._limits.max_seconds - self._runner.seconds
        if left < math.inf and seconds_to(self._runner, targets) / 2 > left:
            raise OutOfTime  # now, since set-up cannot be interrupted
        self._runner.extend(targets, finish=finish)
        self._rounds.add(law, [self._rounds.corners(*x, self._unused) for x in counts.items()])

    def _needed(self, total: RoundsSum, goal: Floats) -> float:
        """More samples, if they are like those so far."""
        excess = (total.standard_error**2 / total.budgets(goal, total.bias)).max()
        return self._rounds.samples * (float(excess) - 1)

    def _advance(self, total: RoundsSum, tolerance: Floats) -> str | None:
        law, done = self._law(total.decay, tolerance), self._rounds.samples
        goal = np.maximum(0.99 * tolerance, total.error / 2)
        samples = min(max(self._needed(total, goal), done / 16), done, _LARGEST_ROUND)
        targets = self._targets(law.likely(samples))
        if total.bias_known and (total.bias > tolerance / 4).any():
            biases = total.bias, total.fit(optimistic=True).outside(self._works)
            top = f"all the indices that {self._terms.cause}"
            if reason := self._out_of_reach(total, tolerance, targets, biases, top):
                return reason
        self._forecast(self._targets(law.likely(self._needed(total, self._final_goal(total)))))
        if (left := self._limits.max_seconds - self._runner.seconds) < math.inf:
            samples /= max(seconds_to(self._runner, targets) / max(0.5 * left, 1e-9), 1)
        self._round(law, max(math.ceil(samples), _FIRST_ROUND))
        return None

    def _confirm(self, total: RoundsSum, tolerance: Floats) -> bool:
        kurtoses = total.moments(total.terms[0]).kurtosis[total.standard_error > tolerance / 10]
        needed = SAMPLES_A_KURTOSIS * float(np.nanmax(kurtoses, initial=0))
        needed = max(needed, fewest_samples(total))
        if short := self._rounds.samples < needed:
            self._round(self._law(total.decay, tolerance), self._rounds.samples)
        return short
