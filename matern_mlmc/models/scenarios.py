"""Several equations on the same realisations, and quantities that are expressions of others."""

import contextlib
import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from matern_mlmc.errors import SampleError, about
from matern_mlmc.fields.importance import Gradients
from matern_mlmc.fields.marginals import Sites
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.models.field_model import ChunkSolver, Equations, Heads, Wanted
from matern_mlmc.models.linearised import Linearised, Recent, order_between, put_back, taken
from matern_mlmc.physics.parameters import Parameters
from matern_mlmc.physics.reported import Reported
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.sampling.model import Index
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats, Ints
from matern_mlmc.support.columns import NEVER


def together(
    parts: Mapping[str | None, Equations], reported: Reported, parameters: Parameters
) -> Equations:
    """Return the `Equations` of a model with these parts, of which None is the equation itself."""
    is_simple = len(parts) == 1 and not (reported.computed or reported.moments)
    return parts[None] if is_simple else Scenarios(parts, reported, parameters)


def in_scenario(name: str | None) -> contextlib.AbstractContextManager[None]:
    return about(f"the scenario {name!r}") if name else contextlib.nullcontext()


class Scenarios:
    """The `Equations` that solves each part for the same Z, and computes the columns from them."""

    has_own_randomness = False

    def __init__(
        self, parts: Mapping[str | None, Equations], reported: Reported, parameters: Parameters
    ) -> None:
        self._parts, self._reported, self._parameters = parts, reported, parameters
        self.base = parts[None]
        self.directions = self.base.directions
        named = {x for each in reported.computed.values() for x in each.expression.names}
        factors = [factor for part in parts.values() for factor in part.factors]
        self.factors = [*factors, *sorted(named & parameters.laws.keys())]
        self._order = functools.cache(order_between)

    def prepare(self, indices: Sequence[Index]) -> list[Sites]:
        for name, part in self._parts.items():
            with in_scenario(name):
                part.prepare(indices)
        return self.base.prepare(indices)

    def resolution(self, index: Index) -> Hashable:
        return self.base.resolution(index)

    def mesh(self, index: Index) -> Mesh:
        return self.base.mesh(index)

    def mapped_mesh(self, index: Index) -> Mesh:
        return self.base.mapped_mesh(index)

    def pictures(self, indices: Sequence[Index], draws: Draws) -> Iterator[list[Floats]]:
        return self.base.pictures(indices, draws)

    def work(self, indices: Sequence[Index]) -> float:
        return sum(part.work(indices) for part in self._parts.values())

    def levels_needed(self) -> Iterator[tuple[int, str]]:
        return (need for part in self._parts.values() for need in part.levels_needed())

    def hints(self) -> dict[str, Any]:
        each = {name: part.hints() for name, part in self._parts.items()}
        accounts = [x._replace(scenario=name) for name in each for x in each[name]["accounts"]]
        return each[None] | {
            "quantity_names": self._reported.names,
            "moments": self._reported.moments,
            "accounts": accounts,
            "bounds": {k: x for hints in each.values() for k, x in hints["bounds"].items()},
            "memory": lambda indices: (1 + 0.6 * (len(each) - 1)) * each[None]["memory"](indices),
        }

    def solver(
        self, indices: Sequence[Index], draws: Draws, output: Wanted, values: Floats
    ) -> ChunkSolver:
        if isinstance(output, Heads):
            return self._mapper(indices, draws, output, values)
        solvers = {name: self._solver(name, indices, draws, output, values) for name in self._parts}

        def solve(rows: range, fields: list[Floats]) -> list[Floats]:
            found, joined = {name: each(rows, fields) for name, each in solvers.items()}, []
            for place in range(len(indices)):
                columns, accounts = dict[str, Floats](), list[Floats]()
                for name, each in found.items():
                    own = self._reported.read[name]
                    columns |= dict(zip(own, each[place].T, strict=False))
                    accounts += [*each[place].T[len(own) :]]
                self._compute(columns, rows, values)
                joined.append(np.column_stack([*map(columns.get, self._reported.names), *accounts]))  # type: ignore[list-item]
            return joined

        return solve

    def require_map(self, quantity: str) -> None:
        """Raise `InputError` unless a quantity is made of heads."""
        [*self._reported.heads_in(quantity)]

    def _mapper(
        self, indices: Sequence[Index], draws: Draws, output: Heads, values: Floats
    ) -> ChunkSolver:
        """A map of a quantity takes each of its heads at every point, and not at its own."""
        if output.of is None:
            return self.base.solver(indices, draws, output, values)
        solvers = {
            column: self._solver(scenario, indices, draws, Heads(time), values)
            for column, scenario, time in self._reported.heads_in(output.of)
        }
        needed = {*self._reported.needed_for(output.of)}

        def solve(rows: range, fields: list[Floats]) -> list[Floats]:
            found, maps = {column: each(rows, fields) for column, each in solvers.items()}, []
            for place in range(len(indices)):
                columns = {column: each[place].T for column, each in found.items()}
                self._compute(columns, rows, values, needed)
                maps.append(columns[output.of].T)  # type: ignore[index]
            return maps

        return solve

    def _compute(
        self, columns: dict[str, Floats], rows: range, values: Floats, only: set[str] | None = None
    ) -> None:
        """Add the computed columns, or `only` some quantities'. The samples are the last axis."""
        parameters = dict(zip(self._parameters.laws, values[rows.start : rows.stop].T, strict=True))
        for name, computed in self._reported.computed.items():
            is_wanted = only is None or next(self._reported.needed_for(name)) in only
            if is_wanted and columns.keys() >= {*computed.operands.values()}:
                operands = computed.operands.items()
                given = {x: _with_infinity(columns[x]) for _, x in operands}
                found = computed(given, parameters)
                given = {x: np.broadcast_to(each, found.shape) for x, each in given.items()}
                is_endless = np.isinf(found) & np.isinf([0 * found, *given.values()]).any(axis=0)
                columns[name] = found = np.where(is_endless, np.copysign(NEVER, found), found)
                for *place, sample in np.argwhere(~np.isfinite(found))[:1].tolist():
                    shown = (f"{k} = {given[x][*place, sample]:.4g}" for k, x in operands)
                    raise SampleError(
                        f"{name!r} is not finite for {' and '.join(shown)}", rows[sample]
                    )

    def _solver(
        self,
        name: str | None,
        indices: Sequence[Index],
        draws: Draws,
        output: Wanted,
        values: Floats,
    ) -> ChunkSolver:
        solve, orders = (
            self._parts[name].solver(indices, draws, output, values),
            self._orders(name, indices),
        )

        def reordered(rows: range, fields: list[Floats]) -> list[Floats]:
            try:
                return solve(rows, [*map(taken, fields, orders)])
            except SampleError as error:
                raise SampleError(f"in the scenario {name!r}, {error}", error.sample) from None

        return solve if name is None else reordered

    def _orders(self, name: str | None, indices: Sequence[Index]) -> list[Ints | None]:
        """Return where the equation's own Z has each value that a scenario needs, by level."""
        return [*map(self._order, self.base.prepare(indices), self._parts[name].prepare(indices))]

    def linearised(
        self, index: Index, fields: Floats, values: Floats, recent: Recent
    ) -> Linearised:
        """Linearise each scenario, and pass the weights on an expression to its operands."""
        reported, parameters = (
            self._reported,
            dict(zip(self._parameters.laws, values.T, strict=True)),
        )
        parts, columns, is_known = [], dict[str, Floats](), dict[str, bool]()
        for name in (name for name in self._parts if reported.read[name]):
            (order,) = self._orders(name, [index])
            own = self._parts[name].linearised(index, taken(fields, order), values, recent)  # type: ignore[attr-defined]
            columns |= dict(zip(reported.read[name], own.values.T, strict=True))
            is_known |= dict(zip(reported.read[name], own.has_gradient.tolist(), strict=True))
            parts.append((reported.read[name], own, order))
        for name, computed in reported.computed.items():
            columns[name] = computed(columns, parameters)
            is_known[name] = all(map(is_known.get, computed.operands.values()))

        def pull(weights: Floats) -> Floats:
            seeds = dict(zip(reported.names, weights.T, strict=True))
            for name, computed in reversed(reported.computed.items()):
                for operand, slopes in computed.slopes_at(columns, parameters).items():
                    seeds[operand] = seeds[operand] + seeds[name] * slopes * is_known[name]
            each = (
                put_back(x.pull(np.transpose([seeds[k] for k in own])), y) for own, x, y in parts
            )
            return sum(each, np.zeros_like(fields))

        found = np.transpose([columns[name] for name in reported.names])
        return Linearised(found, np.array([is_known[name] for name in reported.names]), pull)

    def gradients(self, indices: Sequence[Index]) -> tuple[Gradients | None, str | None]:
        """An expression weights its operands' gradients by its slopes, as if it were linear."""
        reported, found = self._reported, {k: x.gradients(indices) for k, x in self._parts.items()}
        if not all(gradients for gradients, _ in found.values()):
            return None, None
        orders = {name: self._orders(name, indices) for name in self._parts}
        homes = {x: (name, i) for name, own in reported.read.items() for i, x in enumerate(own)}

        def of_column(fields: list[Floats], column: str) -> list[Floats]:
            if column in homes:
                name, place = homes[column]
                own = found[name][0]([*map(taken, fields, orders[name])], place)  # type: ignore[misc]
                return [*map(put_back, own, orders[name])]
            slopes = reported.computed[column].slopes(self._parameters)
            parts = ([slope * x for x in of_column(fields, each)] for each, slope in slopes.items())
            return [sum(each) for each in zip(map(np.zeros_like, fields), *parts, strict=True)]

        keys = [key for _, key in found.values()]
        key = cache.digest(*keys, reported.names, reported.computed) if all(keys) else None
        return lambda fields, turn: of_column(
            fields, reported.names[turn % len(reported.names)]
        ), key


def _with_infinity(values: Floats) -> Floats:
    return np.where(np.abs(values) == NEVER, np.copysign(np.inf, values), values)
