"""The solver paths by name. A new path is added to `makers`."""

import functools

from matern_mlmc.fem.paths.protocol import PathMaker

SOLVERS = ["batched", "petsc"]


def makers(solver: str | None, *, definite: bool, tested: bool) -> list[PathMaker]:
    """Return the paths to try in turn. Without a name, the plain path is the one to fall back on.

    Args:
        definite: whether the equation is known to be linear, symmetric and positive definite.
        tested: whether the batched path has verified that on a coarser level.
    """
    from matern_mlmc.fem.paths.batching import batched_path
    from matern_mlmc.fem.paths.plain import plain_path

    found: dict[str, PathMaker] = {
        "batched": functools.partial(batched_path, definite=definite or tested),
        "petsc": functools.partial(plain_path, definite=definite),
    }
    return [found[solver]] if solver else [*found.values()]


def robust_maker() -> PathMaker:
    """Return the path for a sample on which the level's own path has failed."""
    from matern_mlmc.assembly.petsc_solvers import for_last_resort
    from matern_mlmc.fem.paths.plain import plain_path

    return functools.partial(plain_path, definite=False, options=for_last_resort())
