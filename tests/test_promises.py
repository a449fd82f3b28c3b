"""Programs and files from release 0.1.0, which every later release must serve."""

import functools
import json
import math
import re
import shutil
from importlib import metadata
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import BARE
from released import program, stored_runs
from released.stored_runs import HERE, RUNS

import matern_mlmc as mm
from matern_mlmc.fem import diffusion

RECORD = json.loads((HERE / "stores.json").read_text())
RECORDED_GMSH = "4.15.2"
MESHED = {"mlmc", "mlqmc", "cmlmc", "mc", "msh", "inp", "vtu"}


def assert_agree(found, recorded):
    """Two estimates may come from independent samples, and the program makes 28."""
    for name, (mean, rmse) in recorded.items():
        assert abs(found[name][0] - mean) <= 4 * math.hypot(found[name][1], rmse), name


def assert_whole(store, name, stream=None):
    found = stored_runs.contents(store, stream)
    assert found.keys() == RECORD[name]["contents"].keys()
    for term, shape_and_sum in RECORD[name]["contents"].items():
        assert found[term] == pytest.approx(shape_and_sum, rel=1e-12)


def test_the_released_program_runs_and_gives_its_answers(tmp_path):
    assert_agree(program.main(tmp_path), json.loads((HERE / "program.json").read_text()))
    used = set(re.findall(r"\bmm\.(\w+)", (HERE / "program.py").read_text()))
    assert len(used) == 49
    assert used <= set(mm.__all__)


# Thin domains are meshed in another way now, and a grid's function cannot be checked by its values.
SET_ASIDE = ["strip", "grid-with-function"]
# These have the closure, the spectral sampler or fitted cells now, unless they are told otherwise.
NEW_DEFAULTS = ["mlmc", "mlqmc", "mimc", "mc", "msh", "inp", "vtu"]


@pytest.mark.parametrize("name", SET_ASIDE + NEW_DEFAULTS)
def test_released_samples_that_cannot_be_continued_stay_whole_beside_new_ones(tmp_path, name):
    store = shutil.copy(HERE / f"{name}.store", tmp_path)
    first, again = stored_runs.run(name, store), stored_runs.run(name, store)
    assert first.reused_samples == 0 < again.reused_samples
    assert (first.quantities, again.warnings) == (again.quantities, first.warnings[:-1])
    (stream,) = re.findall("stay in it as '(v1-.*)'", first.warnings[-1])
    assert_whole(store, name, stream)
    found = {q: (x.mean, x.rmse) for q, x in first.quantities.items()}
    assert_agree(found, RECORD[name]["estimates"])


@pytest.mark.parametrize("name", [name for name in RUNS if name not in SET_ASIDE])
def test_a_released_store_opens_whole_and_resumes(tmp_path, monkeypatch, name):
    def with_defaults(owner, member, **defaults):
        monkeypatch.setattr(owner, member, functools.partial(getattr(owner, member), **defaults))

    if name in NEW_DEFAULTS:
        with_defaults(mm, "Diffusion", **BARE)
        with_defaults(diffusion, "Diffusion", **BARE)  # where a problem file finds it
        with_defaults(mm, "GridDiffusion", closure=False)
        with_defaults(mm.MeshHierarchy, "from_box", nested=False)
        with_defaults(mm.MeshHierarchy, "from_geometry", nested=False)
    store = shutil.copy(HERE / f"{name}.store", tmp_path)
    assert_whole(store, name)
    if metadata.version("gmsh") != RECORDED_GMSH and name in MESHED:
        pytest.skip("another version of Gmsh makes other meshes, which the store refuses")
    result = stored_runs.run(name, store)
    assert result.converged
    assert result.reused_samples >= 64
    found = {q: (x.mean, x.rmse) for q, x in result.quantities.items()}
    assert_agree(found, RECORD[name]["estimates"])


def test_a_released_store_is_reported(tmp_path):
    files = mm.write_report(shutil.copy(HERE / "mlmc.store", tmp_path), tmp_path / "report")
    assert "yield" in next(file for file in files if file.name == "index.html").read_text()


def test_a_released_result_opens_whole(tmp_path):
    saved, result = (
        json.loads((HERE / "result.json").read_text()),
        mm.Result.load(HERE / "result.json"),
    )
    content = result.to_dict()
    assert {key: content["maps"][key] for key in saved["maps"]} == saved.pop("maps")
    assert {key: content[key] for key in saved} == saved
    assert result.maps.points.shape == (len(result.maps.mean), 2)
    assert np.ptp(result.maps.points, axis=0) == pytest.approx([20, 10])
    names = {file.name for file in mm.write_report(HERE / "result.json", tmp_path)}
    assert {"maps.png", "maps.vtu", "distributions.png"} <= names


def two_series(level, draws):
    return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(2))


@pytest.mark.parametrize(
    "given",
    [
        SimpleNamespace(quantity_names=["x", "y"]),
        mm.Hints(quantity_names="xy"),
        mm.Hints(quantity_names={"x": "m", "y": "m"}),
    ],
)
def test_loosely_written_hints_are_taken(given):
    function = mm.FunctionModel(two_series)

    class Own:
        directions, hints = 1, given
        evaluate, work = function.evaluate, function.work

    assert [*mm.mlmc(Own(), rmse=0.05).quantities] == ["x", "y"]


def test_a_set_of_levels_overrides_max_level():
    result = mm.mimc(two_series, rmse=0.005, index_set=[[0], [1], [2], [3]], max_level=2)
    assert result.levels[-1].index == (3,)


def test_a_huge_length_on_a_grid_is_a_constant():
    """The flow through a column is then exp(Z), whose mean is exp(1/2)."""
    field, heads = mm.Matern(length=1e12, variance=1), {"xmin": 1, "xmax": 0}
    model = mm.GridDiffusion(
        [[0], [1]], field, dirichlet=heads, quantities={"q": mm.Flux("xmax")}, sampler="kl"
    )
    assert mm.mlmc(model, rmse=0.02)["q"].mean == pytest.approx(math.exp(0.5), abs=0.08)
