"""A problem file as a model, with the estimator and the options to run it with."""

import dataclasses
import inspect
import math
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import Path
from typing import Any

from matern_mlmc.app.domain import DOMAIN_KEYS, MESH_KEYS, box_of, meshes_of
from matern_mlmc.app.map_kinds import MAPS
from matern_mlmc.app.problem_file import Table, keys, read_toml, take
from matern_mlmc.diagnostics.planning import plan
from matern_mlmc.errors import InputError, about, choice, number, sequence
from matern_mlmc.estimators.core.tolerance import KEYS, Tolerance
from matern_mlmc.estimators.methods import METHODS
from matern_mlmc.estimators.statistics.kinds import (
    Distribution,
    Probability,
    Quantile,
    Std,
    Variance,
)
from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.measured.measurements import Measurements
from matern_mlmc.maps.estimator import TOLERANCE as MAP_TOLERANCE
from matern_mlmc.maps.estimator import solution_maps
from matern_mlmc.physics.mapped import files_in
from matern_mlmc.physics.observations import Observed, ObservedHeads
from matern_mlmc.physics.parameters import Lognormal, Normal, Parameters, Uniform
from matern_mlmc.physics.quantities import (
    Flux,
    Formula,
    Gradient,
    Mean,
    Point,
    Quantity,
    SquaredL2,
    WellHead,
)
from matern_mlmc.physics.reported import Reported
from matern_mlmc.physics.sources import Robin, Well
from matern_mlmc.physics.travel import Arrival, TravelTime
from matern_mlmc.results.answers import KINDS, checked_labels
from matern_mlmc.results.forecast import Forecast
from matern_mlmc.results.result import Result
from matern_mlmc.runtime.ranks import world
from matern_mlmc.runtime.store import keep_result
from matern_mlmc.sampling.model import Model

_KINDS = {
    "flux": Flux,
    "point": Point,
    "mean": Mean,
    "squared_l2": SquaredL2,
    "gradient": Gradient,
    "well_head": WellHead,
    "travel_time": TravelTime,
    "arrival": Arrival,
    "expression": Formula,
}
_LAWS = {"normal": Normal, "lognormal": Lognormal, "uniform": Uniform}
_STATISTICS = {x.__name__.lower(): x for x in (Variance, Std, Probability, Quantile, Distribution)}
_AQUIFER = ["bottom", "barriers", "storage", "initial"]
_PORES = ["porosity", "thickness"]
_DATA = ["source", "wells", "dirichlet", "neumann", "robin", "anisotropy", *_AQUIFER, *_PORES]
_PADDING = ["padding", "graded_padding"]
_TRUNCATION = ["terms", "captured_variance"]
_RANDOM_SHAPE = ["random_anisotropy", "random_angle"]
_SAMPLING = ["sampler", *_PADDING, *_TRUNCATION, *_RANDOM_SHAPE]
_FOR_ELEMENTS = [
    *MESH_KEYS,
    "degree",
    "refinement",
    *_PADDING,
    *_AQUIFER,
    "scenarios",
    "observations",
    "inference",
]
_FOR_GRIDS = ["cycle", "damping", *_RANDOM_SHAPE]
_DISCRETISATIONS = ["finite-element", "finite-difference", "finite-volume"]
# Options that the [estimator] table may not set.
_NOT_KEYS = ["progress", "executor", "workers", "store", "statistics"]
_SECTIONS = {  # the valid keys, and the required ones
    "domain": (DOMAIN_KEYS, []),
    "field": ([*(f.name for f in fields(Matern)), *_SAMPLING], ["length"]),
    "equation": (
        [*_DATA, "degree", "refinement", "solver", "cycle", "damping", "closure"],
        [],
    ),
    "estimator": (
        [
            "method",
            "maps",
            *dict.fromkeys(
                key
                for method in METHODS.values()
                for key in method.options.__annotations__
                if key not in _NOT_KEYS
            ),
        ],
        [],
    ),
}


