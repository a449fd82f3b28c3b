"""The chance that the water at each place reaches a well in time, by multilevel Monte Carlo.

A pilot follows the water backward from the well, to find the land in question. Each sample then
follows it forward from one grid of places on every level, so the map telescopes point by point.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from matern_mlmc.errors import InputError, about, known_options, number
from matern_mlmc.estimators.core.limits import Limits
from matern_mlmc.estimators.core.tolerance import share
from matern_mlmc.maps.chances import MultilevelChances
from matern_mlmc.maps.estimator import TOLERANCE, can_refine
from matern_mlmc.maps.in_time import sample_map
from matern_mlmc.maps.window import Tracer, Window, starts_under
from matern_mlmc.models.site import site_plan
from matern_mlmc.models.tracked import each_sample_of, flow_in, with_velocities
from matern_mlmc.physics.travel import Ends, Travelling, checked_ends
from matern_mlmc.results.maps import Maps
from matern_mlmc.results.result import Progress
from matern_mlmc.results.zone import Zone
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.runtime.session import RunOptions, run_session
from matern_mlmc.sampling.built_model import BuiltModel, engine_of
from matern_mlmc.sampling.diagonal import Diagonal
from matern_mlmc.sampling.draws import Draws, RandomDraws
from matern_mlmc.sampling.model import FullHints, Index, Model
from matern_mlmc.support.arrays import Floats
from matern_mlmc.tracking.particles import track
from matern_mlmc.tracking.routes import Route

_PILOT_SAMPLES, _PILOT_STREAM = 64, (0, 1 << 21)  # the key of their draws, which is no term's
_FEWEST_CROSSINGS = 8  # of a usual path, on a level that resolves the zone
_SHOWN_PATHS = 24
_PARTICLE_WORK = 1e-6  # of a block, for a particle on a mesh of few cells
_SMALLER_BLOCKS = 4  # since a sample is a whole map


def capture_map(
    model: Model,
    well: Ends,
    time: float | None = None,
    tolerance: float = TOLERANCE,
    *,
    scenario: str | None = None,
    max_level: int | None = None,
    max_seconds: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    **options: Unpack[RunOptions],
) -> Maps:
    """Estimate, for each place, the chance that its water reaches a well within a time.

    Of a domain in 3D the map is a plan, of the chance that the water at any depth does so.

    Args:
        model: a `Diffusion` or a `GridDiffusion` in 2D or 3D, whose flow is steady.
        well: the name of a well, a boundary or a region, or a list of them.
        time: by default there is no limit.
        tolerance: the root mean square error of the chance. It joins the largest standard error of
            any place with the bias, which is averaged over the zone's uncertain fringe.
        scenario: the name of the scenario to map, in place of the equation itself.
        max_level: the finest level to use. By default the mesh has 400,000 cells at most.
        max_seconds: a time limit, which only the levels' set-up and first samples may exceed.
        progress, options: seed, workers, executor and max_memory, as for `mlmc`.

    Returns:
        `Maps` whose `mean` is the chance. They can be saved as GeoJSON outlines too.

    Example:
        >>> site = mm.MeshHierarchy.from_box([0, 0], [1000, 600])
        >>> field = mm.Matern(smoothness=2, length=1000, variance=0.25, mean=5)
        >>> data = {"dirichlet": {"xmin": 12, "xmax": 10}, "porosity": 0.25, "thickness": 10}
        >>> data["wells"] = [mm.Well([700, 300], -100, name="W1", radius=0.2)]
        >>> model = mm.Diffusion(site, field, quantities={"q": mm.WellHead("W1")}, **data)
        >>> zone = mm.capture_map(model, "W1", time=1000, tolerance=0.1)
        >>> float(zone.mean.max())
        1.0
        >>> zone.save("zone.vtu")
    """
    known_options(options, RunOptions)
    if options.get("store") is not None:
        raise InputError("the samples of maps are whole fields, and cannot be stored")
    tracked, wells, until, tolerance = checked_capture(model, well, time, tolerance, scenario)
    reach = _Reach(tracked, wells, until)
    limits = Limits.of(reach.hints, {"max_level": max_level, "max_seconds": max_seconds, **options})
    if progress:
        progress(Progress("Capture map: finding the zone"))
    survey = _Survey(tracked, limits, options.get("seed") or 0, capped=max_level is None)
    level, zones, is_resolved = survey.zones(wells, until)
    window = Window.around(np.vstack([x for zone in zones for x in zone]), survey.mesh(level))
    reach = _Reach(tracked, wells, until, window.mesh.points)

    def estimate(runner: Runner) -> Maps:
        runner.ledger.ragged = True
        if progress:
            runner.notify = lambda activity: progress(Progress(f"Capture map: {activity}"))
        method = MultilevelChances(runner, window, tolerance, survey.can_refine, level)
        (fit, warnings), flow = (
            sample_map(method, runner, limits.max_seconds),
            flow_in(model, scenario),
        )
        mesh, own = survey.mesh(method.finest), flow_in(model, None).quantities.values()
        starts = {
            x.start: False
            for x in own
            if isinstance(x, Travelling) and not x.backward and x.scenario == scenario
        }
        shown = min(method.finest, level + 1)
        zone = Zone(
            tuple(map(str, wells)),
            None if until == math.inf else until,
            site_plan(mesh, [flow]),
            _some(survey.paths(shown, Tracer([(x, True) for x in wells], until), _SHOWN_PATHS)),
            _some(survey.paths(shown, Tracer([*starts.items()], math.inf), _SHOWN_PATHS)),
        )
        mean, frame = fit.mean.clip(0, 1), mesh.frame
        points = window.mesh.points if mesh.dimension == 3 else frame.for_user(window.mesh.points)
        doubts = [*warnings, *method.doubts(fit, is_resolved)]
        values = mean, np.sqrt(mean * (1 - mean)), fit.standard_errors, fit.bias, tuple(doubts)
        place = frame.origin[points.shape[1] :], frame.crs
        return Maps(points, window.mesh.cells, *values, *place, of="capture", zone=zone)

    return run_session(reach, {**options, "maps": (tolerance, max_level, wells, until)}, estimate)


def checked_capture(
    model: Model, well: object, time: object, tolerance: object, scenario: str | None
) -> tuple[BuiltModel, tuple[str | int, ...], float, float]:
    """Return the model with velocities, the wells, the time and the tolerance, or refuse them."""
    wells, tolerance = checked_ends("well", well), share("tolerance", tolerance)
    until = math.inf if time is None else number("time", time, above=0)
    tracked = with_velocities(model, scenario)
    if engine_of(tracked).mesh((0,) * tracked.directions).dimension == 1:
        raise InputError("a capture map needs a domain in 2D or 3D")
    _Reach(tracked, wells, until, np.zeros((1, 2))).evaluate([(0,)], RandomDraws(1))
    return tracked, wells, until, tolerance


def _some(samples: Sequence[Sequence[Floats]]) -> tuple[Floats, ...]:
    """Return paths from evenly spread places of their start, each from the next sample in turn."""
    picks = ((samples[i % len(samples)], (i + 0.5) / _SHOWN_PATHS) for i in range(_SHOWN_PATHS))
    return tuple(paths[int(place * len(paths))][:, :2] for paths, place in picks if paths)


class _Survey:
    """Looks at single levels of a model with velocities, before and after the estimate."""

    def __init__(self, model: BuiltModel, limits: Limits, seed: int, *, capped: bool) -> None:
        self._model, self._limits, self._seed, self._capped = model, limits, seed, capped

    def mesh(self, level: int) -> Any:
        return engine_of(self._model).mesh((level,) * self._model.directions)

    def can_refine(self, level: int) -> bool:
        return can_refine(self.mesh(level), level, self._limits, capped=self._capped)

    def paths(self, level: int, tracer: Tracer, samples: int) -> list[list[Floats]]:
        draws = RandomDraws(
            1 if self._model.hints.deterministic else samples, self._seed, _PILOT_STREAM
        )
        return each_sample_of(self._model, level, draws, tracer)

    def zones(
        self, wells: Sequence[str | int], until: float
    ) -> tuple[int, list[list[Floats]], bool]:
        """Return the first level whose cells are small beside the zone, if any, and its samples."""
        for level in range(int(self._limits.max_level) + 1):
            zones = self.paths(level, Tracer([(x, True) for x in wells], until), _PILOT_SAMPLES)
            if not (lengths := [len(path) for zone in zones for path in zone]):
                names = " or ".join(map(repr, wells))
                raise InputError(
                    f"no water flows into {names}. A well that pumps has a negative rate"
                )
            is_resolved = bool(np.quantile(lengths, 0.75) >= _FEWEST_CROSSINGS)
            if is_resolved or not self.can_refine(level):
                break
        return level, zones, is_resolved


class _Reach:
    """The model whose quantities are the shares of the water at some points that arrive in time."""

    directions = 1

    def __init__(
        self,
        model: BuiltModel,
        wells: Sequence[str | int],
        until: float,
        points: Floats | None = None,
    ) -> None:
        self._given, self.inner = (model, wells, until, points), model
        self._model, self._wells, self._until = model, wells, until
        self._levels, self._points = Diagonal(model), np.empty((0, 2)) if points is None else points
        self._set_up = functools.cache(self._on_level)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reach, self._given

    @property
    def hints(self) -> FullHints:
        own = self._levels.hints
        work = own.block_work and own.block_work / _SMALLER_BLOCKS
        return replace(own, quantity_names=["capture"], block_work=work, accounts=(), moments={})

    def work(self, indices: Sequence[Index]) -> float:
        """Paths cross twice the cells with each level."""
        particles = len(self._points) * sum(1 + 2.0**level / 2 for (level,) in indices)
        return self._levels.work(indices) + _PARTICLE_WORK * particles * (
            self._model.hints.block_work or 0
        )

    def evaluate(self, indices: Sequence[Index], draws: Draws) -> Floats:
        found = engine_of(self._model).applied(self._levels.widen(indices), draws, self._shares)
        return np.stack(found, axis=1)

    def _on_level(self, reader: Any) -> tuple[Route, Any]:
        with about("well"):
            route = Route.of(reader.aquifer, self._wells, backward=False)
        return route, starts_under(self._points, reader)

    def _shares(self, reader: Any, solutions: Any) -> Floats:
        (route, starts), flows = self._set_up(reader), reader.aquifer(solutions)
        masses = np.ones((flows.samples, len(starts[0])))
        tracks = track(route, flows, starts, masses, until=self._until)
        rows = tracks.samples * masses.shape[1] + tracks.particles
        shares = np.bincount(rows, tracks.masses, masses.size).reshape(
            flows.samples, len(self._points), -1
        )
        return np.where(flows.has_failed[:, None], np.nan, shares.max(axis=2))
