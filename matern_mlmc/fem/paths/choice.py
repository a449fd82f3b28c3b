"""The solver paths by name. A new path is added to `makers`."""

import functools
from typing import TYPE_CHECKING

from matern_mlmc.fem.paths.protocol import PathMaker, Prepared
from matern_mlmc.support.arrays import Floats

if TYPE_CHECKING:
    from matern_mlmc.fem.discrete import Discrete

SOLVERS = ["batched", "petsc"]


def makers(
    solver: str | None, *, definite: bool, tested: bool, for_adjoints: bool = False
) -> list[PathMaker]:
    """Return the paths to try in turn. Without a name, the plain path is the one to fall back on.

    Args:
        definite: whether the equation is known to be linear, symmetric and positive definite.
        tested: whether the batched path has verified that on a coarser level.
        for_adjoints: whether it is to take the stepped form, of which `Adjoint` has the transpose.
    """
    from matern_mlmc.fem.paths.plain import plain_path

    found: dict[str, PathMaker] = {
        "batched": functools.partial(_batched, definite=definite or tested, stepped=for_adjoints),
        "petsc": functools.partial(plain_path, definite=definite),
    }
    return [found[solver]] if solver else [*found.values()]


def _batched(problem: "Discrete", typical: Floats, *, definite: bool, stepped: bool) -> Prepared:
    from matern_mlmc.fem.paths.batching import batched_path
    from matern_mlmc.fem.paths.stepping import stepped_path

    make = stepped_path if stepped or problem.nonlinear or problem.transient else batched_path
    return make(problem, typical, definite=definite)


def robust_maker() -> PathMaker:
    """Return the path for a sample on which the level's own path has failed."""
    from matern_mlmc.assembly.petsc_solvers import for_last_resort
    from matern_mlmc.fem.paths.plain import plain_path

    return functools.partial(plain_path, definite=False, options=for_last_resort())
