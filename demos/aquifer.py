"""The yield of a well near a river, in an aquifer of uncertain transmissivity exp(Z).

    −∇·(exp(Z)∇u) = recharge,   u = 10 m at the river,   u = 8 m at the well.

The geometry is meshes/aquifer.geo, and aquifer.toml states the same problem for the command line.
"""

from pathlib import Path

import matern_mlmc as mm

GEOMETRY = Path(__file__).parent.parent / "meshes" / "aquifer.geo"


def main(relative_rmse=0.005, picture=Path("output/aquifer.png")):
    meshes = mm.MeshHierarchy.from_geometry(GEOMETRY)
    field = mm.Matern(smoothness=1, length=400, variance=1, mean=5.3)
    model = mm.Diffusion(
        meshes,
        field,
        source=0.0002,
        dirichlet={"river": 10, "well": 8},
        quantities={"yield": mm.Flux("well"), "head_at_farm": mm.Point([1600, 600])},
    )
    print("Estimating the well's yield in m³/day, and the head at a farm in m ...", flush=True)
    result = mm.mlmc(model, relative_rmse=relative_rmse, seed=0)
    print(f"\n{result}")

    picture.parent.mkdir(exist_ok=True)
    mm.plot_coupled_fields(meshes, field, picture)
    print(f"One coupled pair of fields is drawn in {picture}")
    return result


if __name__ == "__main__":
    raise SystemExit(0 if main().converged else 3)
