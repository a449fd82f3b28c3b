"""A telescoping sum as a `Result`."""

import math

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.estimators import doubts
from matern_mlmc.estimators.result import Estimate, LevelResult, Result
from matern_mlmc.estimators.telescope import Telescope
from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.replicates import freedom_of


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

    seconds = runner.seconds
    known = 1.0 if telescope.trends else math.nan
    errors = telescope.rmse * known, telescope.standard_error, telescope.bias * known
    rows = np.transpose([telescope.mean, *errors, tolerance, _freedom(telescope)]).tolist()
    return Result(
        method=method,
        converged=False,
        reason="The run has not finished.",
        warnings=(
            *runner.warnings,
            *doubts.warnings(telescope),
            *doubts.truncation(telescope, tolerance),
        ),
        seed=runner.seed,
        seconds=seconds,
        # Workers set up side by side, and beside sampling.
        setup_seconds=min(sum(runner.setup_seconds.values()), seconds - runner.sampling_seconds),
        solver=runner.hints.solver,
        workers=runner.workers,
        details=dict(runner.hints.details((telescope.finest,))),
        reused_samples=runner.reused,
        quantities={name: Estimate(*row) for name, row in zip(names, rows, strict=True)},
        levels=tuple(map(level, telescope.terms)),
        pilot_levels=tuple(map(level, sorted(runner.tallies.keys() - set(telescope.terms)))),
    )


def _freedom(telescope: Telescope) -> Floats:
    """Welch and Satterthwaite's degrees of freedom for a sum of estimated variances."""
    each = np.array([freedom_of(telescope.runner.tallies[t].replicates) for t in telescope.terms])
    with np.errstate(all="ignore"):
        shares = telescope.shares / telescope.shares.sum(axis=0)
        return np.nan_to_num(
            1 / (shares**2 / each[:, None]).sum(axis=0), nan=math.inf, posinf=math.inf
        )
