"""How near the main kernels come to one core's limits, and how much of their arithmetic is vector.

The limits are measured in the same run, in turn with each kernel: the rate of a large dense product
in BLAS, and that of a triad over arrays far larger than the cache. A kernel's bytes are the least
that it must move. The instructions are counted in its compiled code, which must be for x86-64.

    python benchmarks/kernels.py
"""

import re

import numba
import numpy as np
from coupled_sample import seconds

import matern_mlmc as mm
from matern_mlmc.assembly.space import Space
from matern_mlmc.batched import cholesky, exponential, lanes, multigrid, sparse, sweeps
from matern_mlmc.batched.threads import alone
from matern_mlmc.fields.spde import dense
from matern_mlmc.fields.spde.equation import matrices
from matern_mlmc.grids import stencils
from matern_mlmc.supermesh import factors
from matern_mlmc.support.text import table

LANES = lanes.LANES


@numba.njit
def triad(a, b, c):
    for i in range(len(a)):
        a[i] += 0.5 * b[i] + c[i]


def ones(*shape, dtype=np.float64):
    array = lanes.empty(*shape, dtype=dtype)
    array.fill(1)
    return array


def limits():
    """By unit: a call, and the amount that it does."""
    square, (a, b, c) = ones(1000, 1000), ones(3, 1 << 24)
    return {
        "flop": (lambda: square @ square, 2e9),
        "B": (lambda: triad(a, b, c), 4 * a.nbytes),
    }


def laplacian(dimension, level):
    mesh = mm.MeshHierarchy.from_box([0] * dimension, [1] * dimension)[level]
    return matrices(Space(mesh), np.eye(dimension))[1]


def pack(matrix):
    return lanes.to_batch(sparse.lower_entries(matrix)[None])[0]


def factorisation(dimension, level):
    matrix = laplacian(dimension, level)
    solver = cholesky.Cholesky(sparse.Pattern.of(matrix))
    values, loads = pack(matrix)[None], ones(1, solver.size, LANES)
    solver.factorise(values[0])  # so that the kernel's types are known
    name = f"Cholesky, {solver.size:,} unknowns in {dimension}D"
    flops = 2 * LANES * (solver.operations + 2 * solver.entries)
    return name, cholesky._factorise, lambda: solver.solve(values, loads), flops, "flop"


def moved(reads, updates=(), writes=()):
    """An update is read and written."""
    return sum(each.nbytes for each in [*reads, *updates, *updates, *writes])


def cases():
    normals, factor = np.zeros((256, 1000)), np.asfortranarray(np.triu(ones(1000, 1000)))
    yield "The dense field", None, lambda: dense.multiply(normals, factor), 256e6, "flop"
    yield from (factorisation(*each) for each in [(2, 2), (2, 4), (3, 2)])

    x = ones(1, 2000, LANES)
    yield "exp", exponential._exp, lambda: exponential.exp(x), 36 * x.size, "flop"

    meshes = mm.MeshHierarchy.from_box([0, 0], [1, 1])
    noise = factors.mass_factor([Space(meshes[4]), Space(meshes[3])])
    z, flops = ones(1, noise.columns, LANES), 2 * LANES * len(noise.values)
    yield "Coupled white noise", factors._apply, lambda: noise.apply(z), flops, "flop"

    matrix = laplacian(2, 7)
    solver = multigrid.AlgebraicMultigrid(matrix)
    operators, own, lower = (
        solver.operators(pack(matrix)),
        solver._vectors[0],
        solver._steps[0].lower,
    )
    single, double = (*lower, operators.rounded[0]), (*lower, operators.exact[0])
    b, u, spare, p, q = own.residual, own.correction, own.spare, own.direction, own.product
    b.fill(1)
    for name, kernel, arguments, size in [
        (
            "forward sweep",
            sweeps.forwards,
            (single, b, u, spare),
            moved([*single, b], [], [u, spare]),
        ),
        (
            "product",
            sweeps.turn,
            (double, np.zeros((1, LANES)), u, p, q),
            moved([*double, u], [p], [q]),
        ),
    ]:
        yield (
            f"Algebraic multigrid's {name}",
            kernel,
            lambda k=kernel, a=arguments: k(*a),
            size,
            "B",
        )

    shape = 1026, 1, 1026
    links, (b, u, r) = (ones(*x, 1026**2, LANES, dtype=np.float32) for x in [(2,), (3,)])
    arguments = shape, links.reshape(-1, LANES), b, u, 4, r
    size = moved([links, b], [u], [r])
    yield "Two sweeps on a grid", stencils.relax, lambda: stencils.relax(*arguments), size, "B"


def vector_share(kernel):
    """Of its arithmetic. Code from Numba's cache cannot be read, so it is compiled again."""
    fresh = numba.njit(error_model="numpy")(kernel.py_func)
    packs = max(kernel.signatures, key=lambda types: str(types).count("2d"))
    fresh.compile(packs)
    kinds = re.findall(
        r"\bv?(?:add|sub|mul|div|sqrt|fn?m\w+?)([ps])[sd]\b", fresh.inspect_asm(packs)
    )
    return f"{kinds.count('p') / len(kinds):.0%}"


if __name__ == "__main__":
    rows = []
    with alone():
        peaks = limits()
        for name, kernel, call, amount, unit in cases():
            turns = [(seconds(call), seconds(peaks[unit][0])) for _ in range(3)]
            rate, limit = np.array([amount, peaks[unit][1]]) / np.min(turns, axis=0) / 1e9
            figures = f"{rate:.1f} G{unit}/s", f"{limit:.1f}", f"{rate / limit:.0%}"
            rows.append([name, *figures, vector_share(kernel) if kernel else "BLAS"])
    print(table(["kernel", "rate", "limit", "share", "vector instructions"], rows))
