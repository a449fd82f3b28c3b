"""The yield of a well near a river, in an aquifer of uncertain transmissivity exp(Z).

    −∇·(exp(Z)∇u) = recharge,   u = 10 m at the river,   u = 8 m at the well.

The geometry is meshes/aquifer.geo, and aquifer.toml states the same problem for the command line.

    python demos/aquifer.py [--full]
"""

import argparse
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

import matern_mlmc as mm

GEOMETRY = Path(__file__).parent.parent / "meshes" / "aquifer.geo"


def draw_coupled_fields(sampler, path, levels=(1, 2)):
    (pair,) = sampler.samples(1, levels)
    scale = {"vmin": min(z.x.array.min() for z in pair), "vmax": max(z.x.array.max() for z in pair)}
    figure = Figure(figsize=(13, 4.8), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for panel, level, z in zip(panels, levels, pair, strict=True):
        (x, y, _), cells = (
            z.function_space.tabulate_dof_coordinates().T,
            z.function_space.dofmap.list,
        )
        image = panel.tripcolor(x, y, z.x.array, triangles=cells, shading="gouraud", **scale)
        panel.triplot(x, y, cells, color="black", linewidth=0.2, alpha=0.6)
        panel.set(title=f"Level {level}: {len(cells):,} cells", xlabel="x", aspect="equal")
    panels[0].set_ylabel("y")
    figure.colorbar(image, ax=panels, label="log conductivity Z", shrink=0.8, pad=0.02)
    figure.suptitle("One white noise, on two meshes")
    figure.savefig(path, dpi=130)


def main(full=False, folder=Path("output/aquifer")):
    meshes = mm.MeshHierarchy.from_geometry(GEOMETRY)
    field = mm.Matern(smoothness=1, length=400, variance=1, mean=5.3)
    model = mm.Diffusion(
        meshes,
        field,
        source=0.0002,
        dirichlet={"river": 10, "well": 8},
        quantities={"yield": mm.Flux("well"), "head_at_farm": mm.Point([1600, 600])},
    )
    statistics = {
        "shortfall": mm.Probability("yield", below=300),
        "safe_yield": mm.Quantile("yield", 0.1),
        "yields": mm.Distribution("yield"),
    }
    print("Estimating the well's yield in m³/day, and the head at a farm in m ...", flush=True)
    result = mm.mlmc(model, relative_rmse=0.001 if full else 0.005, statistics=statistics, seed=0)
    result = replace(result, maps=mm.solution_maps(model, 0.005 if full else 0.02))
    print(f"\n{result}")

    mm.write_report(result, folder)
    draw_coupled_fields(mm.FieldSampler(meshes, field), folder / "fields.png")
    print(
        f"The pictures are in {folder}: open index.html. fields.png has a coupled pair of fields."
    )
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="tighter tolerances")
    raise SystemExit(0 if main(**vars(parser.parse_args())).converged else 3)
