"""Convergence diagnostics: a fixed number of samples on each level, and the rates they show."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Unpack

import numpy as np

from matern_mlmc.errors import InputError, integer, known_options
from matern_mlmc.estimators.core.costs import seconds_to
from matern_mlmc.estimators.core.limits import Limits
from matern_mlmc.estimators.core.rates import fit_decay, uncoupled
from matern_mlmc.estimators.statistics.columns import with_statistics
from matern_mlmc.results.check import Check, LevelCost, LevelStatistics, QuantityCheck
from matern_mlmc.results.result import Progress
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.ledger import Tally
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.runtime.session import RunOptions, run_session
from matern_mlmc.sampling.diagonal import Diagonal
from matern_mlmc.sampling.function import LevelFunction, as_model
from matern_mlmc.sampling.model import Index, Model
from matern_mlmc.support.text import index_text

_FITTED = 3  # rates are fitted to this many of the finest corrections
_DEFAULT_BLOCKS = 64  # by default a level gets the work of this many blocks at most


def check(
    model: Model | LevelFunction,
    *,
    max_level: int | None = None,
    samples: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    **options: Unpack[RunOptions],
) -> Check:
    """Sample each level of a model, and report how they converge and whether they are consistent.

    The test of consistency is the telescoping check of Croci, Giles, Rognes and Farrell, "Efficient
    white noise sampling and coupling for multilevel Monte Carlo with nonnested meshes".

    Args:
        model: as for `mlmc`.
        max_level: the finest level to sample. By default it is 4, or less if levels are costly.
        samples: the least number on each level. By default it is 2,000, or fewer on costly levels.
        progress, options: seed, workers, executor, store and max_memory, as for `mlmc`.

    Returns:
        A `Check`.

    Example:
        >>> def model(level, draws):  # its mean tends to 1 as the level grows
        ...     return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(1))
        >>> round(mm.check(model, max_level=3, samples=500)["q"].alpha)
        2
    """
    known_options(options, RunOptions)

    def estimate(runner: Runner) -> Check:
        if progress:
            runner.notify = lambda activity: progress(Progress(activity))
        directions, memory = len(runner.origin), options.get("max_memory")
        together = _check(runner, _line(runner, (1,) * directions, max_level, memory), samples)
        if directions == 1:
            return together
        alone, mixed = (
            tuple(
                _check(runner, _line(runner, step, max_level, memory, mixed=True), samples)
                for step in _steps(directions, counts)
            )
            for counts in ([1], range(2, directions + 1))
        )
        warnings = dict.fromkeys(x for each in (together, *alone, *mixed) for x in each.warnings)
        return dataclasses.replace(together, warnings=(*warnings,), directions=alone, mixed=mixed)

    return run_session(as_model(model), {**options, "check": (max_level, samples)}, estimate)


def _steps(directions: int, counts: Iterable[int]) -> Iterator[Index]:
    """Yield the indices that refine so many of the directions by one level."""
    for count in counts:
        for chosen in itertools.combinations(range(directions), count):
            yield tuple(int(i in chosen) for i in range(directions))


def _check(runner: Runner, summed: Sequence[Term], samples: int | None) -> Check:
    affordable = {
        term: _DEFAULT_BLOCKS * runner.sizes.full_work / runner.work(term) for term in summed
    }
    targets = {term: min(max(count, 32.0), 2000) for term, count in affordable.items()}
    if samples is not None:
        targets = dict.fromkeys(summed, integer("samples", samples, least=2))
    runner.extend(dict.fromkeys(summed[:3], 1))
    runner.dispatcher.expect(seconds_to(runner, targets))
    runner.extend(targets)

    tallies = [*map(with_statistics(runner, summed, {})[0].__getitem__, summed)]
    costs = tuple(
        LevelCost(
            t.indices[0], runner.ledger.cells(t.indices[0]), x.samples, x.seconds, runner.work(t)
        )
        for t, x in zip(summed, tallies, strict=True)
    )
    times = np.array([tally.seconds / tally.samples for tally in tallies])
    quantities = {name: _quantity(tallies, q) for q, name in enumerate(runner.ledger.names)}
    warnings = runner.warnings
    values, *differences = (tally.total for tally in tallies)
    warnings += uncoupled(differences, runner.hints.trusted_level, values, runner.ledger.names)
    for name, quantity in quantities.items():
        for level, statistics in enumerate(quantity.levels):
            if statistics.telescoping > 1:
                fine, coarse = (summed[x].indices[0] for x in (level, level - 1))
                warnings.append(
                    f"{name!r} fails the telescoping check on level {index_text(fine)}: the law of "
                    f"level {index_text(coarse)} depends on the level that it is coupled with, "
                    "which biases MLMC."
                )
    return Check(runner.seed, -_rate(times, 0 * times), costs, quantities, tuple(warnings))


def _line(
    runner: Runner,
    step: Index,
    max_level: int | None,
    max_memory: float | None,
    *,
    mixed: bool = False,
) -> list[Term]:
    """Return the terms to sample along the indices 0, step, 2 × step, and so on.

    Each is the `mixed` difference at its index, or else the difference from the index before.
    """
    options = {"max_level": 4 if max_level is None else max_level, "max_memory": max_memory}
    limits = Limits.of(Diagonal(runner.model).hints, options)
    if max_level is not None and limits.max_level < max_level:
        raise InputError(f"level {limits.max_level} is the finest that {limits.cause}")
    indices = [tuple(level * x for x in step) for level in limits.levels]
    pairs = (Term(pair, (1, -1)) for pair in zip(indices[1:], indices, strict=False))
    terms = [*map(Term.mixed, indices)] if mixed else [Term.mixed(runner.origin), *pairs]
    while max_level is None and len(terms) > 3 and runner.work(terms[-1]) > runner.sizes.full_work:
        terms.pop()
    return terms


def _rate(values: np.ndarray, errors: np.ndarray) -> float:
    """Return the decay rate of the finest corrections, each weighted by its precision."""
    values, errors = values[1:][-_FITTED:], errors[1:][-_FITTED:]
    if np.count_nonzero(values) < 2:
        return math.nan
    return fit_decay(values, errors / np.where(values > 0, values, 1.0))[0]


def _quantity(tallies: Sequence[Tally], q: int) -> QuantityCheck:
    levels = []
    for level, tally in enumerate(tallies):
        total, value, telescoping = tally.total, tally.value(0), math.nan
        if level:
            # Croci, Giles, Rognes and Farrell, (5.8). A constant's only noise is rounding.
            # Its a − b + c is the gap between two terms' means of the index that they share.
            before, shared = tallies[level - 1].value(0), tally.moments[-1]
            noise = sum(each.standard_error[q] for each in (total, value, before))
            noise = max(noise, 1e-9 * abs(value.mean[q]), 1e-300)
            telescoping = abs(shared.mean[q] - before.mean[q]) / (3 * noise)
        row = total.mean, total.variance, total.kurtosis, value.mean, value.variance
        levels.append(LevelStatistics(*(float(x[q]) for x in row), float(telescoping)))  # type: ignore[call-arg]
    means, variances, kurtoses = np.array([(x.mean, x.variance, x.kurtosis) for x in levels]).T
    counts = np.array([tally.samples for tally in tallies])
    alpha = _rate(np.abs(means), np.sqrt(variances / counts))
    beta = _rate(variances, variances * np.sqrt((np.fmax(kurtoses, 3.0) - 1) / counts))
    return QuantityCheck(alpha, beta, tuple(levels))
