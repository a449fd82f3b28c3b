"""Pictures."""

import os

import numpy as np
from matplotlib.figure import Figure

from matern_mlmc.errors import InputError, integer
from matern_mlmc.fields.functions import FieldSampler
from matern_mlmc.fields.matern import Matern
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.sampling.draws import RandomDraws


def plot_coupled_fields(
    meshes: MeshHierarchy,
    field: Matern,
    path: str | os.PathLike[str],
    *,
    level: int = 2,
    seed: int = 0,
) -> None:
    """Draw one realisation of a 2D field on `level` and on the level before, each on its mesh."""
    if meshes.dimension != 2:
        raise InputError("only fields in 2D can be drawn")
    levels = [integer("level", level, least=1), level - 1]
    sampler = FieldSampler(meshes, field)
    values = [each[0] for each in sampler.values(levels, RandomDraws(1, seed))]

    width, height = np.ptp(meshes[level].points, axis=0)
    figure = Figure(figsize=(13, 1.1 + min(5.3 * height / width, 9)), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    scale = {"vmin": min(map(min, values)), "vmax": max(map(max, values))}
    for panel, number, z in zip(panels, levels[::-1], values[::-1], strict=True):
        mesh = meshes[number]
        space = sampler.space(number)
        x, y, _ = space.tabulate_dof_coordinates().T
        image = panel.tripcolor(x, y, z, triangles=space.dofmap.list, shading="gouraud", **scale)
        panel.triplot(*mesh.points.T, mesh.cells, color="black", linewidth=0.2, alpha=0.6)
        panel.set(title=f"Level {number}: {len(mesh.cells):,} cells", xlabel="x", aspect="equal")
    panels[0].set_ylabel("y")
    figure.colorbar(image, ax=panels, label="log conductivity Z", shrink=0.8, pad=0.02)
    figure.suptitle("One white noise, on two meshes")
    figure.savefig(path, dpi=130)
