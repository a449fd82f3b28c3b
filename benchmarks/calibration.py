"""What a calibration costs, and whether its ranges and its error bars hold.

    python benchmarks/calibration.py [cost] [peer] [delayed] [truths] [errors]

The aquifer is that of demos/aquifer.toml. Its heads are drawn from one realisation, with errors of
0.02 m, which is 1% of the 2 m between the river and the well. The part `peer` needs tinyDA
0.9.21 and Ray.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import study
from study import ROOT, Row

import matern_mlmc as mm
from matern_mlmc.calibration import levels
from matern_mlmc.calibration.weights import effective_samples
from matern_mlmc.sampling.built_model import engine_of, sampled

ERROR = 0.02
SQUARE = {"dirichlet": {"xmin": 1, "xmax": 0}, "source": 0.5}


def aquifer(quantities, **more):
    meshes = mm.MeshHierarchy.from_geometry(ROOT / "meshes" / "aquifer.geo")
    field = mm.Matern(smoothness=1, length=400, variance=1, mean=5.3)
    data = {"source": 2e-4, "dirichlet": {"river": 10, "well": 8}}
    return mm.Diffusion(meshes, field, quantities=quantities, **data, **more)


def square(quantities, **more):
    field = mm.Matern(smoothness=1.5, length=0.7, variance=1)
    return mm.Diffusion(
        mm.MeshHierarchy.from_box([0, 0], [1, 1]), field, quantities=quantities, **SQUARE, **more
    )


def measured(site, places, error, seed, quantities=None):
    """Return the noisy heads of one realisation on level 4, and its own quantities."""
    points = {f"h{i}": mm.Point(at) for i, at in enumerate(places)}
    values = site(points | (quantities or {})).evaluate([(4,)], mm.RandomDraws(1, seed))[0, 0]
    heads = values[: len(places)] + error * np.random.default_rng(seed).standard_normal(len(places))
    return mm.ObservedHeads(places, head=heads, error=error), values[len(places) :]


def aquifers_heads(count, error=ERROR):
    places = np.random.default_rng(1).uniform([200, 180], [1600, 830], (4 * count, 2))
    places = places[np.hypot(*(places - [1200, 450]).T) > 60][:count]
    return measured(aquifer, places, error, 0)[0]


def command_seconds(count, tolerance):
    text = (ROOT / "demos" / "aquifer.toml").read_text().split("[quantities]")[0]
    text = text.replace("../meshes", (ROOT / "meshes").as_posix())
    text += '[quantities]\nyield = { kind = "flux", boundary = "well" }\n'
    text += f"[estimator]\nrelative_rmse = {tolerance}\n[observations]\n"
    text += f'heads = {{ file = "heads.csv", x = "x", y = "y", head = "h", error = {ERROR} }}\n'
    heads = aquifers_heads(count)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.toml").write_text(text)
        rows = np.column_stack([heads.points, heads.head])
        np.savetxt(Path(folder, "heads.csv"), rows, "%.17g", ",", header="x,y,h", comments="")
        command = [sys.executable, "-m", "matern_mlmc", "run", "a.toml", "--workers", "1"]
        environment, started = os.environ | {"MATERN_MLMC_CACHE": folder}, time.perf_counter()
        subprocess.run(
            [*command, "--output", "a.json"], cwd=folder, env=environment, capture_output=True
        )
        seconds, result = time.perf_counter() - started, mm.Result.load(Path(folder, "a.json"))
    found, spread = result["yield"], result.calibration.quantities["yield"].posterior
    text = f"{seconds:.0f} s: {found.mean:.1f} ± {found.rmse:.1f}"
    text += f", in a range from {spread.low:.0f} to {spread.high:.0f}"
    return text + f". {result.reason}" * (not result.converged)


def cost(settings):
    """The whole command runs on one core from an empty cache."""
    jobs = [(3, 0.1)] if settings.quick else [(30, 0.01), (10, 0.01), (300, 0.01)]
    for count, tolerance in jobs:
        print(text := command_seconds(count, tolerance), flush=True)
        yield Row(
            f"The yield to {tolerance:.0%}, given {count} heads", "300 s" * (count == 30), text
        )


def plain_model(mesh, places, to_field):
    """Return a DOLFINx function from standard normals to the heads and the well's yield."""
    import matern_mlmc.support.libraries  # noqa: F401

    import ufl
    from dolfinx import fem
    from dolfinx.fem.petsc import LinearProblem

    from matern_mlmc.assembly.domain import Domain
    from matern_mlmc.geometry.transfer import interpolation

    domain = Domain(mesh)
    space, constants = domain.lagrange(1), fem.functionspace(domain.mesh, ("DG", 0))
    dofs, cells = np.empty(len(mesh.points), np.int32), domain.cell_dofs(constants)[:, 0]
    dofs[mesh.cells] = domain.cell_dofs(space)
    fixed = {
        8.0: dofs[np.unique(mesh.boundary("well"))],
        10.0: dofs[np.unique(mesh.boundary("river"))],
    }
    k, u, v = fem.Function(constants), ufl.TrialFunction(space), ufl.TestFunction(space)
    a, load = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, 2e-4 * v * ufl.dx
    conditions = [fem.dirichletbc(head, own, space) for head, own in fixed.items()]
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    problem = LinearProblem(
        a, load, bcs=conditions, petsc_options=options, petsc_options_prefix="p"
    )
    residual, at_places = fem.form(ufl.action(a, problem.u) - load), interpolation(mesh, places)

    def solve(normals):
        k.x.array[cells] = np.exp(to_field(normals))
        heads = problem.solve().x.array[dofs]
        return at_places @ heads, -fem.assemble_vector(residual).array[fixed[8.0]].sum()

    return solve


