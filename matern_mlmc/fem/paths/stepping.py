"""Derives the stepped path from an equation's forms."""

import functools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from matern_mlmc.batched.cholesky import LowerUpper
from matern_mlmc.batched.lanes import to_batch
from matern_mlmc.batched.solvers import VaryingSolver, is_positive_definite
from matern_mlmc.batched.sparse import LinearMap, Pattern, VaryingMatrix
from matern_mlmc.fem.discrete import Discrete
from matern_mlmc.fem.laws import merged
from matern_mlmc.fem.paths.batching import batched_reading, require_symmetric
from matern_mlmc.fem.paths.conduction import Conduction
from matern_mlmc.fem.paths.linear_system import LinearSystem, linear_system
from matern_mlmc.fem.paths.protocol import Functional, Prepared, Unsuitable
from matern_mlmc.fem.paths.stepped import MatrixLayout, Reaction, SteppedPath
from matern_mlmc.physics.readings import Reading, added
from matern_mlmc.physics.schedules import is_timed
from matern_mlmc.support.arrays import Floats, Ints


def stepped_path(problem: Discrete, typical: Floats, *, definite: bool) -> Prepared:
    """Derive the path, and solve the `typical` field for the guess from which samples start."""
    laws, size, changes = problem.nonlinear, len(problem.start), len(problem.constants)
    linear = replace(problem, residual=laws.residual, storage=laws.storage) if laws else problem
    system, stores = linear_system(linear), _storage_system(linear)
    for each in filter(None, [system, stores]):
        slopes = abs(each.entries[:, each.entries.shape[1] - changes :]).sum(axis=0)
        if any(slope and is_timed(x) for slope, x in zip(slopes, problem.constants, strict=True)):
            raise Unsuitable("its matrix changes in time")
    keys, count = _keys(system, size), system.entries.shape[1] - changes
    table, entries, residual = problem.table, system.entries, system.residual[:, :count]
    conduction = Conduction.of(table, keys, entries) if table else None
    if table:  # which takes the place of all that holds the field
        entries = sp.hstack([sp.csr_array((len(keys), count)), entries[:, count:]], format="csr")
        residual = sp.csr_array(residual.shape)
    storage, of_storage = None, np.empty(0, int)
    if stores:
        matrix = VaryingMatrix(stores.rows, stores.columns, stores.entries, stores.constant_entries)
        storage = stores.coefficients, matrix
        of_storage = np.searchsorted(keys, wanted := _keys(stores, size)[matrix.used])
        if not np.array_equal(keys[of_storage.clip(max=len(keys) - 1)], wanted):
            raise Unsuitable("its storage lies where it has no other term")
    fixed = np.setdiff1d(np.arange(size), problem.free)
    path = SteppedPath(
        system.coefficients,
        LinearMap(residual, system.constant_residual),
        LinearMap(system.residual[:, count:]),
        VaryingMatrix(system.rows, system.columns, entries, system.constant_entries),
        problem.start,
        fixed,
        LinearMap(sp.csr_array(problem.lifts.T[fixed])) if problem.lifts.any() else None,
        storage,
        merged(laws.flows) if laws else (),
        table,
        conduction,
        _layout(problem, system, stores, of_storage, typical, definite),
        problem.transient,
        problem.start,
    )
    if laws and not (problem.transient and problem.transient.initial):
        (guess,) = path.solve(to_batch(typical[None]), 1, [np.zeros((1, changes))]).values
        path = replace(path, guess=guess.copy()) if np.isfinite(guess).all() else path
    whole = replace(linear, free=np.arange(size), lifts=0 * problem.lifts)
    return path, functools.partial(_reading, whole, system)


def _storage_system(problem: Discrete) -> LinearSystem | None:
    if problem.storage is None:
        return None
    nothing = {"load": 0 * problem.load, "loads": 0 * problem.loads, "links": ()}
    return linear_system(replace(problem, residual=problem.storage, **nothing))  # type: ignore[arg-type]


def _keys(system: LinearSystem, size: int) -> Ints:
    return system.rows.astype(np.int64) * size + system.columns


def _layout(
    problem: Discrete,
    system: LinearSystem,
    stores: LinearSystem | None,
    of_storage: Ints,
    typical: Floats,
    definite: bool,
) -> MatrixLayout:
    size, rows, columns = len(problem.start), system.rows, system.columns
    is_fixed = np.bincount(problem.free, minlength=size) == 0
    is_cut = (is_fixed[rows] | is_fixed[columns]) & (rows != columns)
    whole = Pattern(np.searchsorted(rows, np.arange(size + 1)).astype(np.int32), columns)
    places = whole, np.flatnonzero(rows == columns), np.flatnonzero(is_cut)
    kept = np.flatnonzero(~is_cut)
    pattern = Pattern(
        np.searchsorted(rows[kept], np.arange(size + 1)).astype(np.int32), columns[kept]
    )
    if problem.table:
        (solver := LowerUpper(pattern)).analyse()
        return MatrixLayout(*places, kept, of_storage, solver)

    def matrix(field: Floats, leading: float) -> sp.csr_array:
        values = system.at(field)
        if stores:
            own = stores.at(field)
            values[np.searchsorted(_keys(system, size), _keys(stores, size)[own != 0])] += (
                leading * own[own != 0]
            )
        for flow in problem.nonlinear.flows if problem.nonlinear else ():
            values[places[1][flow.nodes]] += flow.weights * flow.data[0].usual
        return sp.csr_array((values[kept], *pattern[::-1]), shape=(size, size))

    transient = problem.transient
    leadings = transient.clock.formulas[1:, 0] if transient else np.empty(0)
    leading = leadings.min() if len(leadings) else 0.0
    if not definite:
        require_symmetric(matrix(typical + np.sin(np.arange(len(typical))), leading))
        for slopes in (x.slopes(len(problem.constants)) for x in (system, stores) if x):
            for each in slopes if len(slopes[:1].T) == len(rows) else ():
                require_symmetric(sp.csr_array((each[kept], *pattern[::-1]), shape=(size, size)))
        is_given = transient and transient.initial
        if not is_positive_definite(matrix(typical, leading if is_given else 0.0)):
            raise Unsuitable("its matrix is not positive definite")
    solver = VaryingSolver(matrix(typical, leading), reused=True)  # type: ignore[assignment]
    return MatrixLayout(*places, kept[pattern.in_lower()], of_storage, solver)


def _reading(whole: Discrete, system: LinearSystem, functional: Functional) -> Reading:
    parts = [batched_reading(whole, system, replace(functional, reaction=None))]
    if functional.reaction is not None:
        parts.append(Reaction(LinearMap(sp.csr_array(functional.reaction[None]))))
    return added(parts)