@dataclass(frozen=True)
class Problem:
    """The model and the estimator that a problem file describes. Make one with `Problem.load`.

    Attributes:
        model: a `Diffusion` or a `GridDiffusion`.
        method: the estimator's name.
        options: a dict of the estimator's options.
        maps: the tolerance of the maps, or None if the file asks for none.

    Example:
        >>> with open("column.toml", "w") as file:
        ...     print("domain.box = [[0], [1]]", "field.length = 1", sep="\\n", file=file)
        ...     print("equation.dirichlet = { xmin = 1, xmax = 0 }", file=file)
        ...     print('quantities.head = { kind = "point", at = [0.5] }', file=file)
        >>> round(mm.Problem.load("column.toml").run(rmse=0.01)["head"].mean, 1)
        0.5
    """

    model: Model
    method: str
    options: dict[str, Any]
    _load_seconds: float
    maps: float | None = None
    _mapped: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    _labels: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Problem":
        """Read and check a problem file, and set up its coarsest level."""
        started = time.perf_counter()
        with about(os.fspath(path)), files_in(Path(path).parent):
            optional = ["parameters", "scenarios", "observations", "statistics", "maps", "report"]
            tables = keys(read_toml(Path(path)), [*_SECTIONS, "quantities", *optional])
            for name, (valid, required) in _SECTIONS.items():
                with about(f"[{name}]"):
                    tables[name] = keys(tables.get(name, {}), valid, required)
            with about("[parameters]"):
                parameters = Parameters(_by_kind(tables.get("parameters", {}), _LAWS)).laws
            with about("[scenarios]"):
                scenarios = _scenarios(tables.get("scenarios", {}))
            with about("[quantities]"):
                quantities = _quantities(tables.get("quantities", {}))
                names = Reported(quantities, scenarios, parameters).names
            with about("[statistics]"):
                statistics = _by_kind(tables.get("statistics", {}), _STATISTICS)
                Tolerance({"statistics": statistics}).by_quantity(names)
            with about("[maps]"):
                mapped = _by_kind(tables.get("maps", {}), MAPS)
            with about("[report]"):
                labels = _labels(tables.get("report", {}), [*quantities, *statistics, *parameters])
            with about("[estimator]"):
                options = tables["estimator"] | ({"statistics": statistics} if statistics else {})
                maps = _maps(options.pop("maps", False))
                method = choice("method", options.pop("method", "mlmc"), METHODS)
                if isinstance(options.get("generating_vector"), str):
                    options["generating_vector"] = Path(path).parent / options["generating_vector"]
                Tolerance(options).by_quantity(names)
            with about("[field]"):
                sampling = _sampling(take(tables["field"], _SAMPLING))
                measured = take(tables["field"], ["measurements"])
                measured = {
                    key: measurements_of(x, Path(path).parent) for key, x in measured.items()
                }
                field = Matern(**tables["field"], **measured)
            with about("[equation]"):
                equation = _equation(tables["equation"])
            arguments = {"quantities": quantities, "parameters": parameters, **equation, **sampling}
            arguments |= {"scenarios": scenarios} if scenarios else {}
            with about("[observations]"):
                arguments |= _observations(tables.get("observations", {}), Path(path).parent)
            model = _model(tables["domain"], Path(path).parent, field, arguments)
            with about("[maps]"):
                for name, each in mapped.items():
                    with about(repr(name)):
                        each.check(model)
        maps = maps or (MAP_TOLERANCE if any(x.is_of_heads for x in mapped.values()) else None)
        return cls(model, method, options, time.perf_counter() - started, maps, mapped, labels)

    def run(self, method: str | None = None, **options: Any) -> Result:
        """Run the estimator and return its `Result`. Arguments override the [estimator] table."""
        mapped = {} if options.get("maps") is False else self._mapped
        maps = _maps(options.pop("maps"), self.maps) if "maps" in options else self.maps
        method, options = self._overridden(method, options)
        if callable(shown := options.get("progress")):
            options["progress"] = lambda x: shown(
                replace(x, result=replace(x.result, **self._labels)) if x.result else x
            )
        result = METHODS[method].run(self.model, **options)
        result = replace(
            result,
            seconds=result.seconds + self._load_seconds,
            setup_seconds=result.setup_seconds + self._load_seconds,
            **self._labels,
        )
        result = self._with_maps(result, maps, mapped, options) if maps or mapped else result
        is_added_to = bool(maps or mapped or self._labels) and options.get("store") is not None
        if is_added_to and not ((ranks := world()) and ranks.rank):
            keep_result(Path(options["store"]), result.to_dict())
        return result

    def _with_maps(
        self, result: Result, tolerance: float | None, mapped: Mapping[str, Any], options: Table
    ) -> Result:
        if (left := (options.get("max_seconds") or math.inf) - result.seconds) <= 0:
            return replace(result, warnings=(*result.warnings, "No time was left for the maps."))
        started, progress = time.perf_counter(), options.get("progress")
        shared = take(dict(options), ["seed", "workers", "executor", "max_memory", "max_level"])
        # The estimate stays on display, and is kept if the maps are interrupted.
        if progress:
            shared["progress"] = lambda now: progress(replace(now, result=result))

        def in_time(count: int) -> Table:
            """Return the options of the next of so many maps, which share the time that is left."""
            share = (left - (time.perf_counter() - started)) / count
            return shared | ({"max_seconds": max(share, 1e-3)} if left < math.inf else {})

        maps = (
            solution_maps(self.model, tolerance, **in_time(1 + len(mapped))) if tolerance else None
        )
        others, lacking = {}, []
        for place, (name, each) in enumerate(mapped.items()):
            try:
                others[name] = each.estimate(self.model, tolerance, in_time(len(mapped) - place))
            except InputError as error:  # which must not cost the user the estimate
                lacking.append(f"The map {name!r} was not made: {error}.")
        result = replace(result, maps=maps, other_maps=others)
        if lacking:
            reason = " ".join(filter(None, [result.reason, *lacking]))
            result = replace(result, converged=False, reason=reason)
        return replace(result, seconds=result.seconds + time.perf_counter() - started)

    def plan(self, method: str | None = None, **options: Any) -> Forecast:
        """Return the `Forecast` of `run`. For a method other than "cmlmc" it is that of "mlmc"."""
        asked = settings_of(self, method)[0]
        method, options = self._overridden("cmlmc" if asked == "cmlmc" else "mlmc", options)
        take(options, ["antithetic"])
        forecast = plan(self.model, method, **options)
        note = f"This plan is for mlmc. There is none for {asked}."
        return replace(
            forecast,
            seconds=forecast.seconds + self._load_seconds,
            setup_seconds=forecast.setup_seconds + self._load_seconds,
            warnings=forecast.warnings + (note,) * (asked not in (method, "auto")),
        )

    def _overridden(self, method: str | None, options: Table) -> tuple[str, Table]:
        method, own = settings_of(self, method)
        if options.keys() & set(KEYS):
            take(own, KEYS)
        return method, own | options


