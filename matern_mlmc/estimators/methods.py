"""The estimators by name."""

from collections.abc import Callable
from dataclasses import dataclass

from matern_mlmc.estimators.continuation.cmlmc import ContinuationOptions, cmlmc
from matern_mlmc.estimators.monte_carlo import Options, mc, mlmc
from matern_mlmc.estimators.multi_index.entry import IndexOptions, QuasiIndexOptions, mimc, miqmc
from matern_mlmc.estimators.quasi_monte_carlo import QuasiOptions, mlqmc, qmc
from matern_mlmc.estimators.unbiased.estimator import UnbiasedOptions, unbiased
from matern_mlmc.results.result import Result


@dataclass(frozen=True)
class Method:
    run: Callable[..., Result]
    options: type  # a TypedDict


METHODS = {
    "mlmc": Method(mlmc, Options),
    "mlqmc": Method(mlqmc, QuasiOptions),
    "cmlmc": Method(cmlmc, ContinuationOptions),
    "mimc": Method(mimc, IndexOptions),
    "miqmc": Method(miqmc, QuasiIndexOptions),
    "unbiased": Method(unbiased, UnbiasedOptions),
    "mc": Method(mc, Options),
    "qmc": Method(qmc, QuasiOptions),
}
