import math
import re

import pytest
from conftest import ROOT

import matern_mlmc as mm
from matern_mlmc.app.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_snippets_run(page, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec("\n".join(blocks(page, "python")), {"__name__": "snippet"})
    printed = capsys.readouterr().out
    assert printed
    assert "NOT reached" not in printed


def test_the_first_run_as_the_manual_has_it(tmp_path, monkeypatch):
    page = ROOT / "docs" / "first-run.md"
    monkeypatch.chdir(tmp_path)
    for name, language in [("island.geo", "c"), ("island.toml", "toml")]:
        (tmp_path / name).write_text(*blocks(page, language))
    for line in blocks(page, "sh")[0].splitlines():
        assert main(line.split()[1:]) == 0
    result = mm.Result.load("island.json")
    # With no variance it is 2π T Δu / arcosh((R² + r² − e²) / 2Rr), and that is near the median.
    plain = 4 * math.pi * math.exp(4.6) / math.acosh((500**2 + 10**2 - 100**2) / 1e4)
    assert result.distributions["yields"](plain) == pytest.approx(0.5, abs=0.1)
    assert result["shortfall"].mean == pytest.approx(result.distributions["yields"](200), abs=0.005)
    assert (tmp_path / "island-report" / "maps.png").exists()


def test_the_reference_has_every_public_name():
    rows = (ROOT / "docs" / "python.md").read_text().split("|---|\n")[1].splitlines()
    assert {x for row in rows for x in re.findall(r"`(\w+)`", row.split("|")[1])} == {*mm.__all__}


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
