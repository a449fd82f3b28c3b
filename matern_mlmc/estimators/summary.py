"""A telescoping sum as a `Result`."""

import math

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.estimators import doubts
from matern_mlmc.estimators.result import Estimate, LevelResult, Result
from matern_mlmc.estimators.telescope import Telescope
from matern_mlmc.runtime.blocks import Term


def summarise(telescope: Telescope, method: str, tolerance: Floats) -> Result:
    """The result of a run that has not finished."""
    runner, names = telescope.runner, telescope.runner.quantity_names

    def level(term: Term) -> LevelResult:
        tally, index = runner.tallies[term], term.indices[0]
        return LevelResult(
            index,
            len(term.indices) > 1,
            runner.cells(index),
            tally.samples,
            tally.seconds,
            runner.work(term),
            dict(zip(names, tally.total.mean.tolist(), strict=True)),
            dict(zip(names, tally.total.variance.tolist(), strict=True)),
        )

    known = 1.0 if telescope.trends else math.nan
    errors = telescope.rmse * known, telescope.standard_error, telescope.bias * known
    rows = np.transpose([telescope.mean, *errors, tolerance]).tolist()
    return Result(
        method=method,
        converged=False,
        reason="The run has not finished.",
        warnings=(*runner.warnings, *doubts.warnings(telescope)),
        seed=runner.seed,
        seconds=runner.seconds,
        setup_seconds=sum(runner.setup_seconds.values()),
        solver=runner.hints.solver,
        workers=runner.workers,
        reused_samples=runner.reused,
        quantities={name: Estimate(*row) for name, row in zip(names, rows, strict=True)},
        levels=tuple(map(level, telescope.terms)),
        pilot_levels=tuple(map(level, sorted(runner.tallies.keys() - set(telescope.terms)))),
    )
