"""The run of multi-index (quasi-)Monte Carlo, whose index set grows until its bias fits."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.estimators.core.costs import seconds_to
from matern_mlmc.estimators.core.estimator import BIAS_SHARE, Request
from matern_mlmc.estimators.core.sums import BASE_SAMPLES, LEVEL_SAMPLES, Targets
from matern_mlmc.estimators.multi_index.index_sets import admissible, moved, parents
from matern_mlmc.estimators.multi_index.index_sum import IndexSum
from matern_mlmc.estimators.multi_index.terms import IndexRun
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.sampling.model import Index
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.text import index_text

_BIAS_AIM = 0.6  # of the goal, for a set that has to grow: a revised bias should not call for more
_LARGEST_PLAN = 2000  # indices
_SHORT = 1.5  # terms that need this many times their samples get them before the set grows


@dataclass(frozen=True)
class SetOptions:
    kind: str
    weights: tuple[float, ...] | None = None
    members: frozenset[Index] = frozenset()  # if the kind is "fixed"


class GrowingRun(IndexRun[IndexSum]):
    def __init__(self, runner: Runner, request: Request, shape: SetOptions) -> None:
        super().__init__(runner, request)
        self._shape = shape
        self._members, self._known = {self._origin}, {self._origin}
        self._too_slow: set[Index] = set()  # for the time limit
        for index in sorted(shape.members):
            if not self._terms.allows(index):
                raise InputError(
                    f"index_set has {index_text(index)}, which is not among the indices that "
                    f"{self._terms.cause}"
                )

    def _start(self) -> None:
        runner, first, kind = self._runner, self._terms.mixed(self._origin), self._shape.kind
        self._first_samples(first)
        runner.extend({first: BASE_SAMPLES})
        self._take_stock()
        try:
            self._learn(self._pilot)
            self._learn(dict.fromkeys(self._shape.members, LEVEL_SAMPLES))
        finally:
            if kind in ("adaptive", "total"):
                self._members = {i for i in self._known if kind == "adaptive" or sum(i) <= 3}
            else:
                self._members |= self._shape.members & self._known
        if kind in ("weighted", "full"):  # as much of the pilot as has that shape
            rank = self._rank(total := self._sum(), total.error)
            while (shell := self._shell(self._members, rank)) and shell <= self._known:
                self._members |= shell

    def _learn(self, samples: dict[Index, int]) -> None:
        try:
            self._runner.extend({self._terms.mixed(i): count for i, count in samples.items()})
        finally:  # even a run that is cut short may use them
            for index in sorted(samples):
                sampled = self._runner.samples(self._terms.mixed(index)) >= LEVEL_SAMPLES
                if sampled and self._known.issuperset(parents(index)):
                    self._known.add(index)

    def _join(self, members: set[Index]) -> None:
        self._learn(dict.fromkeys(members - self._known, LEVEL_SAMPLES))
        self._members = members

    def _sum(self) -> IndexSum:
        return IndexSum(self._runner, self._tolerance, self._terms, self._members, self._known)

    def _trend_is_seen(self) -> bool:
        return self._known.issuperset(self._pilot) and len(self._known) > 1

    def _advance(self, total: IndexSum, tolerance: Floats) -> str | None:
        runner, final_goal = self._runner, self._final_goal(total)
        final, exhausted = self._grown(total, final_goal)
        likely = total.decay.outside(final)
        goal = self._goal(total, tolerance, lambda goal: self._plan(total, goal)[1])
        members, targets = self._plan(total, goal)
        if exhausted and total.bias_known:
            biases = likely, total.fit(optimistic=True).outside(final)
            if reason := self._out_of_reach(total, tolerance, targets, biases, self._top()):
                return reason
        self._forecast(total.targets(final, np.maximum(final_goal, likely), self._cost))

        old = {term: count for term, count in targets.items() if term in total.terms}
        shortfall = max(count / runner.samples(term) for term, count in old.items())
        if members != self._members and shortfall < _SHORT:
            self._enter(members)
        elif shortfall > 1:
            runner.extend(total.next_targets(old))
        else:  # only the bias is too large, and more samples may show that it is not
            runner.extend({term: 1.25 * runner.samples(term) for term in old})
        return None

    def _top(self) -> str:
        if self._shape.members:
            return "the index_set that is given"
        cause = "the time limit allows" if self._too_slow else self._terms.cause
        return f"all the indices that {cause}"

    def _enter(self, members: set[Index]) -> None:
        """Set-up cannot be interrupted, so indices that would overrun by far are not begun."""
        new = {self._terms.mixed(index): LEVEL_SAMPLES for index in members - self._known}
        if self._runner.seconds + seconds_to(self._runner, new) / 2 > self._limits.max_seconds:
            work = {i: self._runner.work(self._terms.mixed(i)) for i in members - self._members}
            self._too_slow.add(max(work, key=work.__getitem__))
        else:
            self._join(members)

    def _plan(self, total: IndexSum, goal: Floats) -> tuple[set[Index], Targets]:
        """One step's set, with only the new indices that could each be sampled next, and the
        samples that the goal will take."""
        grown, _ = self._grown(total, goal)
        members = {index for index in grown if self._known.issuperset(parents(index))}
        if self._shape.kind != "adaptive" and grown != self._members:
            members = self._members | self._shell(self._members, self._rank(total, goal))
        return members, total.targets(grown, goal, self._cost)

    def _grown(self, total: IndexSum, goal: Floats) -> tuple[set[Index], bool]:
        """The first set whose bias fits a goal, and whether the limits stopped it short."""
        members, bias = set(self._members), total.bias
        if (bias <= BIAS_SHARE * goal).all():
            return members, False
        rank, frontier = self._rank(total, goal), self._frontier(members, members)
        while (bias > _BIAS_AIM * goal).any() and len(members) < _LARGEST_PLAN:
            if not frontier:
                return members, bool((bias > BIAS_SHARE * goal).any())
            shell = self._shell(members, rank, frontier)
            members |= shell
            frontier = (frontier - shell) | self._frontier(members, shell)
            bias = bias - total.decay.at(sorted(shell))[0].sum(axis=0)
        return members, False

    def _frontier(self, members: Collection[Index], added: Collection[Index]) -> set[Index]:
        found = set() if self._shape.members else admissible(members, added) - self._too_slow
        return set(filter(self._terms.allows, found))

    def _shell(
        self,
        members: set[Index],
        rank: Callable[[Index], float],
        frontier: set[Index] | None = None,
    ) -> set[Index]:
        """The indices of the next rank."""
        frontier = self._frontier(members, members) if frontier is None else frontier
        if self._shape.kind == "adaptive":
            return {min(sorted(frontier), key=rank)}
        least, shell = min(map(rank, frontier), default=0), set[Index]()
        while added := {index for index in frontier if rank(index) <= least * (1 + 1e-9)}:
            shell |= added
            frontier = self._frontier(members | shell, added)
        return shell

    def _rank(self, total: IndexSum, goal: Floats) -> Callable[[Index], float]:
        """The lower an index's, the sooner it joins."""
        if self._shape.kind == "weighted":
            return self._weights(total, goal).__matmul__
        if self._shape.kind != "adaptive":
            return max if self._shape.kind == "full" else sum
        scale = np.divide(1, goal, out=np.zeros_like(goal), where=goal > 0)
        demand = 2 * sum(np.sqrt(total.variance(t) * self._cost(t)) for t in total.terms) * scale**2
        ranks: dict[Index, float] = {}

        def cost_over_gain(index: Index) -> float:
            if index not in ranks:
                size, variance = total.decay.at([index])[:, 0]
                work = self._cost(term := self._terms.mixed(index))
                least = self._runner.block(term, 0, 0).samples * work
                cost = max((demand * np.sqrt(variance * work)).max(), least)
                ranks[index] = cost / max(float((size * scale).max()), 1e-30)
            return ranks[index]

        return cost_over_gain

    def _weights(self, total: IndexSum, goal: Floats) -> Floats:
        """α + (γ − β) / 2, by Haji-Ali, Nobile and Tempone, "Multi-index Monte Carlo: when sparsity
        meets sampling". But no less than α, since even the smallest term takes a few samples."""
        if self._shape.weights:
            return np.array(self._shape.weights)
        q = np.argmax(total.bias / np.where(goal > 0, goal, math.inf))
        lines = ([moved(self._origin, i, n) for n in (1, 2)] for i in range(len(self._origin)))
        costs = [[self._runner.work(self._terms.mixed(index)) for index in x] for x in lines]
        alpha, beta = total.decay.alpha[:, q], total.decay.beta[:, q]
        gamma = np.diff(np.log2(costs))[:, 0]
        return alpha + np.maximum(gamma - beta, 0) / 2
