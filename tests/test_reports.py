"""Saved results, and reports of them."""

import json
import math
from dataclasses import replace

import matplotlib.image
import meshio
import pytest
from hypothesis import given
from hypothesis import strategies as st

import matern_mlmc as mm
from matern_mlmc.app.cli import main
from matern_mlmc.results.result import result_from_json

NAME = r"<script>$\oops{$ & _x"
PROBLEM = """
[domain]
box = [[0, 0, 0], [2, 1, 1]]
discretisation = "finite-volume"
[field]
smoothness = 2.5
length = 2
separable = true
sampler = "kl"
[equation]
dirichlet = { xmin = 1, xmax = 0 }
[quantities]
outflow = { kind = "flux", boundary = "xmax" }
[statistics]
risk = { kind = "probability", of = "outflow", above = 1 }
[estimator]
method = "mimc"
relative_rmse = 0.05
maps = 0.1
"""


@pytest.fixture(scope="module")
def result():
    model = mm.FunctionModel(
        lambda level, draws: draws.normal(1) * (1 + 4.0**-level), quantity_names=[NAME]
    )
    return mm.mlmc(model, rmse=0.2, statistics={"law": mm.Distribution(NAME), "s": mm.Std(NAME)})


def test_a_saved_result_comes_back_whole(result, tmp_path):
    result.save(tmp_path / "r.json")
    assert mm.Result.load(tmp_path / "r.json") == result
    assert result["s"].tolerance == math.inf
    (tmp_path / "r.json").write_text(json.dumps(result.to_dict()), encoding="utf-16")
    assert str(mm.Result.load(tmp_path / "r.json")) == str(result)


def test_a_failed_save_leaves_the_old_file(result, tmp_path):
    (file := tmp_path / "r.json").write_text("old")
    with pytest.raises(TypeError):
        replace(result, solver=object()).save(file)
    assert ([*tmp_path.iterdir()], file.read_text()) == ([file], "old")


def test_names_stay_text_in_a_notebook_and_a_report(result, tmp_path):
    (tmp_path / "maps.vtu").write_text("of another run")
    *pictures, page = mm.write_report(result, tmp_path)
    assert [x.name for x in tmp_path.glob("*.vtu")] == ["earlier-maps.vtu"]
    assert [x.name for x in pictures] == ["distributions.png", "levels.png"]
    for text in (result._repr_html_(), page.read_text()):
        assert "<td>&lt;script&gt;" in text
        assert "<script>" not in text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-40], "not valid JSON"),
        (lambda text: "[1]", "no format_version"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "newer"),
        (lambda text: text.replace('"seed"', '"sed"'), "seed is missing"),
        (lambda text: text.replace('"samples": ', '"samples": 0.5, "x": '), "levels.samples has"),
    ],
)
def test_a_damaged_result_is_named(result, tmp_path, change, message):
    (tmp_path / "r.json").write_text(change(json.dumps(result.to_dict())))
    with pytest.raises(mm.InputError, match=f"r.json: .*{message}"):
        mm.Result.load(tmp_path / "r.json")


@given(st.data(), st.sampled_from([None, True, -1, 0.5, 10**400, "x", [], [[]], {}, {"a": 1}]))
def test_any_changed_value_is_refused_or_prints(result, data, junk):
    content = place = result.to_dict()
    while True:
        key = data.draw(st.sampled_from([*place] if isinstance(place, dict) else range(len(place))))
        if not (
            isinstance(place[key], dict | list) and place[key] and data.draw(st.integers(0, 5))
        ):
            break
        place = place[key]
    place[key] = junk
    try:
        loaded = result_from_json(json.dumps(content))
    except mm.InputError:
        return
    assert "seconds" in str(loaded)


def test_from_a_problem_file_to_pictures(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text(PROBLEM)
    assert main(["run", "p.toml", "--output", "r.json", "--store", "s.db", "--workers", "1"]) == 0
    assert "risk" in capsys.readouterr().out
    assert [main(x) for x in (["report", "r.json"], ["report", "s.db"], ["field", "p.toml"])] == [
        0
    ] * 3
    pictures = {"maps.png", "levels.png", "indices.png"}
    assert {x.name for x in tmp_path.glob("r-report/*.png")} == pictures
    assert {x.name for x in tmp_path.glob("s-report/*.png")} == pictures | {"distributions.png"}
    assert all(matplotlib.image.imread(x).std() > 0.05 for x in tmp_path.glob("s-report/*.png"))
    maps = meshio.vtu.read("r-report/maps.vtu")
    assert maps.point_data["mean"] == pytest.approx(1 - maps.points[:, 0] / 2, abs=0.06)
    assert "Z" in meshio.vtu.read("field.vtu").point_data


@pytest.mark.parametrize(
    ("output", "message"),
    [("no/r.json", "cannot write"), (".", "folder"), ("p.toml", "problem file")],
)
def test_a_bad_output_is_refused_before_anything_runs(
    tmp_path, monkeypatch, capsys, output, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text("never read")
    assert main(["run", "p.toml", "--output", output]) == 2
    assert message in capsys.readouterr().err