def peer(settings):
    """tinyDA's chains start from our posterior draws, and its proposal is spared an SVD a step.

    They are too short to mix. So their correlation time is that which their mean square movement
    implies, which favours them.
    """
    import tinyDA
    from scipy import stats

    heads, index, (chains, steps) = (
        aquifers_heads(30),
        (2,),
        (2, 300) if settings.quick else (8, 3000),
    )
    model = aquifer({"q": mm.Flux("well")}, observations={"heads": heads})
    engine, count = engine_of(model), 16 if settings.quick else 256
    engine.hints.calibration()
    started, ours = time.perf_counter(), sampled(model, [index], mm.RandomDraws(count))
    rate = effective_samples(ours.weights[:, 0]) / (time.perf_counter() - started)
    prior, mesh = engine._levels.prior(index), engine.mesh(index)
    variances, shapes = np.linalg.eigh(prior.times(np.eye(prior.size)))
    kept = variances > 1e-5 * variances[-1]
    factor = (shapes * np.sqrt(variances.clip(0)))[:, kept][np.argsort(prior.sites.places)]
    (drawn,) = engine._posterior.chain_ends(
        [index], mm.RandomDraws(chains, 1), None, may_weigh=False
    )
    starts = drawn.states[0] @ shapes[:, kept] / np.sqrt(variances[kept])

    class WhiteCrankNicolson(tinyDA.CrankNicolson):
        def make_proposal(self, link):
            fresh = self.scaling * generator.standard_normal(self.d)
            return math.sqrt(1 - self.scaling**2) * link.parameters + fresh

    generator, normals = np.random.default_rng(0), np.eye(kept.sum())
    white = stats.multivariate_normal(
        0 * normals[0], stats.Covariance.from_diagonal(normals.diagonal())
    )
    solve = plain_model(mesh, heads.points, lambda normals: 5.3 + factor @ normals)
    posterior = tinyDA.Posterior(
        white, tinyDA.GaussianLogLike(heads.head, ERROR**2 * np.eye(30)), solve
    )
    proposal, started = WhiteCrankNicolson(scaling=0.025, adaptive=True), time.perf_counter()
    found = tinyDA.sample(posterior, proposal, steps, chains, [*starts], force_sequential=True)
    each = (time.perf_counter() - started) / (chains * steps)
    yields, lag = (
        np.array([[x.qoi for x in found[f"chain_{i}"]] for i in range(chains)]),
        steps // 3,
    )
    moved = np.mean((yields[:, lag:] - yields[:, :-lag]) ** 2) / (2 * ours.values.var())
    memory = -2 * lag / math.log(max(1 - moved, 1e-3))
    yield Row("Effective samples a second, here", "", f"{rate:.1f}")
    yield Row(
        "tinyDA's step, and its correlation time", "", f"{1e3 * each:.1f} ms, {memory:,.0f} steps"
    )
    yield Row(
        "The share of its proposals that it accepts", "", f"{np.mean(np.diff(yields) != 0):.2f}"
    )
    yield Row("Ours over tinyDA's effective samples a second", "100", f"{rate * each * memory:.0f}")


