"""The solution's mean and standard deviation over the domain, by multilevel Monte Carlo.

Each level corrects the interpolant of the maps so far, on its own mesh: M_l = I M_(l−1) +
E[u_l − I u_(l−1)]. That telescopes for any linear I, so nonnested meshes and curved boundaries cost
variance at most. Standard deviations telescope likewise. Only moments at the nodes are kept.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from matern_mlmc.errors import InputError, known_options, number
from matern_mlmc.estimators.core.allocation import allocate
from matern_mlmc.estimators.core.costs import seconds_to
from matern_mlmc.estimators.core.limits import Limits
from matern_mlmc.estimators.core.loop import Targets
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.maps.in_time import sample_map
from matern_mlmc.maps.nodal import field_maps
from matern_mlmc.maps.node_values import NodeValues
from matern_mlmc.results.maps import Maps
from matern_mlmc.results.result import Progress
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.runtime.session import RunOptions, run_session
from matern_mlmc.sampling.model import Model
from matern_mlmc.support.arrays import Floats

TOLERANCE = 0.02
_FEWEST_SAMPLES = 32
_FEWEST_CELLS = {1: 64, 2: 2000, 3: 2000}  # for a picture
_MOST_CELLS = 400_000  # unless `max_level` is given


def solution_maps(
    model: Model,
    tolerance: float = TOLERANCE,
    *,
    of: str | None = None,
    max_level: int | None = None,
    max_seconds: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    **options: Unpack[RunOptions],
) -> Maps:
    """Estimate the mean and the standard deviation of u at every node of a mesh, by MLMC.

    Args:
        model: a `Diffusion`, `GridDiffusion` or `FormModel`, or a model of your own. That needs the
            method `work` of a `Model`, and two more: `mesh(index)` returns the arrays (points,
            cells) of a mesh of intervals, triangles or tetrahedra, and `solutions(indices, draws)`
            returns a list with the same realisations at each index, as arrays (samples, points).
        tolerance: on average over the domain, the mean's standard error is held to this share of
            the standard deviation, and its bias to this share of u's whole spread in space and by
            sample.
        of: the name of a quantity to map in place of u. It must be a head, or an expression of
            heads, each of which is then taken at every point, in its scenario and at its time.
        max_level: the finest level to use. By default the mesh has 400,000 cells at most.
        max_seconds: a time limit, which only the levels' set-up and first samples may exceed.
        progress, options: seed, workers, executor and max_memory, as for `mlmc`.

    Returns:
        The `Maps`.

    Example:
        >>> line = mm.MeshHierarchy.from_box([0], [1])
        >>> data = {"dirichlet": {"xmin": 1, "xmax": 0}, "quantities": {"q": mm.Flux("xmax")}}
        >>> model = mm.Diffusion(line, mm.Matern(smoothness=1.5, length=1), **data)
        >>> maps = mm.solution_maps(model, tolerance=0.05)
        >>> round(float(maps.mean.mean()), 1)
        0.5
        >>> maps.save("head.vtu")
    """
    known_options(options, RunOptions)
    if options.get("store") is not None:
        raise InputError("the samples of maps are whole fields, and cannot be stored")
    tolerance, nodes = number("tolerance", tolerance, above=0), NodeValues(model, of)
    limits = Limits.of(nodes.hints, {"max_level": max_level, "max_seconds": max_seconds, **options})

    def estimate(runner: Runner) -> Maps:
        runner.ledger.ragged = True
        if progress:
            runner.notify = lambda activity: progress(Progress(f"Maps: {activity}"))
        method = _MultilevelMaps(runner, nodes, tolerance, limits, capped=max_level is None)
        fit, warnings = sample_map(method, runner, limits.max_seconds)
        maps = replace(fit.maps, warnings=(*fit.maps.warnings, *warnings))
        return (
            replace(maps, of=of) if of else replace(maps, others=field_maps(model, method.finest))
        )

    return run_session(nodes, {**options, "maps": (tolerance, max_level, of)}, estimate)


@dataclass(frozen=True)
class _MapFit:
    """The maps so far. The two errors are the standard error and the bias, over the whole domain.

    Attributes:
        variances: of each level's correction, averaged over the domain.
    """

    maps: Maps
    variances: Floats
    error: Floats
    allowed: Floats


class _MultilevelMaps:
    """The `Method` of the maps. Its choice of levels is the finest one."""

    def __init__(
        self, runner: Runner, nodes: NodeValues, tolerance: float, limits: Limits, *, capped: bool
    ) -> None:
        self._runner, self._nodes, self._tolerance = runner, nodes, tolerance
        self._limits, self._capped = limits, capped
        self._terms: list[Term] = []
        self._shares = functools.cache(self._volume_shares)

    @property
    def finest(self) -> int:
        return len(self._terms) - 1

    def pilot(self) -> None:
        """Go on to a level that resolves the problem, and has enough cells for a picture."""
        self._add_level()
        while self._can_refine and self._is_too_coarse:
            self._add_level()

    def fit(self) -> _MapFit:
        finest, mesh = len(self._terms) - 1, self._nodes.mesh(len(self._terms) - 1)
        mean, std, errors = _combine(self._runner, self._nodes, self._terms)
        variance = self._average(finest, std**2)
        spread = math.sqrt(
            variance + self._average(finest, (mean - self._average(finest, mean)) ** 2)
        )
        totals = [*enumerate(self._runner.tallies[term].total for term in self._terms)]
        variances = np.array([self._average(level, x.variance) for level, x in totals])
        noises = variances / [x.count for _, x in totals]
        squares = [self._average(level, x.mean**2) for level, x in totals] - noises
        bias = bias_beyond(np.sqrt(np.maximum(squares[1:], 0)))
        allowed = self._tolerance * np.array([math.sqrt(variance), spread])
        allowed += 1e-9 * np.abs(mean).max()  # for rounding
        fits = bias <= allowed[1] and finest >= self._runner.hints.trusted_level
        doubts = (
            ()
            if fits
            else (
                f"The maps stop at level {finest}, and their bias may exceed the tolerance. Set "
                "max_level above that if memory allows.",
            )
        )
        points = mesh.frame.for_user(mesh.points)
        offset = mesh.frame.origin[points.shape[1] :]
        maps = Maps(points, mesh.cells, mean, std, errors, bias, doubts, offset, mesh.frame.crs)
        error = np.array([math.sqrt(noises.sum()), bias if self._can_refine else 0.0])
        return _MapFit(maps, variances, error, allowed)

    def choose_levels(self, fit: _MapFit, goal: Floats) -> int:
        return len(self._terms) - 1 + int(fit.error[1] > fit.allowed[1])

    def allocate(self, fit: _MapFit, levels: int, goal: Floats) -> Targets:
        runner, terms = self._runner, self._terms
        held, work = (
            np.array([*map(each, terms)], float) for each in (runner.samples, runner.work)
        )
        samples = allocate(fit.variances[:, None], work, goal[:1] ** 2, held)
        return dict(zip(terms, samples.tolist(), strict=True))

    def sample(self, fit: _MapFit, levels: int, samples: Targets, goal: Floats) -> None:
        if levels == len(self._terms):
            self._add_level()
        else:
            final = self.allocate(fit, levels, fit.allowed)
            self._runner.dispatcher.expect(seconds_to(self._runner, final))
            self._runner.extend(samples)

    def improved_its_draws(self, fit: _MapFit) -> bool:
        return False

    def took_more_samples(self, fit: _MapFit) -> bool:
        return False

    def _add_level(self) -> None:
        self._terms.append(Term.mixed((len(self._terms),)))
        self._runner.extend({self._terms[-1]: _FEWEST_SAMPLES}, finish=True)

    @property
    def _can_refine(self) -> bool:
        finest = len(self._terms) - 1
        return can_refine(self._nodes.mesh(finest), finest, self._limits, capped=self._capped)

    @property
    def _is_too_coarse(self) -> bool:
        mesh = self._nodes.mesh(finest := len(self._terms) - 1)
        if finest < max(self._runner.hints.trusted_level, 1):
            return True
        is_refined = self._nodes.mesh(1) is not self._nodes.mesh(0)  # and not raised in degree
        return is_refined and len(mesh.cells) < _FEWEST_CELLS[mesh.dimension]

    def _average(self, level: int, values: Floats) -> float:
        return float(self._shares(level) @ values[: len(self._shares(level))])

    def _volume_shares(self, level: int) -> Floats:
        mesh = self._nodes.mesh(level)
        volumes = np.bincount(
            mesh.cells.ravel(), mesh.volumes.repeat(mesh.dimension + 1), len(mesh.points)
        )
        return volumes / volumes.sum()


def bias_beyond(corrections: Floats) -> float:
    """Extrapolate the bias from the sizes of the corrections, which fall by 2 to 4 a level."""
    if not len(corrections):
        return math.nan
    fall = corrections[-2] / corrections[-1] if len(corrections) > 1 and corrections[-1] else 2
    return float(corrections[-1] / (np.clip(fall, 2, 4) - 1))


def _combine(runner: Runner, nodes: NodeValues, terms: list[Term]) -> tuple[Floats, Floats, Floats]:
    """Return the mean, the standard deviation and the mean's standard error on the finest mesh."""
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


def can_refine(mesh: Mesh, level: int, limits: Limits, *, capped: bool) -> bool:
    """Return whether a map may go on to the level after that of this mesh."""
    too_large = capped and len(mesh.cells) << mesh.dimension > _MOST_CELLS
    return level < limits.max_level and not too_large
