"""A sum as a `Result`."""

import math

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.estimators import doubts
from matern_mlmc.estimators.result import Estimate, LevelResult, Result
from matern_mlmc.estimators.sums import Sum
from matern_mlmc.runtime.blocks import Term


def summarise(total: Sum, method: str, tolerance: Floats) -> Result:
    """The result of a run that has not finished."""
    runner, names = total.runner, total.runner.quantity_names

    def level(term: Term) -> LevelResult:
        moments, index, coarsest = total.moments(term), term.indices[0], runner.hints.coarsest_size
        return LevelResult(
            index,
            len(term.indices) > 1,
            coarsest / 2 ** index[0] if coarsest and len(index) == 1 else None,
            runner.cells(index),
            moments.count,
            *total.effort(term),
            dict(zip(names, moments.mean.tolist(), strict=True)),
            dict(zip(names, moments.variance.tolist(), strict=True)),
        )

    seconds, confidence = runner.seconds, total.tolerance.confidence
    known = 1.0 if total.bias_known else math.nan
    errors = total.rmse * known, total.standard_error, total.bias * known
    rows = np.transpose([total.mean, *errors, tolerance, total.freedom]).tolist()
    return Result(
        method=method,
        converged=False,
        reason="The run has not finished.",
        warnings=(*runner.warnings, *doubts.warnings(total, tolerance)),
        criterion="rmse" if total.tolerance.is_rmse else "confidence",
        seed=runner.seed,
        seconds=seconds,
        # Workers set up side by side, and beside sampling.
        setup_seconds=min(sum(runner.setup_seconds.values()), seconds - runner.sampling_seconds),
        solver=runner.hints.solver,
        workers=runner.workers,
        details=dict(runner.hints.details(total.finest)),
        reused_samples=runner.reused,
        quantities={
            name: Estimate(*row, confidence=confidence)  # type: ignore[misc]
            for name, row in zip(names, rows, strict=True)
        },
        levels=tuple(map(level, total.terms)),
        pilot_levels=tuple(map(level, total.pilot_terms)),
    )
