"""The solution's mean and standard deviation over the domain, by multilevel Monte Carlo.

Each level corrects the interpolant of the maps so far, on its own mesh: M_l = I M_(l−1) +
E[u_l − I u_(l−1)]. That telescopes for any linear I, so nonnested meshes and curved boundaries cost
variance at most. Standard deviations telescope likewise. Only moments at the nodes are kept.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import scipy.sparse as sp

from matern_mlmc.errors import InputError, known_options, number
from matern_mlmc.estimators.core.allocation import allocate
from matern_mlmc.estimators.core.costs import seconds_to
from matern_mlmc.estimators.core.limits import Limits
from matern_mlmc.geometry.transfer import interpolation
from matern_mlmc.maps.nodal import nodal
from matern_mlmc.results.maps import Maps
from matern_mlmc.results.result import Progress
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.runtime.session import RunOptions, run_session
from matern_mlmc.sampling.diagonal import Diagonal
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.sampling.model import Hints, Index, Model
from matern_mlmc.support.arrays import Floats

TOLERANCE = 0.02
_FEWEST_SAMPLES = 32
_FEWEST_CELLS = {1: 64, 2: 2000, 3: 2000}  # for a picture
_MOST_CELLS = 400_000  # unless `max_level` is given
_SMALLER_BLOCKS = 16  # since a sample is a whole field


def solution_maps(
    model: Model,
    tolerance: float = TOLERANCE,
    *,
    max_level: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    **options: Unpack[RunOptions],
) -> Maps:
    """Estimate the mean and the standard deviation of u at the nodes of a mesh.

    On average over the domain, the mean's standard error is held to `tolerance` times the standard
    deviation, and its bias to `tolerance` times u's whole spread, in space and between samples.
    The other options are `mlmc`'s seed, workers, executor and max_memory.
    """
    known_options(options, RunOptions)
    if options.get("store") is not None:
        raise InputError("the samples of maps are whole fields, and cannot be stored")
    tolerance, nodes = number("tolerance", tolerance, above=0), _Nodes(model)
    limits = Limits.of(nodes.hints, {"max_level": max_level, **options})

    def estimate(runner: Runner) -> Maps:
        runner.ledger.ragged = True
        if progress:
            runner.notify = lambda activity: progress(Progress(f"Maps: {activity}"))
        return _estimate(runner, nodes, tolerance, limits, capped=max_level is None)

    return run_session(nodes, {**options, "maps": (tolerance, max_level)}, estimate)


class _Nodes:
    """The model whose quantities are u at a level's nodes, and then at the coarser one's own."""

    directions = 1

    def __init__(self, model: Model) -> None:
        self._model, self._nodal, self._levels = model, nodal(model), Diagonal(model)
        self._transfers: dict[int, sp.csr_array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Nodes, (self._model,)

    @property
    def hints(self) -> Hints:
        own = self._levels.hints
        work = own.block_work and own.block_work / _SMALLER_BLOCKS
        return replace(own, quantity_names=["u"], block_work=work)

    def mesh(self, level: int) -> Any:
        return self._nodal.mesh((level,) * self._model.directions)

    def transfer(self, level: int) -> sp.csr_array:
        """From the level before."""
        if level not in self._transfers:
            self._transfers[level] = interpolation(self.mesh(level - 1), self.mesh(level).points)
        return self._transfers[level]

    def work(self, indices: Sequence[Index]) -> float:
        return self._levels.work(indices)

    def evaluate(self, indices: Sequence[Index], draws: Draws) -> Floats:
        fine, *others = self._nodal.solutions([x * self._model.directions for x in indices], draws)
        if not others:
            return fine[:, None]
        (coarse,), count = others, fine.shape[1]
        values = np.empty((len(fine), 2, count + coarse.shape[1]))
        values[:, 0, :count], values[:, 1, :count] = fine, coarse @ self.transfer(*indices[0]).T
        values[:, :, count:] = coarse[:, None]
        return values


def _estimate(
    runner: Runner, nodes: _Nodes, tolerance: float, limits: Limits, *, capped: bool
) -> Maps:
    @functools.cache
    def shares(level: int) -> Floats:
        mesh = nodes.mesh(level)
        volumes = np.bincount(mesh.cells.ravel(), mesh.volumes.repeat(mesh.dimension + 1))
        return volumes / volumes.sum()

    def average(level: int, values: Floats) -> float:
        return float(shares(level) @ values[: len(shares(level))])

    terms, doubts = [Term.value(0)], list[str]()
    while True:
        runner.extend(dict.fromkeys(terms, _FEWEST_SAMPLES))
        finest, mesh = len(terms) - 1, nodes.mesh(len(terms) - 1)
        mean, std, _ = _combine(runner, nodes, terms)
        variance = average(finest, std**2)
        spread = math.sqrt(variance + average(finest, (mean - average(finest, mean)) ** 2))
        totals = [runner.tallies[term].total for term in terms]
        squares = [
            average(level, x.mean**2 - x.variance / x.count) for level, x in enumerate(totals)
        ]
        bias = _bias(np.sqrt(np.maximum(squares[1:], 0)))
        resolved = finest >= runner.hints.trusted_level
        fine_enough = resolved and bias <= tolerance * spread + 1e-9 * np.abs(mean).max()
        drawn_well = len(mesh.cells) >= _FEWEST_CELLS[mesh.dimension]
        if finest == limits.max_level or (
            capped and len(mesh.cells) << mesh.dimension > _MOST_CELLS
        ):
            if not fine_enough:
                doubts = [
                    f"The maps stop at level {finest}, and their bias may exceed the tolerance."
                ]
        elif not (fine_enough and (drawn_well or nodes.mesh(1) is nodes.mesh(0))):
            terms.append(Term.difference(finest + 1))
            continue
        variances = np.array([[average(level, x.variance)] for level, x in enumerate(totals)])
        budget = np.array([max(tolerance**2 * variance, (1e-9 * spread) ** 2) or math.inf])
        held, work = (
            np.array([*map(each, terms)], float) for each in (runner.samples, runner.work)
        )
        targets = dict(zip(terms, allocate(variances, work, budget, held).tolist(), strict=True))
        if all(count <= runner.samples(term) for term, count in targets.items()):
            break
        runner.dispatcher.expect(seconds_to(runner, targets))
        runner.extend({t: min(count, 16 * runner.samples(t)) for t, count in targets.items()})
    points = mesh.frame.for_user(mesh.points)
    offset = mesh.frame.origin[points.shape[1] :]
    return Maps(points, mesh.cells, *_combine(runner, nodes, terms), bias, (*doubts,), offset)


def _bias(corrections: Floats) -> float:
    """From the sizes of the levels' corrections, which fall by 2 to 4 a level."""
    if not len(corrections):
        return math.nan
    fall = corrections[-2] / corrections[-1] if len(corrections) > 1 and corrections[-1] else 2
    return float(corrections[-1] / (np.clip(fall, 2, 4) - 1))


def _combine(runner: Runner, nodes: _Nodes, terms: list[Term]) -> tuple[Floats, Floats, Floats]:
    """The mean, the standard deviation and the mean's standard error, on the finest mesh."""
    first = runner.tallies[terms[0]].total
    mean, std, errors = first.mean, np.sqrt(first.variance), first.standard_error
    for level, term in enumerate(terms[1:], 1):
        tally, transfer = runner.tallies[term], nodes.transfer(level)
        own, coarse = slice(transfer.shape[0]), slice(transfer.shape[0], None)
        fine_std, coarse_std = (np.sqrt(tally.value(place).variance) for place in (0, 1))
        mean = transfer @ mean + tally.total.mean[own]
        std = transfer @ (std - coarse_std[coarse]) + fine_std[own]
        errors = np.hypot(transfer @ errors, tally.total.standard_error[own])
        fixed = fine_std[own] == 0  # as on a Dirichlet boundary
        mean[fixed], std[fixed], errors[fixed] = tally.value(0).mean[own][fixed], 0, 0
    return mean, np.maximum(std, 0), errors