def settings_of(problem: Problem, method: str | None = None) -> tuple[str, dict[str, Any]]:
    """Return a method, by default the file's own, and those of the file's options that it takes."""
    method = choice("method", method or problem.method, METHODS)
    valid = METHODS[method].options.__annotations__
    return method, {
        k: x for k, x in problem.options.items() if method == problem.method or k in valid
    }


def _model(domain: Table, folder: Path, field: Matern, arguments: Table) -> Model:
    """Return the problem's model. Its class is imported late, so most errors come quickly."""
    with about("[domain]"):
        kind = domain.pop("discretisation", _DISCRETISATIONS[0])
        kind = choice("discretisation", kind, _DISCRETISATIONS)
    on_grid = kind != "finite-element"
    for key in _FOR_ELEMENTS if on_grid else _FOR_GRIDS:
        if key in domain or key in arguments:
            raise InputError(f'{key} does not apply to discretisation = "{kind}"')
    with about("[domain]"):
        place: Any = box_of(domain, kind) if on_grid else meshes_of(domain, folder)
    if on_grid:
        from matern_mlmc.grids.model import GridDiffusion

        return GridDiffusion(place, field, discretisation=kind, **domain, **arguments)
    from matern_mlmc.fem.diffusion import Diffusion

    return Diffusion(place, field, **arguments)


