"""The posterior's density against its `Gaussian`, as a potential Φ: the density is exp(−Φ).

Φ is the misfit |g|² / 2 less the linear data's, so it is constant if the problem is linear.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from matern_mlmc.calibration.gaussian import Gaussian
from matern_mlmc.calibration.mode import Mode
from matern_mlmc.calibration.simulator import Simulator
from matern_mlmc.models.linearised import Recent
from matern_mlmc.support.arrays import Floats


class Potential(NamedTuple):
    """Φ for some deviations, its gradient, and the Gaussian's covariance times that gradient.

    Φ is NaN where a state cannot be solved. The gradient only steers, and need not be exact.
    """

    values: Floats
    gradients: Floats
    forces: Floats


class Density:
    """The posterior on one level, against the mode's Gaussian or a widened one."""

    def __init__(
        self, simulator: Simulator, mode: Mode, data: Floats, gaussian: Gaussian | None = None
    ) -> None:
        self.simulator, self.mode, self._data = simulator, mode, data
        self.gaussian = gaussian or mode.gaussian
        self.at_the_mode = self.gaussian.deviations_of(mode.gaussian.mean[None])
        self._constant = mode.residuals @ mode.residuals / 2 - self.gaussian.misfits(
            self.at_the_mode
        )

    def widened(self, bends: Floats) -> "Density":
        """Return the target against a Gaussian that takes some samples of `bends` as errors too."""
        own = bends / self.mode.errors @ self.mode.mixes.T
        gaussian = self.gaussian.widened(own.mean(axis=0), own.var(axis=0))
        return Density(self.simulator, self.mode, self._data, gaussian)

    def residuals(self, simulated: Floats) -> Floats:
        return (simulated - self._data) / self.mode.errors

    def bends(self, deviations: Floats) -> Floats:
        """Return by how much the mixes of g differ from the linear data."""
        simulated = self.simulator.values(self.gaussian.states(deviations))
        return self.residuals(simulated) @ self.mode.mixes.T - self.gaussian.linear(deviations)

    def of_residuals(self, deviations: Floats, residuals: Floats) -> Floats:
        """Return Φ, which is 0 at the most probable state."""
        return (
            np.vecdot(residuals, residuals) / 2 - self.gaussian.misfits(deviations) - self._constant
        )

    def values(self, deviations: Floats) -> Floats:
        simulated = self.simulator.values(self.gaussian.states(deviations))
        return self.of_residuals(deviations, self.residuals(simulated))

    def __call__(self, deviations: Floats, recent: Recent | None = None) -> Potential:
        simulated = self.simulator(self.gaussian.states(deviations), recent)
        residuals = self.residuals(simulated.values)
        in_states = simulated.pull(np.nan_to_num(residuals) / self.mode.errors)
        if len(self.mode.probed):
            in_states += residuals[:, ~self.simulator.has_adjoint] @ self.mode.probed
        return self.potential(deviations, residuals, in_states, 0.0)

    def potential(
        self, deviations: Floats, residuals: Floats, in_states: Floats, in_linear: Floats | float
    ) -> Potential:
        """Complete Φ from the residuals, and the misfit's gradient in a deviation's two parts."""
        values, gaussian = self.of_residuals(deviations, residuals), self.gaussian
        gradients = np.hstack([in_states, in_linear - gaussian.linear(deviations) / gaussian.noise])
        has_failed = ~np.isfinite(values + gradients.sum(axis=1))
        values[has_failed], gradients[has_failed] = np.nan, 0.0
        products = self.simulator.prior.times(gradients[:, : in_states.shape[1]])
        return Potential(values, gradients, gaussian.times(gradients, products))


class Surrogate:
    """A level's posterior, with the part of g that is not linear taken from the next coarser level.

    It leads a chain's early moves. It may also steer the last ones, with delayed acceptance, after
    Christen and Fox, "Markov chain Monte Carlo using an approximation".

    Args:
        restriction: the matrix from the fine level's states to the coarse one's.
    """

    def __init__(self, fine: Density, coarse: Density, restriction: sp.csr_array) -> None:
        self._fine, self._coarse, self._restriction = fine, coarse, restriction
        self._scale = coarse.mode.errors / fine.mode.errors
        self._turn = coarse.mode.mixes * self._scale @ fine.mode.mixes.T

    def __call__(self, deviations: Floats, recent: Recent | None = None) -> Potential:
        fine, coarse = self._fine.mode, self._coarse.mode
        away, linear = np.hsplit(deviations - self._fine.at_the_mode, [len(fine.gaussian.mean)])
        moved, functionals = (self._restriction @ away.T).T, coarse.gaussian.functionals
        simulated = self._coarse.simulator(coarse.gaussian.mean + moved, recent)
        changes = (self._coarse.residuals(simulated.values) - coarse.residuals) * self._scale
        residuals = (
            fine.residuals + changes + (linear - moved @ functionals.T @ self._turn) @ fine.mixes
        )
        mixed = residuals @ fine.mixes.T
        in_coarse = simulated.pull(np.nan_to_num(residuals) / fine.errors)
        in_coarse -= mixed @ self._turn.T @ functionals
        in_states = (self._restriction.T @ in_coarse.T).T
        return self._fine.potential(deviations, residuals, in_states, mixed)
