"""Problems of the size and shape that sites have: rough, thin, layered, and many lengths across.

    python benchmarks/sites.py [times] [practice] [area] [setup] [--sites cube ...] [--seed 0]

times      The whole command on one core, from a cache that has only compiled forms and kernels.
           Each site is given as a box, as a Gmsh script, and as that script turned in space.
practice   Plain Monte Carlo with GSTools' fields, finite volumes and PyAMG, on the coarsest grid
           whose bias fits with harmonic means, and with geometric ones. Its time is projected from
           single samples. It needs `gstools`.
area       The cost of a sample, as the area grows tenfold.
setup      The set-up of a large level and the one before, by default and as in the white-noise
paper.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import matern_mlmc as mm
from matern_mlmc.fields.subgrid import Resolved, conductivities
from matern_mlmc.fields.waves import spectrum
from matern_mlmc.support.text import table


class Site(NamedTuple):
    """A box with heads of 1 and 0 at its ends, and the covariance variance × exp(−r / length)."""

    extents: list
    length: list
    variance: float
    tolerance: float  # a relative RMSE
    reference: tuple  # the mean outflow and its error
    layers: tuple = ()  # the thickness and the mean of Z of each, from the lowest up


# The first four references are from an independent finite-volume code. Those of the beds and of the
# sheet, as a plane, are from our finite volumes without the closure, and the last from a longer
# run.
SITES = {
    "regional": Site([10000, 10000], [200, 200], 2, 0.01, (1.003, 0.001)),
    "section": Site([2000, 40], [200, 4], 1, 0.01, (0.0281, 0.0001)),
    "cube": Site([100, 100, 100], [10, 10, 10], 1, 0.02, (118.4, 0.3)),
    "slab": Site([1000, 1000, 20], [100, 100, 2], 1, 0.02, (29.85, 0.1)),
    "beds": Site([250, 50], [500, 5], 1, 0.1, (0.3258, 0.001)),
    "sheet": Site([2000, 1000, 10], [250, 250, 250], 1, 0.05, (5.05, 0.02)),
    "layers": Site(
        [1000, 1000, 40],
        [200, 200, 5],
        1,
        0.03,
        (1945, 10),
        ((25, math.log(50)), (5, math.log(0.1)), (10, math.log(10))),
    ),
}
TURNS = {2: [20], 3: [30, 10, 0]}  # in degrees, as a field's `angle` is


def script(site, angles):
    """Return a site as a Gmsh script, with the boundaries inlet and outlet."""
    (x, *rest), solid = site.extents, len(site.extents) == 3
    kind, side = ("Volume", "Surface") if solid else ("Surface", "Curve")
    lines, floor = ['SetFactory("OpenCASCADE");'], 0
    for number, (thickness, _) in enumerate(site.layers or [(rest[-1], 0)], start=1):
        shape = f"Box({number}) = {{0, 0, {floor}, {x}, {rest[0]}, {thickness}}};"
        lines.append(shape if solid else f"Rectangle(1) = {{0, 0, 0, {x}, {rest[0]}}};")
        floor += thickness
    everything = f"{kind}{{:}};"
    for axis, angle in [*zip(["0, 0, 1", "0, 1, 0"], angles, strict=False)][::-1]:
        lines.append(f"Rotate {{{{{axis}}}, {{0, 0, 0}}, {angle} * Pi / 180}} {{ {everything} }}")
    lines += [f"BooleanFragments {{ {everything} Delete; }} {{}}"] * bool(site.layers)
    turn, dip = np.radians([*angles, 0, 0][:2])
    along = np.cos(dip) * np.cos(turn), np.cos(dip) * np.sin(turn), -np.sin(dip)
    lines += [
        f"sides() = {side}{{:}}; inlet() = {{}}; outlet() = {{}};",
        "For i In {0 : #sides() - 1}",
        f"  c() = CenterOfMass {side}{{sides(i)}};",
        "  s = " + " + ".join(f"({each:.17g}) * c({i})" for i, each in enumerate(along)) + ";",
        "  If (s < 1e-3) inlet() += sides(i); EndIf",
        f"  If (s > {x} - 1e-3) outlet() += sides(i); EndIf",
        "EndFor",
        f'Physical {side}("inlet") = inlet(); Physical {side}("outlet") = outlet();',
    ]
    lines += [f'Physical {kind}("layer{i}") = {{{i + 1}}};' for i in range(len(site.layers) or 1)]
    return "\n".join(lines) + "\n"


def problem_file(site, form, folder):
    """Write a site's problem file, in the form "box", "script" or "turned"."""
    angles = TURNS[len(site.extents)] if form == "turned" else [0]
    domain, ends = f"box = {[[0] * len(site.extents), site.extents]}", ("xmin", "xmax")
    if form != "box":
        Path(folder, "site.geo").write_text(script(site, angles))
        domain, ends = 'geometry = "site.geo"', ("inlet", "outlet")
    elif site.layers:
        floors = np.cumsum([0, *(thickness for thickness, _ in site.layers)])
        layers = (f'{{ name = "layer{i}", bottom = {z} }}' for i, z in enumerate(floors[:-1]))
        domain = f"box = {[[0, 0], site.extents[:2]]}\ntop = {floors[-1]}\n"
        domain += f"layers = [{', '.join([*layers][::-1])}]"
    means = ", ".join(f"layer{i} = {mean}" for i, (_, mean) in enumerate(site.layers))
    (path := Path(folder, "site.toml")).write_text(f"""
[domain]
{domain}
[field]
length = {site.length}
angle = {angles}
convention = "1"
variance = {site.variance}
mean = {f"{{ {means} }}" if means else 0}
[equation]
dirichlet = {{ {ends[0]} = 1, {ends[1]} = 0 }}
[quantities]
outflow = {{ kind = "flux", boundary = "{ends[1]}" }}
[estimator]
method = "auto"
relative_rmse = {site.tolerance}
""")
    return path


