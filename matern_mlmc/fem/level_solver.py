"""Solves one level's samples on its solver path, and retries failures with a robust solver."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from matern_mlmc.batched.lanes import LANES
from matern_mlmc.errors import SampleError
from matern_mlmc.fem.paths.protocol import SolverPath, TransientPath
from matern_mlmc.fem.paths.solutions import Solutions
from matern_mlmc.fields.cell_points import CellPoints
from matern_mlmc.models.field_model import Applied, Heads, Output, Wanted
from matern_mlmc.physics.bounds import LowerBound
from matern_mlmc.physics.clock import Clock
from matern_mlmc.physics.readings import Reading
from matern_mlmc.physics.schedules import Factor
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.columns import Account, Moment


@dataclass(frozen=True, eq=False)
class LevelSolver:
    """Solves samples on one level. On the batched path it holds none of DOLFINx's memory.

    Attributes:
        accounts: the readings of the water budget, and of events.
        unknowns: the number of unknowns that no Dirichlet condition fixes.
        points: the places at which the equation needs Z.
        typical: the mean of Z there.
        near_wells: a quantity's name, a well's place and their distance, for each such pair.
        why_not_batched: what kept the equation off the batched path, if anything did.
        factors: the expressions in the parameters whose changes the path takes.
        bounds: the checks that each sample's parameters must pass.
        clock, times: the time steps, and each quantity's time, if the equation is transient.
        moments: what each quantity is that comes from a list of times.
        effort: the cost of a solve and of one time step, over that of a steady, linear solve.
    """

    number: int
    path: SolverPath
    quantities: Mapping[str, Reading]
    accounts: Mapping[Account, Reading]
    vertices: Reading
    unknowns: int
    points: CellPoints
    typical: Floats
    has_own_randomness: bool
    near_wells: list[tuple[str, Floats, float]]
    warnings: list[str]
    why_not_batched: str | None
    factors: list[Factor]
    bounds: list[LowerBound]
    clock: Clock | None
    times: Mapping[str, float]
    moments: Mapping[str, Moment]
    effort: tuple[float, float]

    def __call__(
        self,
        fields: Floats,
        own: list[Floats],
        rows: range,
        output: Wanted,
        last_resort: Callable[[int], "LevelSolver"],
    ) -> Floats:
        """Solve these rows of a block for a batch of Z, and return a row of the output for each."""
        own = [each[rows.start : rows.stop] for each in own]
        if self.clock:
            steps = cast(TransientPath, self.path).march(fields, len(rows), own)
            values = self._follow(steps, len(rows), output)
        else:
            values = self._read(self.path.solve(fields, len(rows), own), output)
        for sample in np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist():
            field, random = fields[sample // LANES, :, sample % LANES], [x[sample] for x in own]
            try:
                values[sample] = last_resort(self.number)._persist(field, random, output)
            except SampleError as error:
                cause = f"the solver failed on level {self.number}, and so did the robust one"
                raise SampleError(f"{cause}: {error}", rows[sample]) from None
        return values

    def _wanted(self, output: Wanted) -> Sequence[tuple[Reading, float | None]]:
        """Return each reading with its time. An event has none, and counts at any."""
        end = self.clock.times[-1] if self.clock else 0.0
        if isinstance(output, Heads):
            return [(self.vertices, end if output.time is None else output.time)]
        if isinstance(output, Applied):
            return [(functools.partial(output.function, *self.quantities.values()), end)]
        found: list[Any] = [(x, self.times.get(name)) for name, x in self.quantities.items()]
        if output is Output.ACCOUNTED:
            found += [(x, None if account.rule else end) for account, x in self.accounts.items()]
        return found

    def _read(self, solutions: Solutions, output: Wanted) -> Floats:
        columns = [read(solutions) for read, _ in self._wanted(output)]
        return np.column_stack(columns or [np.empty((solutions.samples, 0))])

    def _follow(
        self, steps: Iterable[tuple[slice, int, Solutions]], samples: int, output: Wanted
    ) -> Floats:
        """Read each quantity at the steps around its time, and interpolate."""
        assert self.clock
        wanted, due = self._wanted(output), defaultdict(list)
        for column, (read, time) in enumerate(wanted):
            for step, weight in self.clock.weights(time).items() if time is not None else ():
                due[step].append((column, read, weight))
        events = [(column, read) for column, (read, time) in enumerate(wanted) if time is None]
        width = len(self.vertices.unknowns) if isinstance(output, Heads) else 1  # type: ignore[attr-defined]
        values, has_ended = np.zeros((samples, len(wanted), width)), np.zeros(samples, bool)
        for rows, step, solutions in steps:
            for column, read, weight in due.get(step, ()):
                values[rows, column] += weight * read(solutions).reshape(-1, width)
            for column, read in events:
                values[rows, column, 0] = np.maximum(values[rows, column, 0], read(solutions))
            has_ended[rows] = step == len(self.clock.times) - 1
        values[~has_ended] = np.nan
        return values.reshape(samples, len(wanted) * width)

    def _persist(self, field: Floats, own: list[Floats], output: Wanted) -> Floats:
        from matern_mlmc.fem.paths.plain import PlainPath

        assert isinstance(self.path, PlainPath)
        if self.clock:
            steps = ((slice(1), *each) for each in self.path.steps(field, self.typical, own))
            (values,) = self._follow(steps, 1, output)
        else:
            (values,) = self._read(self.path.persist(field, self.typical, own), output)
        if not np.isfinite(values).all():
            raise SampleError("a quantity is not finite")
        return values
