import itertools
import signal
import subprocess
import sys

import pytest
from conftest import complaints


@pytest.fixture
def starter(command, tmp_path):
    assert command("new").returncode == 0

    def edit(old, new):
        path = tmp_path / "problem.toml"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    return edit


def test_the_starter_runs_as_it_is_and_keeps_the_contract(command, starter):
    done = command("run", "problem.toml", "--json", "--seed", 3)
    assert (done.returncode, complaints(done.stderr)) == (0, [])
    result = done.json
    assert (result["converged"], result["seed"], result["format_version"]) == (True, 3, 1)
    assert 0 < result["setup_seconds"] < result["seconds"]
    assert list(result["quantities"]) == ["outflow", "head", "average", "energy"]
    for quantity in result["quantities"].values():
        assert quantity["rmse"] ** 2 == pytest.approx(
            quantity["standard_error"] ** 2 + quantity["bias"] ** 2
        )
        assert quantity["rmse"] <= 0.005 * quantity["mean"]
    head = result["quantities"]["head"]
    assert abs(head["mean"] - 0.5) < 3 * head["rmse"]  # by symmetry
    assert all({"index", "cells", "samples", "seconds"} <= set(level) for level in result["levels"])


def test_new_never_overwrites(command, starter, tmp_path):
    starter("seed = 0", "seed = 77")
    done = command("new")
    assert done.returncode == 2
    assert "seed = 77" in (tmp_path / "problem.toml").read_text()


def test_bad_input_is_one_message_and_status_2(command, starter):
    starter("xmin = 1.0", "west = 1.0")
    for file, message in [("problem.toml", "Valid: xmin"), ("absent.toml", "No such file")]:
        done = command("run", file, "--json")
        assert (done.returncode, done.stdout) == (2, "")
        assert len(done.stderr.splitlines()) == 1
        assert message in done.stderr


def test_a_tolerance_out_of_reach_is_the_result_so_far_and_status_3(command, starter):
    starter("relative_rmse = 0.005", "rmse = 1e-5\nmax_level = 2")
    starter("outflow =", '"[red]out\\u001b[2J\\nflow" =')
    done = command("run", "problem.toml", "--method", "mc")
    assert done.returncode == 3
    assert "NOT reached" in done.stdout
    assert "max_level = 2" in done.stdout
    assert "[red]out\\x1b[2J\\nflow  " in done.stdout


def test_a_long_run_warns_and_can_be_stopped(starter, tmp_path):
    """It would take years on any machine, and is stopped by its own warning."""
    starter("relative_rmse = 0.005", "rmse = 1e-7")
    starter("smoothness = 1.0", 'smoothness = 9.0\nsampler = "kl"\nterms = 4')
    starter("box = [[0, 0], [1, 1]]", "box = [[0], [1]]")
    starter("at = [0.5, 0.5]", "at = [0.5]")
    arguments = [sys.executable, "-m", "matern_mlmc", "run", "problem.toml"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(arguments, cwd=tmp_path, **pipes) as process:
        lines = itertools.islice(process.stderr, 20)  # with one of progress each half minute
        warned = any("At this rate the run needs" in line for line in lines)
        process.send_signal(signal.SIGTERM)
        output, _ = process.communicate(timeout=300)
    assert warned
    assert process.returncode == 3
    assert "outflow" in output
    assert "Stopped: interrupted" in output


def test_check_prints_rates_and_the_telescoping_check(command, starter):
    done = command("check", "problem.toml", "--max-level", 2, "--samples", 100)
    assert done.returncode == 0
    for word in ["outflow: alpha = ", "beta = ", "gamma = ", "kurtosis", "telescoping", "s/sample"]:
        assert word in done.stdout