def delayed(settings):
    """Samples of level 4 alone, with and without the steering of level 3."""
    heads, found = aquifers_heads(10, 0.06), []
    index, count = ((2,), 8) if settings.quick else ((4,), 64)
    for faithful, leading in [(0, 0), (0, 1), (math.inf, 1)]:
        with mock.patch.multiple(levels, _FAITHFUL=faithful, _LEADING=leading):
            model = aquifer(
                {"q": mm.Flux("well")}, observations={"heads": heads}, inference="chains"
            )
            sampled(model, [index], mm.RandomDraws(1))
            started, own = time.perf_counter(), sampled(model, [index], mm.RandomDraws(count))
        found.append(effective_samples(own.weights[:, 0]) / (time.perf_counter() - started))
    for name, rate in zip(["leads the early moves", "steers all moves"], found[1:], strict=True):
        yield Row(
            f"Effective samples a second, if level 3 {name}", "", f"{rate / found[0]:.2f} times"
        )


FORECASTS = {"outflow": mm.Flux("xmax"), "head": mm.Point([0.55, 0.9])}
SURVEYS = {"3 heads to 0.1": (3, 0.1), "10 heads to 0.03": (10, 0.03)}


def surveyed(survey, seed):
    count, error = SURVEYS[survey]
    places = np.random.default_rng(0).uniform(0.1, [0.9, 0.8], (count, 2))
    heads, truths = measured(square, places, error, 1000 + seed, FORECASTS)
    return square(FORECASTS, observations={"heads": heads}), truths


def one_truth(survey, seed):
    model, truths = surveyed(survey, seed)
    result = mm.mlmc(model, relative_rmse={"outflow": 0.06}, max_seconds=30)
    spreads = [result.calibration.quantities[name].posterior for name in FORECASTS]
    held = [bool(x.low <= truth <= x.high) for x, truth in zip(spreads, truths, strict=True)]
    return *held, result.calibration.failure is None, result.calibration.method == "chains"


def truths(settings):
    """Each truth is a draw of the prior on a square, so that the posterior must be calibrated."""
    for survey in SURVEYS:
        jobs = [(survey, seed) for seed in range(2 if settings.quick else 100)]
        outflow, head, converged, chains = np.sum(settings.map(one_truth, jobs), axis=0)
        text = (
            f"{outflow} and {head} of {len(jobs)}; {converged} mixed and fitted, {chains} by chains"
        )
        yield Row(f"{survey}: 90% ranges that hold the outflow, and a head", "90", text)


def one_seed(survey, seed, tolerance):
    model, started = surveyed(survey, 1)[0], time.perf_counter()
    found = mm.mlmc(model, rmse={"outflow": tolerance}, seed=seed)["outflow"]
    return found.mean, *found.interval, time.perf_counter() - started


def reference(survey, counts):
    """Return the outflow's mean and its standard error, from fixed numbers of samples by level."""
    model, mean, variance = surveyed(survey, 1)[0], 0.0, 0.0
    for level, count in enumerate(counts):
        indices = [(level,), (level - 1,)][: 1 + bool(level)]
        own, signs = (
            sampled(model, indices, mm.RandomDraws(count, 999 + level)),
            [1, -1][: len(indices)],
        )
        values, weights = own.values[..., 0], own.weights / own.weights.mean(axis=0)
        means = (weights * values).mean(axis=0)
        mean += means @ signs
        variance += np.var(weights * (values - means) @ signs) / count
    return mean, math.sqrt(variance)


def errors(settings):
    """The truth is a sum up to level 5, in which no estimator has a part."""
    for survey in SURVEYS:
        size = mm.mlmc(surveyed(survey, 1)[0], relative_rmse=0.05)["outflow"].mean
        tolerance, seeds = size * (0.2 if settings.quick else 0.04), 2 if settings.quick else 50
        truth, error = reference(
            survey, [64, 16] if settings.quick else [16_000, 4000, 1600, 400, 160, 48]
        )
        rows = settings.map(one_seed, [(survey, seed, tolerance) for seed in range(seeds)])
        means, lows, highs, seconds = np.transpose(rows)
        yield Row(f"{survey}: the truth's error over the request", "", f"{error / tolerance:.2f}")
        yield Row(
            f"{survey}: the median and the longest run",
            "",
            f"{np.median(seconds):.0f} s, {seconds.max():.0f} s",
        )
        ratio, held = (
            np.sqrt(np.mean((means - truth) ** 2)) / tolerance,
            np.mean((lows < truth) & (truth < highs)),
        )
        yield Row(
            f"{survey}: the RMSE over the request, and 95% intervals",
            "1.1",
            f"{ratio:.2f}, {held:.0%}",
        )


PARTS = {x.__name__: x for x in (cost, peer, delayed, truths, errors)}

if __name__ == "__main__":
    study.run("calibration", PARTS, __doc__, beside="the aim")
