"""Conjugate gradients around multigrid, started from the solutions on coarser grids."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from matern_mlmc.batched.lanes import LANES, empty, zeros
from matern_mlmc.grids import stencils
from matern_mlmc.grids.axis import Axis
from matern_mlmc.grids.damping import UNDAMPED, Damping
from matern_mlmc.grids.multigrid import Axes, GridArrays, GridMultigrid, array_shape, table_of
from matern_mlmc.grids.network import Network
from matern_mlmc.support.arrays import Floats

TOLERANCE = 1e-10  # on the residual's norm, relative to that of a constant initial head
MAX_ITERATIONS = 100


class IterativeSolver:
    """Solves on any grids of one problem. It takes the options of `GridMultigrid`.

    The iteration is in double precision and flexible, since the cycle is not symmetric, and with a
    line search not even linear.

    Attributes:
        iterations: the number of iterations that the last solve took.
    """

    def __init__(
        self, *, multiple: bool, repeats: int = 1, sweeps: int = 2, damping: Damping = UNDAMPED
    ) -> None:
        self._pool: dict[Axes, GridArrays] = {}
        self._multigrid = functools.cache(
            lambda axes: GridMultigrid(
                axes, self._pool, multiple=multiple, repeats=repeats, sweeps=sweeps, damping=damping
            )
        )
        self._buffer, self.iterations = empty(0, LANES), 0

    def __call__(
        self,
        network: Network,
        links: Floats,
        solved: Mapping[Axes, Floats],
        extra: Floats | None = None,
    ) -> Floats:
        """Return a batch of heads, NaN where not converged, starting from the `solved` grids."""
        heads = empty(len(links), network.size, LANES)
        for pack, (c, u) in enumerate(zip(links, heads, strict=True)):
            more = None if extra is None else extra[pack]
            self._solve(network, c, u, {axes: x[pack] for axes, x in solved.items()}, more)
        return heads

    def _solve(
        self,
        network: Network,
        links: Floats,
        u: Floats,
        solved: Mapping[Axes, Floats],
        extra: Floats | None,
    ) -> None:
        multigrid, shape = self._multigrid(network.axes), array_shape(network.axes)
        top, (p, q, r), out = multigrid.top, self._vectors(len(u)), zeros(2, LANES)

        def find_residual() -> None:
            stencils.residual(shape, links, network.loads, u, r, out)
            if extra is not None:
                np.add(r, extra, out=r)
                out[0] = np.einsum("ij,ij->j", r, r)

        u[:] = network.heads[:, None]
        find_residual()
        eased = network.eased(links, r)
        enough = TOLERANCE**2 * (out[0] if eased is r else np.einsum("ij,ij->j", eased, eased))
        if enough.any() and first_guess(network, links, solved, u):
            find_residual()
        squares, curvature = out[0].copy(), np.zeros(LANES)

        # Links and residuals are scaled into the range of single precision.
        np.multiply(links, _reciprocal(links[network.first]), out=top.links, casting="same_kind")
        np.multiply(r, _reciprocal(np.sqrt(squares)), out=top.b, casting="same_kind")
        multigrid.average_links()
        self.iterations = 0
        while (squares > enough).any() and self.iterations < MAX_ITERATIONS:
            multigrid.cycle(from_zero=True)
            out[0] = _reciprocal(curvature)
            stencils.search(shape, links, top.u, p, q, r, out)
            curvature = out[0].copy()
            out[:] = out[1] * _reciprocal(curvature), _reciprocal(np.sqrt(squares))
            stencils.step(p, q, u, r, top.b, out)
            squares = out[0].copy()
            self.iterations += 1
        if not (converged := (squares <= enough) & np.isfinite(enough)).all():
            u[:, ~converged] = np.nan
            self._pool.clear()  # NaN may have reached their ghosts
            self._multigrid.cache_clear()

    def _vectors(self, size: int) -> Floats:
        """Return zeroed work vectors, reused since allocating costs as much as filling them."""
        if len(self._buffer) < 3 * size:
            self._buffer = empty(3 * size, LANES)
        vectors = self._buffer[: 3 * size].reshape(3, size, LANES)
        vectors.fill(0)
        return vectors


def _reciprocal(values: Floats) -> Floats:
    return np.divide(1, values, out=np.zeros(LANES), where=values != 0)


def first_guess(network: Network, links: Floats, solved: Mapping[Axes, Floats], u: Floats) -> bool:
    """Set `u` from the finest of the coarser solved grids, and return whether there is one.

    In 2D, two such grids are blended as in MSG.
    """
    axes = network.axes
    cells = {
        each: math.prod(axis.cells for axis in each)
        for each in solved
        if all(a.cells <= b.cells for a, b in zip(each, axes, strict=True))
    }
    finest = [each for each, count in cells.items() if count == max(cells.values())]
    if len(axes) == 2 == len(finest):
        finest.sort(key=lambda each: each[0].cells)
        first, second = (_interpolated(each, axes, solved[each]) for each in finest)
        u.fill(0)
        stencils.blend(array_shape(axes), links, first, second, u)
    elif finest:
        u[:] = _interpolated(finest[0], axes, solved[finest[0]])
    u[network.ghosts] = network.heads[network.ghosts, None]
    return bool(finest)


@functools.lru_cache(maxsize=1024)
def _cubic(coarse: Axis, fine: Axis) -> stencils.SparseRows:
    return table_of(coarse.interpolation(fine.places, 4), np.float64)


def _interpolated(coarse: Axes, fine: Axes, values: Floats) -> Floats:
    sizes = [axis.size for axis in coarse]
    for i, (start, end) in enumerate(zip(coarse, fine, strict=True)):
        if start != end:
            sizes[i] = end.size
            outer, inner, source = math.prod(sizes[:i]), math.prod(sizes[i + 1 :]), values
            values = empty(math.prod(sizes), LANES)
            stencils.along(_cubic(start, end), inner, source, values, stencils.SET, outer)
    return values
