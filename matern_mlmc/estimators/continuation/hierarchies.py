"""Optimal mesh sizes, after Haji-Ali, Nobile, von Schwerin and Tempone, "Optimization of mesh
hierarchies in multilevel Monte Carlo samplers".

With sizes h_0 > ... > h_L, the bias is Q_W h_L^α, a difference has the variance Q_S h_(l−1)^β, and
its sample costs h_l^−γ. The paper's q1, q2 and dγ are α, β and γ here, and χ = β / γ. The least
work for a given variance of the estimate goes as (Σ √(variance × cost))².
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from matern_mlmc.errors import InputError, flag, integer, number
from matern_mlmc.estimators.core.rates import Rates
from matern_mlmc.estimators.core.tolerance import share
from matern_mlmc.results.estimate import CONFIDENCE, quantile
from matern_mlmc.support.arrays import Floats

_MOST_LEVELS = 60


def optimal_ratio(beta: float, gamma: float) -> float:
    """Return the best ratio of neighbouring sizes, by (2.32) in a form that holds at χ = 1."""
    excess = beta / gamma - 1
    return math.exp(-2 / gamma * (math.log1p(excess) / excess if excess else 1.0))


def log_sizes(beta: float, gamma: float, count: int, finest: float, coarsest: float) -> Floats:
    """Return the logarithms of the best `count` + 1 sizes between two, which are logarithms too.

    This is (A.13). Each step's excess over the optimal ratio is χ times the one before, and a sum
    of those powers has no pole at χ = 1.
    """
    step = math.log(optimal_ratio(beta, gamma))
    powers = np.arange(count) * math.log(beta / gamma)
    shares = np.cumsum([0.0, *np.exp(powers - powers.max())])
    excess = finest - coarsest - count * step
    return coarsest + step * np.arange(count + 1) + excess * shares / shares[-1]


def log_coarsest(beta: float, gamma: float, count: int, finest: float, variances: float) -> float:
    """Return the logarithm of the best coarsest size. `variances` is log(V_0 / Q_S)."""
    if not count:
        return finest
    # h_1 = (χ² Q_S / V_0)^(1/γ) h_0^(1+χ), and log h_1 is affine in log h_0.
    at_zero, at_one = (log_sizes(beta, gamma, count, finest, x)[1] for x in (0.0, 1.0))
    offset = (2 * math.log(beta / gamma) - variances) / gamma
    return float((at_zero - offset) / (1 + beta / gamma - (at_one - at_zero)))


@dataclass(frozen=True)
class Hierarchy:
    """Sizes from coarse to fine, with their samples and the predicted work."""

    sizes: tuple[float, ...]
    samples: tuple[float, ...]
    splitting: float  # θ, the share of the tolerance that is left to sampling
    work: float


def optimal_hierarchy(
    tolerance: float,
    *,
    alpha: float,
    beta: float,
    gamma: float,
    bias_constant: float,
    variance_constant: float,
    coarse_variance: float,
    confidence: float = CONFIDENCE,
    levels: int | None = None,
    geometric: bool = False,
    min_size: float = 0.0,
    max_size: float | None = None,
    attainable: Callable[[float], float] | None = None,
) -> Hierarchy:
    """Find the mesh sizes and samples that hold a tolerance, with a confidence, at the least work.

    This is the optimiser of `cmlmc` alone, for rates and constants that you know. It follows
    Haji-Ali, Nobile, von Schwerin and Tempone, "Optimization of mesh hierarchies in multilevel
    Monte Carlo samplers".

    Args:
        tolerance: the bound on the error.
        alpha, bias_constant: the bias at the size h is bias_constant × h^alpha.
        beta, variance_constant: a correction from the size h has the variance variance_constant ×
            h^beta.
        gamma: a sample at the size h costs h^−gamma.
        coarse_variance: the variance of the quantity itself.
        confidence: the probability with which the tolerance holds.
        levels: the number of levels, counting the coarsest. The default is the best number.
        geometric: whether the sizes must fall by one ratio, the optimal one.
        min_size, max_size: bounds on the sizes.
        attainable: a function that gives the largest size that exists and is no more than a size,
            as `lambda h: 1 / ceil(1 / h)` does. With it, the samples are whole numbers too.

    Returns:
        An object with the `sizes` from coarse to fine, their `samples`, the predicted `work`, and
        the `splitting`, which is the share of the tolerance that is left to sampling.

    Raises:
        InputError: if the rates are impossible, or `min_size` leaves too large a bias.

    Example:
        >>> constants = {"bias_constant": 1, "variance_constant": 1, "coarse_variance": 1}
        >>> best = mm.optimal_hierarchy(0.01, alpha=2, beta=4, gamma=2, geometric=True, **constants)
        >>> round(best.sizes[1] / best.sizes[0], 2)
        0.5
    """
    Rates.of({"alpha": alpha, "beta": beta, "gamma": gamma})
    problem = _Problem(
        number("tolerance", tolerance, above=0),
        alpha,
        beta,
        gamma,
        number("bias_constant", bias_constant, above=0),
        number("variance_constant", variance_constant, above=0),
        number("coarse_variance", coarse_variance, above=0),
        quantile(share("confidence", confidence)),
        number("min_size", min_size, least=0),
        math.inf if max_size is None else number("max_size", max_size, above=0, least=min_size),
        flag("geometric", geometric),
    )
    if tolerance <= (least := bias_constant * min_size**alpha):
        raise InputError(
            f"at a min_size of {min_size:g} the bias is {least:.3g}: only tolerances above that "
            f"can be reached, and not {tolerance:g}"
        )
    counts = range(_MOST_LEVELS) if levels is None else [integer("levels", levels, least=1) - 1]
    found = []
    for count in counts:
        sizes = problem.sizes(count)
        if attainable:
            rounded = (attainable(size) for size in sizes.tolist())
            sizes = np.array(sorted({x for x in rounded if x >= min_size}, reverse=True))
        if len(sizes) and (np.diff(sizes) < 0).all() and problem.splitting(sizes[-1]) > 0:
            found.append(problem.hierarchy(sizes, whole=bool(attainable)))
    if not found:
        raise InputError("no such hierarchy has sizes that fall, within the bounds and tolerance")
    return min(found, key=lambda each: each.work)


@dataclass(frozen=True)
class _Problem:
    tolerance: float
    alpha: float
    beta: float
    gamma: float
    bias_constant: float
    variance_constant: float
    coarse_variance: float
    reach: float
    min_size: float
    max_size: float
    geometric: bool

    def splitting(self, finest: float) -> float:
        return float(1 - self.bias_constant * finest**self.alpha / self.tolerance)

    def hierarchy(self, sizes: Floats, *, whole: bool = False) -> Hierarchy:
        """Return the hierarchy of these sizes, with the numbers of samples of (2.13)."""
        variances = [self.coarse_variance, *self.variance_constant * sizes[:-1] ** self.beta]
        costs, splitting = sizes**-self.gamma, self.splitting(sizes[-1])
        samples = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum()
        samples *= (self.reach / (splitting * self.tolerance)) ** 2
        samples = np.ceil(samples) if whole else samples
        return Hierarchy(
            (*sizes.tolist(),), (*samples.tolist(),), splitting, float(samples @ costs)
        )

    def sizes(self, count: int) -> Floats:
        """Theorems 2.1 and 2.2 give the splitting, and Remark 2.2 its bound. Under Remark 2.3's
        bound or with one ratio, it is found numerically."""
        from scipy.optimize import minimize_scalar  # slow to import

        widest = math.log(self.tolerance / self.bias_constant) / self.alpha  # leaves no sampling
        lowest = math.log(self.min_size) if self.min_size else widest - 40 / self.alpha
        highest = min(widest, math.log(self.max_size))
        with np.errstate(all="ignore"):
            if not self.geometric:
                powers = ((self.beta / self.gamma) ** np.arange(count + 1.0)).sum()
                finest = widest - math.log1p(2 * self.alpha / self.gamma * powers) / self.alpha
                sizes = self._down_to(max(finest, lowest), count)
                if sizes[0] < self.max_size:
                    return sizes
            else:
                step = math.log(optimal_ratio(self.beta, self.gamma))
                highest = min(highest, math.log(self.max_size) + count * step)
                if self.min_size and highest < lowest:
                    return np.empty(0)
            best = minimize_scalar(
                lambda x: np.log(self.hierarchy(self._down_to(x, count)).work),
                bounds=(min(lowest, highest), highest),
                options={"xatol": 1e-10},
            )
            return self._down_to(best.x, count)

    def _down_to(self, finest: float, count: int) -> Floats:
        if self.geometric or not count:
            ratio = optimal_ratio(self.beta, self.gamma)
            return math.exp(finest) / ratio ** np.arange(count, -1.0, -1)
        variances = math.log(self.coarse_variance / self.variance_constant)
        free = log_coarsest(self.beta, self.gamma, count, finest, variances)
        coarsest = min(free, math.log(self.max_size))
        sizes = np.exp(log_sizes(self.beta, self.gamma, count, finest, coarsest))
        sizes[0] = sizes[0] if free == coarsest else self.max_size
        return np.append(sizes[:-1], max(sizes[-1], self.min_size))
