"""Saved results, and reports of them."""

import html
import json
import math
import os
import re
import shutil
import subprocess
from dataclasses import replace

import matplotlib.image
import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import matern_mlmc as mm
from matern_mlmc.app.cli import main
from matern_mlmc.results.result import result_from_json
from matern_mlmc.support.text import readable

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
    pictures = {"site.png", "maps.png", "levels.png", "indices.png"}
    assert {x.name for x in tmp_path.glob("r-report/*.png")} == pictures
    assert {x.name for x in tmp_path.glob("s-report/*.png")} == pictures | {"distributions.png"}
    assert all(matplotlib.image.imread(x).std() > 0.05 for x in tmp_path.glob("s-report/*.png"))
    maps = meshio.vtu.read("r-report/maps.vtu")
    assert maps.point_data["mean"] == pytest.approx(1 - maps.points[:, 0] / 2, abs=0.06)
    assert "Z" in meshio.vtu.read("field.vtu").point_data


SITE = """
[report]
title = "Well <b>W1</b> & the farm"
units = { length = "m", time = "d", flow = "m³/d" }
[domain]
box = [[0, 0], [1000, 500]]
[field]
length = 1000
variance = 0
[parameters]
stage = { kind = "normal", mean = 50, std = 8 }
[equation]
dirichlet = { xmin = "stage", xmax = "stage" }
[quantities]
farm = { kind = "point", at = [600, 250] }
[statistics]
flood = { kind = "probability", of = "farm", above = 58 }
[estimator]
rmse = 0.1
control_variate = false
maps = 0.1
"""


@pytest.fixture(scope="module")
def site_report(tmp_path_factory):
    (path := tmp_path_factory.mktemp("site") / "site.toml").write_text(SITE, encoding="utf-8")
    result = mm.Problem.load(path).run()
    return result, mm.write_report(result, path.parent / "report")[-1]


def test_a_range_stands_apart_from_the_error_of_the_mean(site_report):
    result, index = site_report
    assert result.ranges["farm"] == pytest.approx((50 - 1.645 * 8, 50 + 1.645 * 8), abs=0.7)
    assert re.search(r"\nfarm \(m\) +(49|50)\.\d+ +± 0\.\d+ +3[67]\.\d to 6[23]\.\d ", str(result))
    page = index.read_text(encoding="utf-8")
    assert re.search(
        r"the head at \(600, 250\)\. Its mean is [\d.]+ ± 0\.\d+ m\. .* from 3\S+ to 6\S+ m\.", page
    )
    assert re.search(r"The chance that farm is above 58 m is 1[4-7]\.\d+% ± ", page)
    assert "<td>stage</td><td>normal, with mean 50, std 8</td>" in page
    assert page.index("Answers") < page.index("Inputs") < page.index("<th>cells</th>")
    assert not re.search(r'(src|href)="(?!data:)|<b>', page)


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_page_shows_alone_in_a_browser(site_report, tmp_path):
    """A page around the report, which has been moved from its folder, looks at what was drawn."""
    shutil.copy(site_report[1], tmp_path / "report.html")
    (tmp_path / "frame.html").write_text(
        """<iframe src="report.html" width="800" onload="const d = this.contentDocument;
        document.title = JSON.stringify([d.querySelector('h1').innerText,
        [...d.images].map(x => x.naturalWidth > 500), d.documentElement.scrollWidth <= 800])">"""
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (os.geteuid() == 0)
    line = [
        "chromium",
        *(f"--{x}" for x in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    done = subprocess.run(
        [*line, (tmp_path / "frame.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    seen = json.loads(html.unescape(re.search("<title>(.*)</title>", done.stdout)[1]))
    assert seen == ["Well <b>W1</b> & the farm", [True] * 3, True]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.01432, "0.014"),
        (63.2, "63"),
        (1234.5, "1200"),
        (-1234567, "-1,200,000"),
        (9.96, "10"),
        (1.42e-9, "1.4e-9"),
    ],
)
def test_numbers_are_written_as_people_write_them(value, text):
    assert readable(value) == text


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


def test_a_named_map_of_an_earlier_run_is_set_aside(result, tmp_path):
    corners, heads = np.array([[0.0, 0], [1, 0], [0, 1]]), np.array([1.0, 2, 3])
    maps = mm.Maps(corners, np.array([[0, 1, 2]]), heads, heads, heads, 0)
    (tmp_path / "maps-of-my-own.vtu").write_text("the user's")
    for named in ({"Dry year": maps}, {}):
        mm.write_report(replace(result, maps=None, other_maps=named, distributions={}), tmp_path)
    assert {x.name for x in tmp_path.glob("*maps*")} == {
        "earlier-maps-dry_year.png",
        "earlier-maps-dry_year.vtu",
        "maps-of-my-own.vtu",
    }