def _sampling(table: Table) -> Table:
    if "sampler" in table:
        table["sampler"] = choice(
            "sampler", table["sampler"], ["auto", "spde", "spectral", "kl", "circulant"]
        )
    if truncation := take(table, _TRUNCATION):
        if table.get("sampler") != "kl":
            raise InputError(f'{next(iter(truncation))} belongs to sampler = "kl"')
        from matern_mlmc.fields.kl.expansion import KarhunenLoeve  # loads the kernels

        table["sampler"] = KarhunenLoeve(**truncation)
    return table


def measurements_of(table: object, folder: Path) -> Measurements:
    """Return the measurements that a problem file in this folder names."""
    with about("measurements"):
        return _from_file(Measurements.from_file, table, folder)


def _from_file[T](read: Callable[..., T], table: object, folder: Path) -> T:
    valid = inspect.signature(read).parameters
    given = keys(table, valid, [key for key, x in valid.items() if x.default is x.empty])
    if isinstance(given["file"], str):
        given["file"] = folder / given["file"]
    return read(**given)


def _observations(table: object, folder: Path) -> Table:
    """Return the model's arguments. An entry is a table of heads, or a value of a quantity."""
    if not isinstance(table, dict):
        raise InputError(f"expected a table of names, not {table!r}")
    found = {} if isinstance(table.get("inference"), dict) else take(table, ["inference"])
    for name, entry in table.items():
        with about(repr(name)):
            is_value = isinstance(entry, dict) and entry.keys() & {"of", "value"}
            made = (
                _made(Observed, entry)
                if is_value
                else _from_file(ObservedHeads.from_file, entry, folder)
            )
            found.setdefault("observations", {})[name] = made
    return found


def _labels(table: object, names: list[str]) -> Table:
    labels = checked_labels(**keys(table, ["title", "units"]))
    with about("units"):
        keys(labels.get("units", {}), [*KINDS, *names])
    return labels


def _equation(table: Table) -> Table:
    if "wells" in table:
        with about("wells"):
            table["wells"] = [_made(Well, each) for each in sequence("wells", table["wells"])]
    if isinstance(table.get("robin"), dict):
        for name, entry in table["robin"].items():
            with about(f"robin {name!r}"):
                table["robin"][name] = _made(Robin, entry)
    return table


def _scenarios(tables: object) -> dict[str, Table]:
    if not isinstance(tables, dict):
        raise InputError(f"expected a table of names, as in [scenarios.natural], not {tables!r}")
    found = {}
    for name, table in tables.items():
        with about(repr(name)):
            found[name] = _equation(keys(table, _DATA))
    return found


def _made(kind: type, entry: object) -> Any:
    """Return the dataclass whose fields a table gives."""
    ordered = sorted(fields(kind), key=lambda each: each.kw_only is True)
    return kind(
        **keys(entry, [x.name for x in ordered], [x.name for x in ordered if x.default is MISSING])
    )


def _maps(given: object, usual: float | None = None) -> float | None:
    if isinstance(given, bool):
        return (usual or MAP_TOLERANCE) if given else None
    return number("maps, which is true, false or their tolerance,", given, above=0)


def _quantities(table: object) -> dict[str, Quantity]:
    if not isinstance(table, dict) or not table:
        raise InputError('name at least one quantity, as in: average = { kind = "mean" }')
    return _by_kind(table, _KINDS)


def _by_kind(table: object, kinds: Mapping[str, type]) -> dict[str, Any]:
    """Return a dataclass for each named entry of a table, made from its `kind` and fields."""
    if not isinstance(table, dict):
        raise InputError(f"expected a table of names, not {table!r}")
    made, every_key = {}, dict.fromkeys(f.name for kind in kinds.values() for f in fields(kind))
    for name, entry in table.items():
        with about(repr(name)):
            if not (isinstance(entry, dict) and "kind" in entry):
                keys(entry, ["kind", *every_key], ["kind"])
            kind = kinds[choice("kind", entry["kind"], kinds)]
            required = [f.name for f in fields(kind) if f.default is MISSING]
            entry = keys(entry, ["kind", *(f.name for f in fields(kind))], required)
            del entry["kind"]
            made[name] = kind(**entry)
    return made
