"""An equation of your own: the settlement of a footing on soil of uncertain stiffness.

Plane strain elasticity, with Young's modulus E = exp(Z) and Poisson's ratio 0.3:

    −∇·σ(u) = 0,   σ = 2μ ε(u) + λ tr ε(u) I,   μ and λ in proportion to E.

The soil rests on rock, is held at its sides, and carries a pressure p on the footing. In weak form,

    ∫ σ(u) : ε(v) dx = −∫ p v_y ds(footing).

The form is linear in u and in exp(Z), so it takes the batched path without being told.
"""

import argparse

from mpi4py import MPI  # noqa: F401  DOLFINx needs it loaded first

import gmsh
import ufl
from dolfinx import fem

import matern_mlmc as mm

POISSON, PRESSURE, WIDTH = 0.3, 0.2, 2.0  # MPa and m


def soil():
    geo = gmsh.model.geo
    corners = [(-8, -6), (8, -6), (8, 0), (WIDTH / 2, 0), (-WIDTH / 2, 0), (-8, 0)]
    points = [geo.addPoint(x, y, 0, meshSize=2 if abs(x) == 8 else 0.6) for x, y in corners]
    lines = [geo.addLine(points[i], points[(i + 1) % 6]) for i in range(6)]
    geo.addPlaneSurface([geo.addCurveLoop(lines)])
    geo.synchronize()
    gmsh.model.addPhysicalGroup(1, [lines[5], lines[0], lines[1]], name="held")
    gmsh.model.addPhysicalGroup(1, [lines[3]], name="footing")


def elasticity(level):
    space = fem.functionspace(level.mesh, ("Lagrange", level.degree, (2,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    strain = ufl.sym(ufl.grad(u))
    dilation = POISSON / (1 - 2 * POISSON) * ufl.tr(strain) * ufl.Identity(2)
    stress = level.conductivity / (1 + POISSON) * (strain + dilation)
    footing = level.ds("footing")
    residual = ufl.inner(stress, ufl.grad(v)) * ufl.dx + PRESSURE * v[1] * footing
    return mm.Equation(
        residual,
        u,
        bcs=[level.dirichlet([0, 0], "held", space)],
        quantities={"settlement in mm": -1000 / WIDTH * u[1] * footing},
    )


def main(full=False, std=15.0):
    stiffness = mm.Matern(smoothness=1.5, length=[8, 3], conductivity_mean=30, conductivity_std=std)
    model = mm.FormModel(mm.MeshHierarchy.from_geometry(soil), stiffness, elasticity)
    result = mm.mlmc(model, relative_rmse=0.002 if full else 0.01)
    print(result)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="a tighter tolerance")
    main(**vars(parser.parse_args()))