def command(site, form, seed):
    """Return the seconds, the peak GB and the result of `matern-mlmc run`, with no mesh cached."""
    for entry in Path(os.environ["MATERN_MLMC_CACHE"]).glob("*.npz"):
        entry.unlink()
    with tempfile.TemporaryDirectory() as folder:
        file, started = problem_file(site, form, folder), time.perf_counter()
        words = ["-m", "matern_mlmc", "run", file, "--json", "--workers", "1", "--seed", str(seed)]
        with subprocess.Popen([sys.executable, *words], stdout=subprocess.PIPE) as child:
            output, (*_, usage) = child.stdout.read(), os.wait4(child.pid, 0)
        return time.perf_counter() - started, usage.ru_maxrss / 1e6, json.loads(output)


def times(sites, seed):
    rows = []
    for name, site in sites.items():
        for form in ("box", "script", "turned"):
            seconds, memory, result = command(site, form, seed)
            found, (truth, error) = result["quantities"]["outflow"], site.reference
            off = (found["mean"] - truth) / math.hypot(found["rmse"], error)
            figures = f"{found['mean']:.4g} ± {found['rmse']:.2g}", f"{off:+.1f}"
            rows.append([name, form, f"{seconds:.1f}", f"{memory:.1f}", *figures])
            rows[-1].append(result["method"] if result["converged"] else "NOT reached")
    print(table(["site", "given as", "seconds", "GB", "outflow", "errors off", "method"], rows))


def practice_bias(site, cells, harmonic):
    """Return the relative bias of harmonic or geometric means between cells, to first order."""
    widths = np.divide(site.extents, cells)
    field = mm.Matern(length=site.length, convention="1")
    vectors, shares = spectrum(field, np.diag(widths), 1 << 16)

    def effect(vectors, variances):
        sines = np.sin(vectors * widths / 2) ** 2
        diverted = sines / widths**2 / np.maximum(sines @ widths**-2.0, 1e-300)[:, None]
        return np.diag(variances @ ((1 - sines) * (0.5 - diverted) - harmonic * sines / 2))

    waves = Resolved(vectors, shares, *np.ones((2, len(shares))), effect)
    arguments = np.ones(len(widths)), np.diag(site.extents), np.array([site.variance], float)
    return 1 / conductivities(waves, *arguments)[0, 0, 0] - 1


def practice_sample(site, cells, seed):
    """Return the outflow of one sample, as a practitioner would compute it."""
    sys.modules["h5py"] = None  # GSTools does without, and it cannot be loaded beside DOLFINx
    import gstools
    import pyamg

    dimension, widths = len(site.extents), np.divide(site.extents, cells)
    model = gstools.Exponential(dim=dimension, var=site.variance, len_scale=site.length)
    centres = [(np.arange(cells) + 0.5) * width for width in widths]
    k = np.exp(gstools.SRF(model, seed=seed).structured(centres))
    numbers, rows, columns, links = np.arange(k.size).reshape(k.shape), [], [], []
    for axis, width in enumerate(widths):
        near, own = np.moveaxis(k, axis, 0), np.moveaxis(numbers, axis, 0)
        links.append((2 / (1 / near[1:] + 1 / near[:-1]) * widths.prod() / width**2).ravel())
        rows.append(own[1:].ravel())
        columns.append(own[:-1].ravel())
    places = np.concatenate(rows), np.concatenate(columns)
    matrix = sp.coo_matrix((np.concatenate(links), places), shape=(k.size, k.size))
    matrix, ends = matrix + matrix.T, np.zeros_like(k)
    ends[[0, -1]] = 2 * k[[0, -1]] * widths.prod() / widths[0] ** 2
    matrix = sp.csr_matrix(sp.diags(matrix @ np.ones(k.size) + ends.ravel()) - matrix)
    load = np.where(numbers < numbers[0].size, ends, 0).ravel()
    heads = pyamg.ruge_stuben_solver(matrix).solve(load, tol=1e-8, accel="cg").reshape(k.shape)
    return (ends[-1] * heads[-1]).sum()


