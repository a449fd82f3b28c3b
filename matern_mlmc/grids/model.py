"""Flow through an uncertain box, on grids, as a `Model` with one direction for each axis."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.batched.exponential import exp
from matern_mlmc.batched.lanes import LANES, from_batch, to_batch
from matern_mlmc.batched.threads import alone
from matern_mlmc.errors import (
    InputError,
    SetupError,
    about,
    choice,
    copied,
    integer,
    known_options,
    number,
    vector,
)
from matern_mlmc.fields.karhunen_loeve import KarhunenLoeve, named_sampler
from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.on_grids import (
    Cells,
    ExactField,
    ExpandedField,
    GridField,
    vertex_count,
    vertices,
)
from matern_mlmc.fields.turned import TurnedField
from matern_mlmc.flow import Flow, level_near_well
from matern_mlmc.geometry.frame import Frame
from matern_mlmc.geometry.generated import require_coarse
from matern_mlmc.geometry.hierarchy import check_box
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.geometry.transfer import regular_mesh
from matern_mlmc.grids.box import Box
from matern_mlmc.grids.multigrid import Axes
from matern_mlmc.grids.network import CORNERS, Network
from matern_mlmc.grids.outputs import Output, output_of
from matern_mlmc.grids.solving import Solver
from matern_mlmc.quantities import Quantity, Robin, Well
from matern_mlmc.sampling.built_model import BuiltModel
from matern_mlmc.sampling.description import describe
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.sampling.model import SHORT_LENGTH, FullHints, Index, Warnings
from matern_mlmc.spatial import ByPosition

DISCRETISATIONS = ["finite-volume", "finite-difference"]
_CHUNK_CELLS = 1 << 15  # cells × samples in hand at once, which fits a cache
_BYTES_AT_REST = 3e8

type Reader = Callable[[Cells, Floats, Floats], Floats]  # of a grid's batches of links and heads


class GridOptions(TypedDict, total=False):
    discretisation: str
    coarsest_size: float | Sequence[float] | None
    sampler: str | KarhunenLoeve
    random_anisotropy: Sequence[float] | None
    random_angle: Sequence[float] | None
    solver: str
    cycle: str


class GridDiffusion(BuiltModel):
    """The model of `Diffusion` on a box's regular grids. Index (i, j, k) has 2^i times the coarsest
    grid's cells along x, and so on. Multilevel estimators refine all axes together.

    Args:
        box: its lower and upper corner. The sides are xmin, xmax, ymin, and so on.
        field, quantities, dirichlet, neumann, robin, source, wells: as for `Diffusion`.
        discretisation: "finite-volume" (the default) or "finite-difference".
        coarsest_size: the widest that the coarsest cells may be, or that for each axis. Their
            numbers are powers of two.
        sampler: "circulant" (the default), "kl" or a `KarhunenLoeve`.
        random_anisotropy: the range of a uniform η. The field's first length is multiplied by √η.
        random_angle: the range of a uniform angle, in degrees, that is added to the field's.
        solver: "direct", "multigrid", or in 2D "msg". By default, the fastest for each grid.
        cycle: multigrid's, "V" (the default) or "W".
    """

    _field_jumps = False

    def __init__(
        self,
        box: Sequence[Sequence[float]],
        field: Matern,
        *,
        quantities: Mapping[str, Quantity],
        dirichlet: ByPosition | Mapping[str | int, ByPosition] | None = None,
        neumann: Mapping[str | int, ByPosition] | None = None,
        robin: Mapping[str | int, Robin] | None = None,
        source: ByPosition = 0.0,
        wells: Sequence[Well] = (),
        **options: Unpack[GridOptions],
    ) -> None:
        known_options(options, GridOptions)
        if not isinstance(field, Matern):
            raise InputError(f"the field must be a Matern, not {field!r}")
        if not isinstance(box, list | tuple | np.ndarray):
            raise InputError("a grid needs a box, as two corners; use Diffusion on other domains")
        corners = check_box(box)
        flow = Flow(len(corners[0]), quantities, dirichlet, neumann, robin, source, wells)
        if not flow.quantities:
            raise InputError("name at least one quantity")
        self._build_from(corners, field, flow, copied(options))

    def _build(self, *recipe: Any) -> None:
        corners, field, flow, options = recipe
        kind = choice(
            "discretisation", options.get("discretisation", "finite-volume"), DISCRETISATIONS
        )
        self._box = box = Box(corners, flow, centred=kind == "finite-volume")
        self.directions, self._quantities = box.dimension, flow.quantities
        self._coarsest = _coarsest(box.extents, options.get("coarsest_size"))
        self._warn, self._is_random = Warnings(), field._is_random()
        self._solved: dict[tuple[Cells, str], Floats] = {}  # if nothing is random
        self._warn(*box.doubts(), *(x for datum in field._data() for x in datum.doubts()))
        solver, cycle = options.get("solver", "auto"), options.get("cycle", "V")
        self._solver = Solver(box.dimension, solver, cycle, self._warn)
        self._grid, self._moments = functools.cache(self._set_up), functools.cache(self._scaling)
        with alone():
            self._field, sampling = self._make_field(field, options)
            self._prepare([(0,) * box.dimension])
        deviation = CORNERS * float(np.max(self._moments(self._coarsest)[1]))
        decay, details = self._field.decay, self._field.details
        layout = {"box": corners, "discretisation": kind, "cells": self._coarsest}
        description = describe("", {"field": field, **sampling, **layout, **flow.data()})
        needs, cell = (
            [(self._trusted_level() if deviation else 0, SHORT_LENGTH)],
            (box.extents / self._coarsest).max(),
        )
        for name, _, distance in flow.near_wells(Frame.standard(box.dimension)):
            needs.append(level_near_well(name, cell, distance))
        trusted_level, advice = max(needs, key=lambda need: need[0])
        self.hints = FullHints(
            description=description,
            quantity_names=list(flow.quantities),
            trusted_level=trusted_level,
            advice=advice,
            order=min(field.smoothness + 1, 2.0) if deviation and decay is None else 2.0,
            deterministic=not self._is_random,
            prepare=self._prepare,
            decay=None if decay is None or not deviation else (deviation * decay).tolist(),
            details=lambda index: details,
            truncation=lambda index: (1 - details.get("captured_variance", 1)) * deviation**2 / 2,
            setup_samples=100,
            block_work=1e8,
            memory=self._memory,
            cells=lambda index: math.prod(self._cells(index)),
            solver=f"{kind}, {self._solver.name}".removesuffix(", auto"),
            warnings=self._warn,
        )

    def evaluate(self, indices: Sequence[Index], draws: Draws) -> Floats:
        return self._values(indices, draws)

    def _values(self, indices: Sequence[Index], draws: Draws) -> Floats:
        return np.stack(self._sample(indices, draws, self._read_quantities), axis=1)

    def _read_quantities(self, cells: Cells, links: Floats, heads: Floats) -> Floats:
        return np.stack([output(links, heads) for output in self._grid(cells)[1]], axis=1)

    def _read_heads(self, cells: Cells, links: Floats, heads: Floats) -> Floats:
        return self._grid(cells)[0].to_vertices(heads)

    def _is_revised(self) -> bool:
        return True  # its smallest grids, and its expansions, take eigenvectors

    def work(self, indices: Sequence[Index]) -> float:
        """In about nanoseconds."""
        solves = sum(self._solver.work(self._cells(index)) for index in indices)
        return solves + self._field.burden(self._finest(indices))[0]

    def _sample(self, indices: Sequence[Index], draws: Draws, read: Reader) -> list[Floats]:
        """What `read` makes of each grid's solutions, as (samples, any)."""
        finest, grids = self._prepare(indices), [*map(self._cells, indices)]
        if self._is_random:
            chunk = LANES * max(_CHUNK_CELLS // LANES // math.prod(n + 2 for n in finest), 1)
            return self._solve(grids, finest, self._field.sample(finest, draws, chunk), read)
        for cells in (cells for cells in grids if (cells, read.__name__) not in self._solved):
            zero = np.zeros((1, vertex_count(cells)))
            (self._solved[cells, read.__name__],) = self._solve([cells], cells, [zero], read)
        return [np.tile(self._solved[x, read.__name__], (draws.samples, 1)) for x in grids]

    def _solve(
        self, grids: Sequence[Cells], finest: Cells, fields: Iterable[Floats], read: Reader
    ) -> list[Floats]:
        """Grids go from coarse to fine, so that each solve starts from those before."""
        values: dict[Cells, list[Floats]] = {cells: [] for cells in sorted(grids)}
        with alone(), np.errstate(all="ignore"):  # an overflow shows in the values
            for unit_fields in fields:
                roots, solved = self._roots(finest, unit_fields), dict[Axes, Floats]()
                for cells, found in values.items():
                    network = self._grid(cells)[0]
                    links = network.links(roots, finest)
                    heads = solved[network.axes] = self._solver(network, links, solved)
                    found.append(from_batch(read(cells, links, heads), len(unit_fields)))
        return [np.concatenate(values[cells]) for cells in grids]

    def _mesh(self, index: Index) -> Mesh:
        cells = self._cells(index)
        return regular_mesh(self._box.lower + vertices(cells, self._box.extents), cells)

    def _solutions(self, indices: Sequence[Index], draws: Draws) -> list[Floats]:
        return self._sample(indices, draws, self._read_heads)

    def _fields(self, indices: Sequence[Index], draws: Draws) -> Iterator[list[Floats]]:
        finest = self._finest(indices)
        mean, deviation = (CORNERS * each[:, 0] for each in self._moments(finest))
        steps = [np.floor_divide(finest, self._cells(index)).tolist() for index in indices]
        for unit_fields in self._field.sample(finest, draws, LANES):
            z = (mean + deviation * unit_fields).reshape(-1, *(n + 1 for n in finest))
            yield [z[:, *(slice(None, None, n) for n in x)].reshape(len(z), -1) for x in steps]

    def _roots(self, cells: Cells, unit_fields: Floats) -> Floats:
        (mean, deviation), roots = self._moments(cells), to_batch(unit_fields)
        roots *= deviation
        roots += mean
        return exp(roots)

    def _scaling(self, cells: Cells) -> list[Floats]:
        """The mean and standard deviation of Z / CORNERS, as columns."""
        field, points = self._field.field, self._box.lower[None]
        if None in (datum.constant for datum in field._data()):
            points = points + vertices(cells, self._box.extents)
        return [each[:, None] / CORNERS for each in field._moments_at(points)]

    def _cells(self, index: Index) -> Cells:
        if len(index) != self.directions:
            raise InputError(
                f"an index has a level for each of {self.directions} axes, not {index}"
            )
        return tuple(n << integer("a level", x) for n, x in zip(self._coarsest, index, strict=True))

    def _finest(self, indices: Sequence[Index]) -> Cells:
        return self._cells(tuple(map(max, zip(*indices, strict=True))))

    def _prepare(self, indices: Sequence[Index]) -> Cells:
        with alone():
            finest = self._finest(indices)
            try:
                if self._is_random:
                    self._field.prepare(finest)
            except InputError as error:  # a run is under way, and keeps what it has
                raise SetupError(str(error)) from None
            for index in indices:
                self._grid(self._cells(index))
        return finest

    def _set_up(self, cells: Cells) -> tuple[Network, list[Output]]:
        self._require_unchanged()
        network, outputs = Network(self._box, cells, self._warn), []
        for name, quantity in self._quantities.items():
            with about(f"the quantity {name!r}"):
                outputs.append(output_of(quantity, network))
        self._solver.prepare(network)
        return network, outputs

    def _make_field(self, field: Matern, options: GridOptions) -> tuple[GridField, dict[str, Any]]:
        """With what describes it."""
        sampler, extents = named_sampler(options, ["circulant", "kl"]), self._box.extents
        ranges = options.get("random_anisotropy"), options.get("random_angle")
        facts = {"sampler": sampler, "random_anisotropy": ranges[0], "random_angle": ranges[1]}
        if all(each is None for each in ranges):
            if isinstance(sampler, KarhunenLoeve):
                return ExpandedField(field, extents, sampler), facts
            return ExactField(field, extents), facts
        if isinstance(sampler, KarhunenLoeve):
            raise InputError("a random anisotropy or angle needs the circulant sampler")
        return TurnedField(field, extents, ranges, self._warn), facts

    def _memory(self, indices: Sequence[Index]) -> float:
        finest = self._finest(indices)
        return _BYTES_AT_REST + self._solver.memory(finest) + self._field.burden(finest)[1]

    def _trusted_level(self) -> int:
        """The first whose coarser partner has two cells across the field's range on each axis."""
        field = self._field.shortest
        ranges = 1 / np.linalg.norm(np.linalg.inv(field._axes(self.directions)), axis=0)
        ranges *= math.sqrt(8 * max(field.smoothness, 0.5))
        excess = (2 * self._box.extents / self._coarsest / ranges).max()
        return max(math.ceil(math.log2(excess) - 1e-9), 0) + 1


def _coarsest(extents: Floats, size: object) -> Cells:
    if size is None:
        sizes = np.exp(np.log(extents).mean()) / (8 if len(extents) == 1 else 4)
    elif isinstance(size, list | tuple | np.ndarray):
        if len(sizes := np.array(vector("coarsest_size", size, above=0))) != len(extents):
            raise InputError(f"coarsest_size must be one number or {len(extents)}, not {size}")
    else:
        sizes = number("coarsest_size", size, above=0)
    require_coarse(extents / sizes * np.min(sizes), float(np.min(sizes)))
    return tuple(2 ** max(math.ceil(math.log2(n) - 1e-9), 1) for n in extents / sizes)
