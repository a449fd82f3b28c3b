"""Trial runs on one level, which choose between weights and chains, and tune the chains.

Their draws are fixed and are no run's, so what they choose is a part of the model.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from matern_mlmc.calibration.chains import Chains, Move, Stride, starts
from matern_mlmc.calibration.mixing import MIXED, correlation_times, r_hat
from matern_mlmc.calibration.prior import drawn
from matern_mlmc.calibration.targets import Density
from matern_mlmc.calibration.weights import effective_samples, weighted
from matern_mlmc.sampling.draws import RandomDraws
from matern_mlmc.support.arrays import Floats

_CHAINS, _KEPT = 8, 64  # the states of each chain that are kept, for the diagnostics
_WEIGHTED = _CHAINS * _KEPT * 2
# The chains' Gaussian is widened by so many states' bends, times a factor. Without that, a chain
# creeps where the data's sheet is curved: ten times slower on the aquifer with 30 heads.
_BENT, _WIDER = 256, 1.5
_ANGLE, _LEAST_ANGLE = 1.1, 0.03  # at a right angle, the chains of two levels would often part
_STEPS = 1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45
_BLIND_STEPS = 3  # beyond which more do not help, if an observation has no adjoint
_ACCEPTED, _ACCEPTED_IF_SHORT = 0.88, 0.7  # of proposals: at the first angle, and at smaller ones
_TRIAL_MOVES = 8
_FIRST_MOVES, _MOST_MOVES, _MOST_STEPS = 192, 3072, 12_000  # of a chain
_FEATURES = 8  # the best and the least informed mixes whose mixing is watched, of each
_STREAM = 0, 1 << 22  # how the keys of these draws begin, as no term's does


@dataclass(frozen=True, eq=False)
class WeightsPilot:
    """Weighted draws of the Gaussian.

    Attributes:
        states: draws of the posterior, by resampling, as an array (1, draws, unknowns).
        effective, samples: the weighted draws' effective and real numbers.
        log_mean: the logarithm of the weights' mean.
    """

    states: Floats
    effective: float
    samples: int
    log_mean: float


@dataclass(frozen=True, eq=False)
class ChainsPilot:
    """Some long chains.

    Attributes:
        states: evenly spaced ones, as an array (chains, draws, unknowns).
        bends: by how much the observations of some likely states differ from the linear data.
        refused: the share of the proposals of that `stride` which were refused.
        r_hat, time: the largest R-hat and correlation time, in moves, of the watched features.
        samples: the number of moves of all the chains, after their warm-up.
    """

    states: Floats
    bends: Floats
    stride: Stride
    refused: float
    r_hat: float
    time: float
    samples: int
    has_adjoints: bool

    @property
    def is_steered(self) -> bool:
        """Whether more steps would make the proposals more accurate."""
        return self.stride.angle == _ANGLE and self.has_adjoints

    @property
    def effective(self) -> float:
        return self.samples / self.time


def try_weights(target: Density, hopeless: float) -> WeightsPilot:
    """Weight many draws, or only a few if the effective share of those is `hopeless`."""
    prior, parts = target.simulator.prior, []
    for part, count in enumerate([_WEIGHTED // 8, _WEIGHTED - _WEIGHTED // 8]):
        draws = RandomDraws(count, key=(*_STREAM, 1, part))
        parts.append(weighted(target, drawn([prior], draws)[0], draws.uniform(1)[:, 0]))
        states, logs = (np.concatenate(each) for each in zip(*parts, strict=True))
        effective = effective_samples(weights := np.exp(logs - logs.max()))
        if effective < hopeless * len(weights):
            break
    places = (np.arange(_CHAINS * _KEPT) + 0.5) / (_CHAINS * _KEPT) * weights.sum()
    kept = states[None, np.searchsorted(weights.cumsum(), places)]
    return WeightsPilot(kept, effective, len(weights), float(logs.max() + math.log(weights.mean())))


def try_chains(plain: Density) -> ChainsPilot:
    """Tune the proposals, and then run the chains until they have mixed or are too long."""
    draws = RandomDraws(_BENT, key=(*_STREAM, 5))
    first, bends = starts(plain, drawn([plain.simulator.prior], draws)[0])
    bends += (_WIDER - 1) * (bends - bends.mean(axis=0))
    target = plain.widened(bends := bends @ plain.mode.mixes * plain.mode.errors)
    gaussian, numbers = target.gaussian, itertools.count()

    def draw() -> tuple[Floats, Floats]:
        draws = RandomDraws(_CHAINS, key=(*_STREAM, 2, next(numbers)))
        return gaussian.deviations(*drawn([target.simulator.prior], draws)), draws.uniform(3)

    def move(stride: Stride) -> Move:
        return chains.advance(stride, *draw())

    chains = Chains(target, first[:_CHAINS])
    for stride in _strides(target):
        chances = [move(stride).chances for _ in range(_TRIAL_MOVES)]
        if np.mean(chances[2:]) >= (_ACCEPTED if stride.angle == _ANGLE else _ACCEPTED_IF_SHORT):
            break
    features, kept, count, every = list[Floats](), list[Floats](), _FIRST_MOVES, 2
    while True:
        while len(features) < count:
            chances.append(move(stride).chances)
            features.append(_features(target, chains.deviations))
            if len(features) % every == 0:
                kept.append(chains.states)
        settled = np.stack(features[count // 3 :], axis=1)
        worst = float(r_hat(settled).max())
        if worst <= MIXED or count >= min(_MOST_MOVES, _MOST_STEPS / stride.steps):
            break
        count, every, kept = 2 * count, 2 * every, kept[1::2]
    time = max(float(correlation_times(settled).max()), 1.0)
    refused = 1 - float(np.mean(chances))
    return ChainsPilot(
        np.stack(kept[-_KEPT:], axis=1),
        bends,
        stride,
        refused,
        worst,
        time,
        settled[..., 0].size,
        bool(target.simulator.has_adjoint.all()),
    )


def _strides(target: Density) -> list[Stride]:
    """Return ever more careful proposals: first with more steps, and then with smaller angles."""
    most = _STEPS[-1] if target.simulator.has_adjoint.all() else _BLIND_STEPS
    found = [Stride(_ANGLE, steps) for steps in _STEPS if steps <= most]
    while (angle := found[-1].angle / 1.6) > _LEAST_ANGLE:
        found.append(Stride(angle, most))
    return found


def _features(target: Density, deviations: Floats) -> Floats:
    """Return the numbers by which mixing is judged: the parameters, and sums of the field."""
    first, size = target.simulator.prior.first, len(target.gaussian.mean)
    field, linear = deviations[:, first:size], deviations[:, size:]
    parts = [x.sum(axis=1) for x in np.array_split(field, 4, axis=1)]
    mixes = linear[:, :_FEATURES], linear[:, _FEATURES:][:, -_FEATURES:]
    return np.column_stack(
        [deviations[:, :first], *parts, sum(parts), np.vecdot(field, field), *mixes]
    )
