"""The posterior on each level, with errors that allow for a coarse mesh."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import chdtrc, ndtr

from matern_mlmc.calibration.mode import Mode, most_probable
from matern_mlmc.calibration.prior import Prior, drawn
from matern_mlmc.calibration.simulator import Simulator
from matern_mlmc.calibration.targets import Density, Surrogate
from matern_mlmc.errors import SampleError
from matern_mlmc.models.field_model import FieldModel
from matern_mlmc.physics.observing import ObservedData
from matern_mlmc.sampling.draws import RandomDraws
from matern_mlmc.sampling.model import Index
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats

_FALL = 8.0  # of the square of the mesh's error with each level: between the rates of h and h²
_COMPARED = 32  # samples, in which two levels' observations are compared
_MEDIAN_SQUARE = 0.455  # of a standard normal
_MOST_WORK = 2.5e5  # of a sample on the pilot's level, unless that is level 1
_UNLIKELY = 1e-6  # the chance of so large a misfit, below which data do not fit the model
_STARTS = 6  # of the search for a second mode
_RIVAL, _RIDGE = (
    8.0,
    20.0,
)  # in χ²: by how much that may be less likely, and the least ridge between
_WIDEST = 1e6  # the factor on the errors at which the search for a fit ends
# The sum of a surrogate's squared errors, in units of the observations' own. With more, it would
# add more to a sample's variance than it takes off its cost.
_FAITHFUL = 0.02
_LEADING = 0.65  # the most that a surrogate's step may cost, of a level's own, if it only leads
_ADJOINT, _VECTORS = 1.3, 10.0  # a step costs so many samples, and so much more for each cell
_STREAM = (0, 1 << 22, 3)  # the key of the compared draws, which is no term's


class PosteriorLevels:
    """Builds each level's `Density`, and keeps its `Mode` in the disk cache.

    A coarse mesh cannot fit data that are finer than its own error, and would distort the field to
    do so. So an observation's variance Γ grows by D² / (D + Γ) on a level whose mean square error
    is D. That vanishes as the levels are refined, so it is a part of the bias that a run measures.

    Args:
        observed: the equations whose quantities simulate the observations.

    Attributes:
        pilot: the coarsest level that resolves the field and the observations, if affordable.
    """

    def __init__(self, model: FieldModel, observed: Any, data: ObservedData) -> None:
        self._model, self._observed, self.data = model, observed, data
        names = {name: i for i, name in enumerate(observed.hints()["quantity_names"])}
        self._columns = np.array([names[column] for column in data.columns])
        self.prior, self.simulator = functools.cache(self._prior), functools.cache(self._simulator)
        self._target = functools.cache(self._fitted)
        self._differences: list[Floats] = []  # from each level to the next, in mean square
        last = math.inf if model.hints.max_level is None else model.hints.max_level
        resolved = max(level for level, _ in observed.levels_needed()) - 1
        self.pilot = 0
        while self.pilot < last and (
            not self.pilot
            or (
                observed.work([self.index(self.pilot + 1)]) <= _MOST_WORK
                and (self.pilot < resolved or self.coarseness(self.pilot).max() > 1)
            )
        ):
            self._differences.append(self._compared(self.pilot + 1))
            self.pilot += 1

    def index(self, level: int) -> Index:
        return (level,) * self._model.directions

    def _prior(self, index: Index) -> Prior:
        return Prior(self._model.field, self._model.prepare([index])[0])

    def _simulator(self, index: Index) -> Simulator:
        return Simulator(self._observed, index, self.prior(index), self._columns)

    def _compared(self, level: int) -> Floats:
        indices = [self.index(level), self.index(level - 1)]
        self._model.prepare(indices)
        states = drawn([*map(self.prior, indices)], RandomDraws(_COMPARED, key=_STREAM))
        fine, coarse = (self.simulator(x).values(y) for x, y in zip(indices, states, strict=True))
        squares = np.sort((fine - coarse) ** 2, axis=0)  # which puts failures last
        return np.nan_to_num(squares[len(squares) // 2] / _MEDIAN_SQUARE, posinf=0)

    def coarseness(self, level: int) -> Floats:
        """Return D / Γ for each observation. Beyond the pilot's level it is extrapolated."""
        if not (known := self._differences):
            return np.zeros(len(self.data))
        beyond = max(level + 1 - len(known), 0)
        return known[level - beyond] / _FALL**beyond / self.data.errors**2

    def errors(self, level: int) -> Floats:
        ratios = self.coarseness(level)
        return self.data.errors * np.sqrt(1 + ratios**2 / (1 + ratios))

    @property
    def resolving_level(self) -> tuple[int, str]:
        """The level on which the mesh's error is below every observation's, with advice."""
        worst = int((ratios := self.coarseness(self.pilot)).argmax())
        beyond = math.ceil(math.log(max(ratios[worst], 1), _FALL))
        return self.pilot + beyond, (
            f"The error of {self.data.labels[worst]} is far below that of the mesh. Does it allow "
            "for what the model leaves out?"
        )

    @functools.cached_property
    def slack(self) -> float:
        """The factor on the errors with which the data fit the model, which is usually 1."""
        slack, count = 1.0, len(self.data)
        while slack < _WIDEST:
            mode = self._target(self.index(self.pilot), slack).mode
            single = 2 * count * ndtr(-np.abs(mode.scores).max())
            if min(chdtrc(count, mode.surprise), single) > _UNLIKELY:
                break
            slack *= max(2.0, math.sqrt(mode.surprise / count) / 2)
        return slack

    @functools.cached_property
    def has_rival(self) -> bool:
        """Whether a search from other starts finds a second mode, nearly as likely, beyond a ridge.

        Draws that all start from one mode could never show that.
        """
        first, last = self.index(0), self.index(self.pilot)

        def rival(index: Index, guess: Floats, margin: float) -> Floats | None:
            target = self.target(index)
            ours, simulator = target.mode, target.simulator
            try:
                other = most_probable(simulator, self.data.values, ours.errors, guess, None)
            except SampleError:
                return None
            halfway = (ours.gaussian.mean + other.gaussian.mean)[None] / 2
            ridge, *ends = (
                np.sum(x**2)
                for x in (
                    target.residuals(simulator.values(halfway)),
                    ours.residuals,
                    other.residuals,
                )
            )
            is_rival = other.surprise < ours.surprise + margin and ridge > max(ends) + _RIDGE
            return other.gaussian.mean if is_rival else None

        def search() -> bool:
            (guesses,) = drawn([self.prior(first)], RandomDraws(_STARTS // 2, key=(*_STREAM, 1)))
            found = (rival(first, x, 2 * _RIVAL) for x in (*guesses, *-guesses))
            guesses = (x[self._nearest(last, first)] for x in found if x is not None)  # type: ignore[assignment]
            return any(rival(last, x, _RIVAL) is not None for x in guesses)

        return self.slack == 1 and self.cached("rival", last, search)

    def target(self, index: Index) -> Density:
        return self._target(index, self.slack)

    def _fitted(self, index: Index, slack: float) -> Density:
        level, simulator = min(index), self.simulator(index)

        def fit() -> Mode:
            guess, mixes = np.zeros(simulator.prior.size), None
            if max(index):
                below = self.index(level - (level == max(index)))
                coarser = self._target(below, slack).mode
                guess = coarser.gaussian.mean[self._nearest(index, below)]
                mixes = coarser.mixes if min(below) >= self.pilot else None
            return most_probable(
                simulator, self.data.values, slack * self.errors(level), guess, mixes
            )

        return Density(simulator, self.cached("mode", index, fit, slack), self.data.values)

    def cached[T](self, kind: str, index: Index, make: Callable[[], T], *facts: object) -> T:
        """Return an object that depends on this level and the pilot's, from the disk cache."""
        indices = [index, self.index(self.pilot)]
        keys = [self._observed.gradients([x])[1] for x in indices]
        prints = [self._model.hints.fingerprint(x) for x in indices]
        law = [x for x in self._model.hints.description.items() if x[0].startswith("field")]
        own = self.prior(index).sites.places, law, self.data
        key = cache.digest(*keys, *prints, *own, *self._differences, index, *facts)
        return cache.cached_object(kind, key if all(keys) else None, make)

    def places(self, index: Index) -> Floats:
        """Return the coordinates of a level's sites."""
        sites, (sampler,) = self.prior(index).sites, self._model.field.samplers
        assert sites.evaluation is not None
        return np.asarray(sites.evaluation @ sampler.nodes(sites.resolution))

    def _nearest(self, fine: Index, coarse: Index) -> Any:
        """Return the place in a coarse state that stands for each place in a fine one."""
        from scipy.spatial import cKDTree

        prior, meshes = self.prior(fine), self._model.field.samplers[0].resolutions.meshes  # type: ignore[attr-defined]
        if prior.size == prior.first:
            return np.arange(prior.first)
        unscale = np.linalg.inv(meshes.cell_axes(0)).T
        sites = cKDTree(self.places(coarse) @ unscale).query(self.places(fine) @ unscale)[1]
        return np.append(np.arange(prior.first), prior.first + sites)

    def step_work(self, index: Index, *, by_surrogate: bool = False) -> float:
        """Return the work of one step of a chain."""
        solved, field = _below(index) if by_surrogate else index, self._model.field
        own = self._observed.work([solved]) * (_ADJOINT + len(field.parameters))
        return float(own + _VECTORS * self.cells(index))

    def cells(self, index: Index) -> float:
        sampler: Any = self._model.field.samplers[0]
        return sampler.resolutions.expected_cells(self._model.equations.resolution(index))

    def is_faithful(self, index: Index) -> bool:
        """Return whether the next coarser level is accurate enough to steer all of a chain."""
        return (
            min(index) > self.pilot
            and float(self.coarseness(min(index) - 1).sum()) <= _FAITHFUL
            and self._has_adjoints()
        )

    def is_led(self, index: Index) -> bool:
        """Return whether a chain's early moves are solved on that level."""
        return self.is_faithful(index) or (
            min(index) > 0
            and float(self.coarseness(min(index) - 1).mean()) <= 1
            and self.step_work(index, by_surrogate=True) <= _LEADING * self.step_work(index)
            and self._has_adjoints()
        )

    def _has_adjoints(self) -> bool:
        return bool(self.simulator(self.index(0)).has_adjoint.all())

    def surrogate(self, index: Index, target: Density) -> Surrogate | None:
        if not self.is_led(index):
            return None
        below = _below(index)
        nearest, size = self._nearest(index, below), self.prior(below).size
        shares = 1 / np.bincount(nearest)[nearest]
        restriction = sp.csr_array(
            (shares, (nearest, np.arange(len(nearest)))), (size, len(nearest))
        )
        return Surrogate(target, self.target(below), restriction)


def _below(index: Index) -> Index:
    return tuple(level - 1 for level in index)
