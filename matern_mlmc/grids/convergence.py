"""How fast a multigrid cycle converges on its own, without conjugate gradients around it."""

from typing import Any

import numpy as np

from matern_mlmc.batched.lanes import LANES, to_batch
from matern_mlmc.fields.circulant.on_grids import ExactSampler
from matern_mlmc.fields.matern import Matern
from matern_mlmc.grids import stencils
from matern_mlmc.grids.box import Box
from matern_mlmc.grids.multigrid import GridMultigrid
from matern_mlmc.grids.network import CORNERS, Network
from matern_mlmc.physics.flow import Flow
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.support.arrays import Floats


def convergence_factors(
    field: Matern, cells: int, draws: Draws, *, averaged: bool, cycles: int = 12, **options: Any
) -> Floats:
    """Return each sample's mean residual reduction factor per cycle, from a random start.

    The grid is the unit square's, with finite differences and u = 0 all round, and Z has mean 0 and
    variance 1. Coarse grids have `averaged` links, or their own. The options are `GridMultigrid`'s.
    """
    box = Box(((0, 0), (1, 1)), Flow({}, 0, None, None, 0, ()), centred=False)
    finest = Network(box, (cells, cells), lambda *_: None)
    multigrid, factors = GridMultigrid(finest.axes, {}, **options), []
    own = {
        level: Network(box, [axis.cells for axis in level.axes], finest.warn)
        for level in multigrid.levels[: 1 if averaged else None]
    }
    top, starts = multigrid.top, np.random.default_rng(0)

    def norms() -> Floats:
        stencils.relax(top.shape, top.links, top.b, top.u, 0, top.r)
        return np.linalg.norm(top.r.astype(float), axis=0)

    for z in ExactSampler(field, box.extents).rows((cells, cells), draws, LANES):
        roots = np.exp(to_batch(z) / CORNERS)
        for level, network in own.items():
            level.links[:] = network.links(roots, (cells, cells))[0]
        if averaged:
            multigrid.average_links()
        top.u[finest.unknowns] = starts.standard_normal((len(finest.unknowns), LANES))
        for _ in range(2):  # the first cycles only smooth
            multigrid.cycle()
        top.u /= norms()
        logs = np.zeros(LANES)
        for _ in range(cycles):
            multigrid.cycle()
            logs += np.log(size := norms())
            top.u /= size  # the solution is zero, so this keeps the iteration clear of rounding
        factors.append(np.exp(logs / cycles)[: len(z)])
    return np.concatenate(factors)
