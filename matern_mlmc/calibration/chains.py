"""Markov chains of deviations from a `Gaussian`, by Hamiltonian Monte Carlo.

A proposal turns the state and a fresh draw of the Gaussian about each other, which keeps that law,
and is kicked by the potential's gradient on the way. Its acceptance does not fall as the mesh is
refined. See Beskos, Pinski, Sanz-Serna and Stuart, "Hybrid Monte Carlo on Hilbert spaces".
"""

import functools
from typing import NamedTuple

import numpy as np

from matern_mlmc.calibration.targets import Density, Potential, Surrogate
from matern_mlmc.support.arrays import Floats, Mask

_PROJECTIONS = 4  # of a start towards the data
_DIVERGED = 1e4  # rise in the potential, beyond which a proposal is lost


class Stride(NamedTuple):
    """A proposal turns by about `angle`, in so many steps. A right angle forgets the state."""

    angle: float
    steps: int


class Move(NamedTuple):
    """What became of each chain's proposal. One that could not be solved counts as refused.

    Attributes:
        waived: two rows, of the errors in the energy that the steps and a surrogate have made.
    """

    chances: Floats
    is_accepted: Mask
    has_failed: Mask
    waived: Floats


class Chains:
    """Some independent chains on one level.

    Args:
        states: those from which they start.
        surrogate: steers the proposals, so that only those which it accepts are solved on this
            level.
        is_exact: if not, the surrogate alone decides, so the chains follow its law.
    """

    def __init__(
        self,
        target: Density,
        states: Floats,
        surrogate: Surrogate | None = None,
        *,
        is_exact: bool = True,
    ) -> None:
        self._target, self._is_delayed = target, is_exact and surrogate is not None
        self._steer = functools.partial(surrogate or target, recent={})
        self.deviations = target.gaussian.deviations_of(states)
        self._here = self._steer(self.deviations)
        if (lost := np.isnan(self._here.values)).any():  # any start will do, and the mode is safe
            self.deviations[lost] = target.at_the_mode
            self._here = self._steer(self.deviations)
        self._excess = np.zeros(len(states))
        if self._is_delayed:
            self._excess = target.values(self.deviations) - self._here.values

    @property
    def states(self) -> Floats:
        return self._target.gaussian.states(self.deviations)

    def advance(
        self, stride: Stride, velocities: Floats, uniforms: Floats, waiver: float = 0.0
    ) -> Move:
        """Make one move, with a draw of the Gaussian and three uniform numbers for each chain.

        Args:
            waiver: a change in the energy is tested only as far as it exceeds this. The posterior
                is then kept if each chain's weight is multiplied by exp(−the part that was waived).
        """
        # A few short proposals free a chain from a place that is too stiff for the usual ones.
        angles = stride.angle * (1.15 - 0.95 * uniforms[:, :1] ** 4)
        deviations, there, rise = self._proposed(angles / stride.steps, stride.steps, velocities)
        has_failed, waived = np.isnan(there.values), np.zeros((2, len(rise)))
        waived[0] = rise.clip(-waiver, waiver)
        is_accepted, excess = uniforms[:, 1] < _chances(rise - waived[0]), np.zeros(len(rise))
        if self._is_delayed and is_accepted.any():
            exact = self._target.values(deviations[is_accepted])
            excess[is_accepted] = exact - there.values[is_accepted]
            has_failed |= np.isnan(excess)
            waived[1] = (excess - self._excess).clip(-waiver, waiver)
            is_accepted &= uniforms[:, 2] < _chances(excess - self._excess - waived[1])
        olds, news = (self.deviations, self._excess, *self._here), (deviations, excess, *there)
        for old, new in zip(olds, news, strict=True):
            old[is_accepted] = new[is_accepted]
        return Move(_chances(rise), is_accepted, has_failed, np.where(is_accepted, waived, 0.0))

    def _proposed(self, angles: Floats, steps: int, v: Floats) -> tuple[Floats, Potential, Floats]:
        """Return the ends of the paths, the potential there, and the rise in the energy."""
        cosines, sines, half = np.cos(angles), np.sin(angles), np.tan(angles / 2)
        x, here, rise = self.deviations, self._here, -self._here.values
        for step in range(steps + 1):
            kick = half * (1 if step in (0, steps) else 2)
            change = kick * here.forces
            rise = rise - kick[:, 0] * (
                np.vecdot(v, here.gradients) - np.vecdot(change, here.gradients) / 2
            )
            if step == steps:
                break
            v = v - change
            x, v = cosines * x + sines * v, cosines * v - sines * x
            if (lost := np.isnan(rise)).any():  # so that these cost the solver no trouble
                x[lost], v[lost] = self.deviations[lost], 0.0
            here = self._steer(x)
            rise[~(here.values < self._here.values + _DIVERGED)] = np.nan
        return x, here, rise + here.values


def _chances(rise: Floats) -> Floats:
    return np.nan_to_num(np.exp(-rise.clip(0)))


def starts(target: Density, states: Floats) -> tuple[Floats, Floats]:
    """Turn draws of the prior into states that nearly follow the posterior. Return their bends too.

    Tight data leave a thin, curved sheet of likely states, which draws of the mode's Gaussian miss
    by many errors. Each is moved until it fits the data as well as it would if g were linear.
    """
    gaussian = target.gaussian
    deviations = gaussian.deviations(states)
    shifts, lengths = np.zeros((len(states), len(gaussian.gains))), np.ones((len(states), 1))
    miss = np.nan_to_num(target.bends(deviations))
    for _ in range(_PROJECTIONS):
        tried = shifts + lengths * miss
        later = target.bends(deviations - gaussian.pulled(tried)) - tried
        is_better = np.vecdot(later, later) < np.vecdot(miss, miss)
        shifts[is_better], miss[is_better] = tried[is_better], later[is_better]
        lengths[~is_better] /= 2
    return gaussian.states(deviations - gaussian.pulled(shifts)), shifts + miss
