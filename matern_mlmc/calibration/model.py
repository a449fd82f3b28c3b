"""The engine of a model that has observations. Its samples are those of the posterior."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from matern_mlmc.batched.lanes import from_batch
from matern_mlmc.batched.threads import alone
from matern_mlmc.calibration import diagnosis
from matern_mlmc.calibration.levels import PosteriorLevels
from matern_mlmc.calibration.posterior import Drawn, PosteriorDraws
from matern_mlmc.errors import InputError, SampleError
from matern_mlmc.models.field_model import Applied, FieldModel, Heads, Output, Wanted
from matern_mlmc.physics.observing import Observing
from matern_mlmc.results.calibration import Calibration
from matern_mlmc.sampling.built_model import Sampled
from matern_mlmc.sampling.draws import Draws, PointDraws, RandomDraws
from matern_mlmc.sampling.model import Index
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.columns import CHAIN_ACCOUNTS

_LARGER_BLOCKS = 8  # since chains are slow if only a few run at once
_SETUP_SAMPLES = 4.0  # the samples that cost about as much as a level's most probable field


class CalibratedModel:
    """Solves the equations of an uncalibrated model for draws of the posterior.

    Args:
        observed: the equations whose quantities simulate the observations, with the same field.
    """

    is_revised = True

    def __init__(self, model: FieldModel, observed: Any, observing: Observing) -> None:
        if model.hints.deterministic:
            raise InputError(
                "observations need something to calibrate: a field with a variance, or parameters"
            )
        self._model, self._observed = model, observed
        self.field, self.equations = model.field, model.equations
        self.directions, self.mesh = model.directions, model.mesh
        with alone(), np.errstate(all="ignore"):
            self._levels = PosteriorLevels(model, observed, observing.data)
        self._posterior, own = PosteriorDraws(self._levels, observing.inference), model.hints
        needs = [(own.trusted_level, own.advice), *observed.levels_needed()]
        level, advice = max([*needs, self._levels.resolving_level], key=lambda need: need[0])
        self.hints = replace(
            own,
            trusted_level=level,
            advice=advice,
            first_level=max(self._levels.pilot - 1, 0),
            attainable=np.ceil,
            prepare=self.prepare,
            setup_samples=_SETUP_SAMPLES,
            block_work=own.block_work and _LARGER_BLOCKS * own.block_work,
            memory=self._memory,
            description={**own.description, **_described(observing)},
            accounts=[*own.accounts, *CHAIN_ACCOUNTS],
            calibration=lambda: self._calibration,
        )

    def _memory(self, indices: Sequence[Index]) -> float:
        """Each observation takes two rows in every level's Gaussian, and four more in a fit."""
        cells = max(map(self._levels.cells, indices))
        return 1.6 * self._model.hints.memory(indices) + 56 * len(self._levels.data) * cells

    def prepare(self, indices: Sequence[Index]) -> None:
        self._model.prepare(indices)
        with alone(), np.errstate(all="ignore"):
            for index in self._distinct(indices):
                self._levels.target(index)
        self.hints.warnings(*diagnosis.misfit_warnings(self._levels))  # type: ignore[operator]

    def work(self, indices: Sequence[Index]) -> float:
        posterior, work = self._posterior, self._model.work(indices)
        with alone(), np.errstate(all="ignore"):
            if posterior.is_weighted:
                return work + self._observed.work(indices)
            return work + posterior.chains_work(self._distinct(indices))

    def evaluate(self, indices: Sequence[Index], draws: Draws) -> Floats:
        return np.stack(self._sample(indices, draws, Output.QUANTITIES)[0], axis=1)

    def solutions(
        self, indices: Sequence[Index], draws: Draws, of: str | None = None
    ) -> list[Floats]:
        return self._sample(indices, draws, Heads(of=of))[0]

    def applied(
        self, indices: Sequence[Index], draws: Draws, function: Callable[[Any, Any], Floats]
    ) -> list[Floats]:
        return self._sample(indices, draws, Applied(function))[0]

    def sampled(self, indices: Sequence[Index], draws: Draws, *, controlled: bool) -> Sampled:
        """Only these samples may have weights, since only the estimators can take those."""
        found, weights, tallies = self._sample(indices, draws, Output.ACCOUNTED, may_weigh=True)
        count = len(self.hints.quantity_names or ())
        values, accounts = np.split(np.stack(found, axis=1), [count], 2)
        tallies = np.zeros((*values.shape[:2], len(CHAIN_ACCOUNTS))) if tallies is None else tallies
        accounts = np.concatenate([accounts, tallies], axis=2)
        return Sampled(np.ascontiguousarray(values), None, accounts, weights)

    def pictures(self, indices: Sequence[Index], draws: Draws) -> Iterator[list[Floats]]:
        """Yield chunks of Z in the cells of each index's mesh."""
        own, levels = self._distinct(indices), self._levels
        with alone(), np.errstate(all="ignore"):
            chunks = [each.states for each in self._drawn(own, draws, may_weigh=False)]
        for chunk in chunks:
            fields = (levels.prior(x).realised(y)[1] for x, y in zip(own, chunk, strict=True))
            found = {x: from_batch(z, len(chunk[0])) for x, z in zip(own, fields, strict=True)}
            yield [
                found[x][:, diagnosis.sites_of_cells(levels, self.mesh(x), x)]
                for x in map(self._whole, indices)
            ]

    def field_maps(self, points: Floats) -> dict[str, Floats]:
        """Return the mean and the standard deviation of Z at points, from the pilot's states."""
        mesh = self.mesh(self._levels.index(self._levels.pilot))
        return diagnosis.field_at(self._calibration.field, mesh, points)

    def _whole(self, index: Index) -> Index:
        return tuple(map(int, index)) * (self.directions // len(index))

    def _distinct(self, indices: Sequence[Index]) -> list[Index]:
        if any(level % 1 for index in indices for level in index):
            raise InputError("with observations, levels must be whole numbers")
        return sorted({*map(self._whole, indices)}, reverse=True)

    def _drawn(self, indices: list[Index], draws: Draws, *, may_weigh: bool) -> Iterator[Drawn]:
        self.prepare(indices)
        gradients = self.equations.gradients(indices)[0] if isinstance(draws, PointDraws) else None
        if may_weigh and self._posterior.is_weighted:
            return self._posterior.proposals(indices, draws, gradients)
        return self._posterior.chain_ends(indices, draws, gradients, may_weigh=may_weigh)

    def _sample(
        self, indices: Sequence[Index], draws: Draws, output: Wanted, *, may_weigh: bool = False
    ) -> tuple[list[Floats], Floats | None, Floats | None]:
        """Return an array for each index, and any weights and tallies by sample and index."""
        own, done = self._distinct(indices), 0
        places, found, chunks = [own.index(self._whole(x)) for x in indices], [], []
        with alone(), np.errstate(all="ignore"):
            for chunk in self._drawn(own, draws, may_weigh=may_weigh):
                try:
                    found.append(
                        [self._solved(*x, output) for x in zip(own, chunk.states, strict=True)]
                    )
                except SampleError as error:
                    raise SampleError(str(error), done + (error.sample or 0)) from None
                chunks.append(chunk[1:])
                done += len(chunk.states[0])
        weights, tallies = (
            None
            if each[0] is None
            else np.concatenate([np.stack(x, axis=1)[:, places] for x in each])
            for each in zip(*chunks, strict=True)
        )
        return [np.concatenate([x[place] for x in found]) for place in places], weights, tallies

    def _solved(self, index: Index, states: Floats, output: Wanted = Output.QUANTITIES) -> Floats:
        values, fields = self._levels.prior(index).realised(states)
        solve = self.equations.solver([index], RandomDraws(len(states)), output, values)
        return solve(range(len(states)), [fields])[0]

    @functools.cached_property
    def _calibration(self) -> Calibration:
        index, names = self._levels.index(self._levels.pilot), self.hints.quantity_names or ()
        self.prepare([index])
        with alone(), np.errstate(all="ignore"):
            solve = functools.partial(self._solved, index)
            return diagnosis.diagnose(self._posterior, self.mesh(index), names, solve)


def _described(observing: Observing) -> dict[str, object]:
    return {"observations": repr(observing.data), "inference": observing.inference}
