"""Failed solves, and caches that misbehave."""

import re
import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem

import matern_mlmc as mm
from matern_mlmc.assembly import petsc_solvers
from matern_mlmc.batched import multigrid, solvers
from matern_mlmc.fields.spde import dense

FIELD = mm.Matern(smoothness=1, length=0.4)
PROBLEM = """
domain.box = [[0, 0], [1, 1]]
field = { smoothness = 1, length = 1 }
equation.dirichlet = { xmin = 1, xmax = 0 }
quantities.q = { kind = "flux", boundary = "xmax" }
estimator.rmse = 0.1
"""


def values(model, level=2):
    return model.evaluate([(level,), (level - 1,)], mm.RandomDraws(9))


@pytest.mark.parametrize("solver", ["batched", "petsc"])
def test_a_solver_that_gives_up_is_replaced_by_a_robust_one(square, monkeypatch, solver):
    def build():
        quantities = {"q": mm.Flux("xmax")}
        return mm.Diffusion(
            square, FIELD, dirichlet={"xmin": 1, "xmax": 0}, quantities=quantities, solver=solver
        )

    monkeypatch.setattr(dense, "MAX_NODES", 0)
    expected = values(build())
    monkeypatch.setattr(solvers, "_analyse", lambda *_, **__: None)
    monkeypatch.setattr(multigrid, "MAX_ITERATIONS", 2)
    monkeypatch.setattr(multigrid, "_COARSEST", 20)
    monkeypatch.setattr(petsc_solvers, "CHOLESKY", {"pc_type": "none", "ksp_max_it": 1})
    model = build()
    assert values(model) == pytest.approx(expected, rel=1e-8)
    assert "robust solver" in model.hints.warnings[0]


def test_samples_that_are_not_positive_definite_are_still_solved(square):
    def helmholtz(level):
        u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        form = (ufl.dot(ufl.grad(u), ufl.grad(v)) - (17 * level.conductivity * u + 1) * v) * ufl.dx
        return mm.Equation(form, u, [level.dirichlet(0)], {"q": mm.Mean()})

    model = mm.FormModel(square, FIELD, helmholtz)
    expected = values(mm.FormModel(square, FIELD, helmholtz, solver="petsc"))
    assert values(model) == pytest.approx(expected, rel=1e-7)
    assert (model.hints.solver, len(model.hints.warnings)) == ("batched", 1)


def test_a_sample_without_a_solution_stops_the_run_and_can_be_replayed(square, tmp_path):
    def bratu(level):  # has a solution only while the coefficient is small
        u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        form = (
            ufl.dot(ufl.grad(u), ufl.grad(v)) - 2 * level.conductivity * ufl.exp(u) * v
        ) * ufl.dx
        return mm.Equation(form, u, [level.dirichlet(0)], {"q": mm.Mean()})

    model = mm.FormModel(square, FIELD, bratu)
    with pytest.raises(mm.SampleError, match="so did the robust one") as caught:
        mm.mlmc(model, rmse=1e-3, store=tmp_path / "s", seed=1)
    levels, block, sample = re.search(
        r"model, \[(.*)\], block=(\d+), sample=(\d+), seed=1", str(caught.value)
    ).groups()
    levels, block, sample = [*map(int, levels.split(","))], int(block), int(sample)
    with pytest.raises(mm.SampleError, match="robust"):
        mm.replay(model, levels, block=block, sample=sample, seed=1)
    assert np.isfinite(mm.replay(model, levels, block=block, sample=abs(sample - 1), seed=1)).all()


def test_what_was_finished_before_a_failure_is_kept_and_replays_exactly(tmp_path):
    def function(level, draws):
        value = (
            draws.normal(3).sum(axis=1) + draws.uniform(1)[:, 0] + draws.normal(1)[:, 0] / 2**level
        )
        return np.where(value > 7, np.inf, value)

    with pytest.raises(mm.SampleError, match="not finite"):
        mm.mlmc(function, rmse=1e-3, store=tmp_path / "s")
    stored = mm.Samples(tmp_path / "s").arrays()[1, 0]
    assert np.array_equal(mm.replay(function, [1, 0], block=1, sample=3), stored[[8 + 3]])


def test_the_replay_command(command, tmp_path):
    (tmp_path / "p.toml").write_text(PROBLEM)
    mm.Problem.load(tmp_path / "p.toml").run(store=tmp_path / "s")
    done = command("replay", "p.toml", "--levels", 2, 1, "--block", 0, "--sample", 5)
    printed = [float(line.split()[-1]) for line in done.stdout.splitlines()[2:]]
    assert printed == pytest.approx(mm.Samples(tmp_path / "s").arrays()[2, 1][5, :, 0], rel=1e-12)


def test_two_runs_at_once_on_a_cold_cache_and_then_a_damaged_one(command, tmp_path, empty_cache):
    (tmp_path / "p.toml").write_text(PROBLEM)
    line = [sys.executable, "-m", "matern_mlmc", "run", "p.toml"]
    runs = [subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.PIPE, text=True) for _ in "ab"]
    rows = [run.communicate(timeout=200)[0].splitlines()[2] for run in runs]
    assert [run.returncode for run in runs] == [0, 0]
    for path in [*empty_cache.glob("*.npz"), *empty_cache.glob("forms/*/*.so")]:
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    done = command("run", "p.toml")
    assert "made again" in done.stderr
    assert rows[0] == rows[1] == done.stdout.splitlines()[2]


def test_an_unwritable_cache_costs_only_time(command, tmp_path, empty_cache):
    (tmp_path / "p.toml").write_text(PROBLEM)
    empty_cache.write_text("a file where the folder should be")
    done = command("run", "p.toml")
    assert done.returncode == 0
    assert "Cannot write to the cache" in done.stderr