def practice(sites, seed):
    rows = []
    for name, site in [*sites.items()][:4]:
        with tempfile.TemporaryDirectory() as folder:
            problem = mm.Problem.load(problem_file(site, "box", folder))
        ours = problem.run(statistics={"s": mm.Std("outflow")})
        samples = math.ceil(2 * (ours["s"].mean / ours["outflow"].mean / site.tolerance) ** 2)
        own = command(site, "box", seed)[0]
        for mean in ("harmonic", "geometric"):
            grids = (round(8 * 2 ** (step / 4)) for step in range(40))
            biases = ((n, abs(practice_bias(site, n, mean == "harmonic"))) for n in grids)
            cells = next(n for n, bias in biases if bias < site.tolerance / 2**0.5)
            projected = samples * practice_seconds(site, cells)
            figures = (f"{x:,.0f}" for x in (cells, samples, projected))
            rows.append([name, mean, *figures, f"{own:.1f}", f"{projected / own:,.0f}"])
    print(
        table(["site", "mean", "cells across", "samples", "their seconds", "ours", "ratio"], rows)
    )


def practice_seconds(site, cells):
    """Return a sample's time. A large grid is taken to cost no more a cell than a small one."""
    timed, seconds = min(cells, {2: 300, 3: 40}[len(site.extents)]), []
    for sample in range(2):
        started = time.perf_counter()
        practice_sample(site, timed, sample)
        seconds.append(time.perf_counter() - started)
    return min(seconds) * (cells / timed) ** len(site.extents)


def sample_seconds(site, area):
    """Return the time of a coupled sample on the level whose cells are half a length across."""
    extents = np.multiply(site.extents, [area**0.5] * 2 + [1] * (len(site.extents) - 2))
    size, heads = 2 * max(site.length), {"xmin": 1, "xmax": 0}
    meshes = mm.MeshHierarchy.from_box(0 * extents, extents, coarsest_size=size)
    field = mm.Matern(length=site.length, variance=site.variance, convention="1")
    model = mm.Diffusion(meshes, field, dirichlet=heads, quantities={"q": mm.Flux("xmax")})
    seconds = []
    for seed in range(4):
        started = time.perf_counter()
        model.evaluate([(2,), (1,)], mm.RandomDraws(16, seed))
        seconds.append((time.perf_counter() - started) / 16)
    return min(seconds[1:]), model.hints.cells((2,))


def area(sites, seed):
    rows = []
    for name, first in [("regional", 1), ("regional", 10), ("slab", 1)]:
        (small, few), (large, many) = (sample_seconds(SITES[name], x * first) for x in (1, 10))
        figures = f"{1e3 * small:.1f}", f"{1e3 * large:.0f}", f"{large / small:.1f}"
        rows.append([name, f"{few:,}", f"{many:,}", *figures])
    print(table(["site", "cells", "on ten times the area", "ms", "ms then", "ratio"], rows))


def setup(sites, seed):
    aquifer, rows = Path(__file__).parent.parent / "meshes" / "aquifer.geo", []
    for name, domain, arguments, level, length in [
        (
            "square",
            mm.MeshHierarchy.from_box,
            (
                [0, 0],
                [1, 1],
            ),
            5,
            0.2,
        ),
        ("cube", mm.MeshHierarchy.from_box, ([0, 0, 0], [1, 1, 1]), 2, 0.2),
        ("aquifer", mm.MeshHierarchy.from_geometry, (aquifer,), 5, 400),
    ]:
        size = {"square": 1 / 8, "cube": 1 / 7}.get(name)
        for nested, options in [(False, {"sampler": "spde", "closure": False}), (None, {})]:
            for entry in Path(os.environ["MATERN_MLMC_CACHE"]).glob("*.npz"):
                entry.unlink()
            meshes, field = (
                domain(*arguments, coarsest_size=size, nested=nested),
                mm.Matern(length=length),
            )
            model = mm.Diffusion(
                meshes, field, dirichlet=0, source=1, quantities={"q": mm.Mean()}, **options
            )
            started = time.perf_counter()
            model.hints.prepare([(level,), (level - 1,)])
            seconds, cells = time.perf_counter() - started, model.hints.cells((level,))
            rows.append(
                [name, "the paper's" if options else "default", f"{cells:,}", f"{seconds:.1f}"]
            )
    print(table(["domain", "method", "cells", "seconds"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["times", "practice", "area", "setup"])
    parser.add_argument("--sites", nargs="+", default=[*SITES], choices=SITES)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as cache:
        os.environ["MATERN_MLMC_CACHE"] = cache
        for each in ("section", "slab"):  # compile the forms and kernels
            command(SITES[each], "box", 0)
        for part in given.parts:
            chosen = {name: SITES[name] for name in given.sites}
            {"times": times, "practice": practice, "area": area, "setup": setup}[part](
                chosen, given.seed
            )
