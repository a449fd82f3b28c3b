"""Draws of the posterior on several levels at once, as weighted proposals or as ends of chains.

With chains, each sample is the last state of a short chain of its own, so that samples are
independent. The levels of one sample share their random numbers, which keeps their chains together
unless only one of them refuses a proposal. So the steps are short, and where samples may have
weights, a small error in the energy goes into the weight and not into a test. That is exact, as in
Sivak, Chodera and Crooks, "Using nonequilibrium fluctuation theorems to understand and correct
errors in equilibrium and nonequilibrium simulations of discrete Langevin dynamics". From the
pilot's level on, the levels of a sample share that weight, which is nearly exact.

If solves are dear, a chain's early moves are solved on the next coarser level. What its last moves
leave of that level's error vanishes as the levels are refined, so it is a part of the bias that a
run measures.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from matern_mlmc.calibration.chains import Chains, Stride, starts
from matern_mlmc.calibration.levels import PosteriorLevels
from matern_mlmc.calibration.mixing import MIXED
from matern_mlmc.calibration.pilots import ChainsPilot, WeightsPilot, try_chains, try_weights
from matern_mlmc.calibration.prior import drawn, prior_states
from matern_mlmc.calibration.targets import Density, Surrogate
from matern_mlmc.calibration.weights import weighted
from matern_mlmc.fields.importance import Gradients
from matern_mlmc.sampling.draws import Draws, PointDraws
from matern_mlmc.sampling.model import Index
from matern_mlmc.support.arrays import Floats

# The effective share of a pilot's draws from which weights are used. At half of this, weights that
# were too rare for the pilot to meet gave corrections a kurtosis of thousands.
_EVEN = 0.65
_MEMORY = 0.01  # a chain's correlation with its start, which is itself nearly a posterior draw
_ALIKE = 2  # levels beyond the pilot's, after which each halves that with a longer chain
_REFUSED = 0.025  # the share of proposals that a test of the whole energy may refuse
_EXACT = 1 / 3  # the last share of a chain's moves. Earlier ones only bring it near the posterior
_WAIVER = 1.0  # of a move's error in the energy, which goes into the weight
_LEAST_CORRELATION = 0.2  # from one move to the next, which a pilot could not tell from 0
_START = 3  # the steps that cost as much as a chain's start
_HOPELESS_MOVES = 4  # of a chain whose run cannot converge in any case


class Drawn(NamedTuple):
    """A chunk of samples, with an array for each level.

    Attributes:
        tallies: by sample, the shares of its chain's proposals that were accepted and that failed,
            and whether none was accepted.
    """

    states: list[Floats]
    weights: list[Floats] | None = None
    tallies: list[Floats] | None = None


class PosteriorDraws:
    """Chooses between weights and chains by pilots, which run when they are first needed."""

    def __init__(self, levels: PosteriorLevels, inference: str) -> None:
        self.levels, self._inference, self._index = levels, inference, levels.index(levels.pilot)
        self._for_chains = functools.cache(self._widened)

    @functools.cached_property
    def weights_pilot(self) -> WeightsPilot:
        hopeless = _EVEN / 2 * (self._inference == "auto")
        make = functools.partial(try_weights, self.levels.target(self._index), hopeless)
        return self.levels.cached("weights", self._index, make, hopeless)

    @functools.cached_property
    def chains_pilot(self) -> ChainsPilot:
        make = functools.partial(try_chains, self.levels.target(self._index))
        return self.levels.cached("chains", self._index, make)

    @functools.cached_property
    def is_weighted(self) -> bool:
        if self._inference != "auto":
            return self._inference == "ratio"
        return self.weights_pilot.effective >= _EVEN * self.weights_pilot.samples

    def _widened(self, index: Index) -> tuple[Density, Surrogate | None]:
        target = self.levels.target(index).widened(self.chains_pilot.bends)
        return target, self.levels.surrogate(index, target)

    def moves(self, index: Index) -> int:
        """Return the length of a level's chains."""
        pilot = self.chains_pilot
        if pilot.r_hat > MIXED or self.levels.slack > 1:
            return _HOPELESS_MOVES
        correlation = max((pilot.time - 1) / (pilot.time + 1), _LEAST_CORRELATION)
        beyond = max(max(index) - self.levels.pilot - _ALIKE, 0)
        return math.ceil(math.log(_MEMORY / 2**beyond, correlation))

    def exact_moves(self, index: Index) -> int:
        """Return the number of the last moves, which keep this level's posterior exactly."""
        return math.ceil(_EXACT * self.moves(index))

    def stride(self, index: Index) -> Stride:
        """A level whose errors are smaller than the pilot's is stiffer, and takes more steps."""
        angle, steps = (pilot := self.chains_pilot).stride
        if pilot.is_steered:  # the error in the energy falls as the square of the step
            steps = math.ceil(steps * math.sqrt(max(pilot.refused / _REFUSED, 1)))
        ratios = self.levels.errors(self.levels.pilot) / self.levels.errors(min(index))
        return Stride(angle, max(steps, round(steps * float(np.sqrt(np.mean(ratios**2))))))

    def _is_delayed(self, indices: Sequence[Index]) -> bool:
        """A surrogate's errors would multiply the variance of a correction."""
        return len(indices) == 1 and self.levels.is_faithful(indices[0])

    def chains_work(self, indices: Sequence[Index]) -> float:
        levels, work = self.levels, 0.0
        for index in indices:
            steps, last, own = (
                self.stride(index).steps,
                self.exact_moves(index),
                levels.step_work(index),
            )
            early = steps * levels.step_work(index, by_surrogate=levels.is_led(index))
            late = early + own if self._is_delayed(indices) else steps * own
            work += _START * own + (self.moves(index) - last) * early + last * late
        return work

    def proposals(
        self, indices: Sequence[Index], draws: Draws, gradients: Gradients | None
    ) -> Iterator[Drawn]:
        """Yield weighted samples, whose weights have a mean near 1."""
        targets, uniforms, done = [*map(self.levels.target, indices)], draws.uniform(1)[:, 0], 0
        for chunk in prior_states([*map(self.levels.prior, indices)], draws, gradients):
            own = uniforms[done : (done := done + len(chunk[0]))]
            states, logs = zip(*map(weighted, targets, chunk, [own] * len(chunk)), strict=True)
            yield Drawn([*states], [np.exp(x - self.weights_pilot.log_mean) for x in logs])

    def chain_ends(
        self,
        indices: Sequence[Index],
        draws: Draws,
        gradients: Gradients | None,
        *,
        may_weigh: bool,
    ) -> Iterator[Drawn]:
        """Yield the ends of chains. A point set's draws go to the last move, which counts most."""
        seeds = (draws.remainder if isinstance(draws, PointDraws) else draws).uniform(2)
        step, done = min(self.levels.simulator(x).chunk for x in indices), 0
        for chunk in prior_states([*map(self.levels.prior, indices)], draws, gradients):
            for start in range(0, len(chunk[0]), step):
                last = [each[start : start + step] for each in chunk]
                own = _Streams(seeds[done : (done := done + len(last[0]))])
                yield self._run(
                    indices, own, last, _WAIVER * (may_weigh and self.chains_pilot.is_steered)
                )

    def _run(
        self, indices: Sequence[Index], draws: Draws, last: list[Floats], waiver: float
    ) -> Drawn:
        levels = self.levels
        priors, (targets, surrogates) = (
            [*map(levels.prior, indices)],
            zip(*map(self._for_chains, indices), strict=True),
        )
        lengths, tallies = [*map(self.moves, indices)], np.zeros((len(indices), draws.samples, 3))
        firsts = (
            starts(levels.target(x), y)[0]
            for x, y in zip(indices, drawn(priors, draws), strict=True)
        )
        chains = [*map(functools.partial(Chains, is_exact=False), targets, firsts, surrogates)]
        waived, exact = (
            np.zeros((len(indices), 2, draws.samples)),
            [*map(self.exact_moves, indices)],
        )
        for left in range(max(lengths), 0, -1):
            fresh, uniforms = last if left == 1 else drawn(priors, draws), draws.uniform(3)
            for i in (i for i, length in enumerate(lengths) if length >= left):
                if left == exact[i] and surrogates[i]:
                    steer = surrogates[i] if self._is_delayed(indices) else None
                    chains[i] = Chains(targets[i], chains[i].states, steer)
                velocities = targets[i].gaussian.deviations(fresh[i])
                move = chains[i].advance(self.stride(indices[i]), velocities, uniforms, waiver)
                waived[i] += move.waived * (left <= exact[i])
                tallies[i, :, :2] += np.transpose([move.is_accepted, move.has_failed]) / lengths[i]
        tallies[..., 2] = tallies[..., 0] == 0
        if min(indices[-1]) >= levels.pilot:
            # The steps' errors move these levels' means alike, to about 0.003 standard deviations.
            # Yet they differ by sample, with a noise that would not fall with the level.
            waived[:, 0] = waived[-1, 0]
        weights = [*np.exp(-waived.sum(axis=1))] if waiver else None
        return Drawn([x.states for x in chains], weights, [*tallies])


class _Streams(Draws):
    """Draws in which each sample has a generator of its own, so that it can be replayed alone."""

    def __init__(self, uniforms: Floats) -> None:
        self.samples, seeds = len(uniforms), (uniforms * 2.0**53).astype(np.uint64).tolist()
        self._generators = [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]

    def normal(self, count: int) -> Floats:
        return np.array([each.standard_normal(count) for each in self._generators])

    def uniform(self, count: int) -> Floats:
        return np.array([each.random(count) for each in self._generators])
