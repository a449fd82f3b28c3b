"""Runs the problem files in `public/` on published data, each from an empty cache of meshes.

    python benchmarks/public_sites.py DATA [site ...]

The folder DATA must hold these, as they are published:

| Folder | Files | Published in |
|---|---|---|
| boreholes | Dammam_aquifer_KUW_T.csv | GeoStat-Examples/GeoStat-DB; doi:10.3390/w10070828 |
| watershed | geometries.yml, fine_topo.asc | modflowpy/flopy, by the USGS |
| freyberg | The folders gis and mf6 | modflowpy/flopy, by the USGS |
| oude_korendijk | piezometer_h30.txt, piezometer_h90.txt | mbakker7/ttim |
| pleasant_lake | The shapefiles and GeoTIFFs | DOI-USGS/modflow-setup, by the USGS and the WGNHS |

Freyberg's model is also set beside MODFLOW 6's heads and budget, and the pumping test beside its
readings and Theis's formula. With --calibrate, Freyberg's model is calibrated to a synthetic truth.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.special import exp1

import matern_mlmc as mm
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.geometry.transfer import interpolation
from matern_mlmc.support.text import table

PROBLEMS = Path(__file__).parent / "public"


def write_features(path, geometries):
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": each}
        for name, each in geometries.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def watershed_as_geojson(folder):
    """The watershed is published as lists of numbers in YAML, which is no format of a GIS."""
    parts = re.split(r"^(\w+): \|\+\n", (folder / "geometries.yml").read_text(), flags=re.M)[1:]
    lines = {
        name: np.array(text.split(), float).reshape(-1, 2).tolist()
        for name, text in zip(parts[::2], parts[1::2], strict=True)
    }
    rim = lines.pop("boundary")
    polygon = {"type": "Polygon", "coordinates": [[*rim, rim[0]]]}
    write_features(folder / "basin.geojson", {"basin": polygon})
    streams = {name: {"type": "LineString", "coordinates": x} for name, x in lines.items()}
    write_features(folder / "streams.geojson", streams)


def freybergs_conductivity(folder):
    """The published grid k11.asc has four decimals, so the values come from MODFLOW's input."""
    text = (folder / "mf6" / "freyberg.npf").read_text().partition("FACTOR 1.")[2]
    values = np.array(text.split()[:800], float).reshape(40, 20)
    header = "ncols 20\nnrows 40\nxllcorner 0\nyllcorner 0\ncellsize 250\nNODATA_value 0"
    np.savetxt(folder / "k.asc", values, header=header, comments="")


def changed(folder, site, **replacements):
    """Load a problem file in which some lines, known by their key, are replaced."""
    text = (PROBLEMS / f"{site}.toml").read_text()
    for key, value in replacements.items():
        text = re.sub(rf"^{key} = .*", value, text, flags=re.M)
    (folder / "changed.toml").write_text(text)
    return mm.Problem.load(folder / "changed.toml")


def beside_modflow(folder):
    heads = np.fromfile(folder / "freyberg/mf6/freyberg.hds", "<f8", offset=52).reshape(40, 20)
    still = {"variance": "variance = 0", "relative_rmse": "relative_rmse = 1e-3\nmaps = 1e-3"}
    result = changed(folder, "freyberg", **still).run()
    rows, columns = np.nonzero(np.abs(heads) < 1e3)
    centres = np.column_stack([125 + 250 * columns, 9875 - 250 * rows])
    ours = interpolation(Mesh(result.maps.points, result.maps.cells), centres) @ result.maps.mean
    misses, flows = ours - heads[rows, columns], result.budgets[0].inflows
    worst = np.abs(misses).argmax()
    yield "recharge", "0.0695", f"{flows['source']:.4f}"
    yield "wells", "-0.02205", f"{sum(x for k, x in flows.items() if 'well' in k):.5f}"
    yield "river", "-0.04320", f"{flows['boundary river']:.5f}"
    yield "fixed heads", "-0.00425", f"{flows['boundary south']:.5f}"
    yield "mean head", f"{heads[rows, columns].mean():.3f}", f"{ours.mean():.3f}"
    yield "head in W1", f"{heads[8, 15]:.3f}", f"{result['bore'].mean:.3f}"
    yield (
        "heads' difference: RMS, median",
        "",
        f"{np.sqrt(np.mean(misses**2)):.3f}, {np.median(np.abs(misses)):.3f}",
    )
    yield "and the largest", "", f"{misses[worst]:.3f} at {centres[worst].tolist()}"


def beside_theis(folder):
    data = {r: np.loadtxt(folder / f"oude_korendijk/piezometer_h{r}.txt").T for r in (30, 90)}
    line = 'at_{0} = {{ kind = "point", at = [{0}, 0], time = {1} }}'
    lines = {f"at_{r}": line.format(r, times.tolist()) for r, (times, _) in data.items()}
    ours = np.array(
        [x.mean for x in changed(folder, "oude_korendijk", **lines).run().quantities.values()]
    )
    read, conductance = np.hstack([x[1] for x in data.values()]), 4 * 0.321266
    wells = [exp1(r**2 * 1.7787e-4 / (conductance * times)) for r, (times, _) in data.items()]
    theis = -0.547222 / (np.pi * conductance) * np.hstack(wells)
    yield (
        "RMS miss of the readings",
        *(f"{np.sqrt(np.mean((x - read) ** 2)):.5f}" for x in (theis, ours)),
    )
    yield "largest difference", "", f"{np.abs(ours - theis).max():.5f}"


def show(progress):
    if progress.result:
        found = (f"{k} {x.mean:.4g} ± {x.rmse:.2g}" for k, x in progress.result.quantities.items())
        counts = [x.samples for x in progress.result.levels]
        print(f"{progress.result.seconds:.0f} s", counts, *found, sep=", ", file=sys.stderr)


def calibrated_freyberg(folder):
    """One realisation is the truth. It gives twelve heads to 0.3 m, and the baseflow to 5%."""
    places = [[x, y] for x in (875, 2875, 4375) for y in (1125, 3125, 6125, 9125)]
    places[:3] = [[1875, 875], [1875, 2125], [375, 6125]]
    points = "".join(f'\nh{i} = {{ kind = "point", at = {x} }}' for i, x in enumerate(places))
    known = changed(folder, "freyberg", bore='bore = { kind = "well_head", well = "W1" }' + points)
    truth = known.model.evaluate([(3,)], mm.RandomDraws(1, seed=1))[0, 0]
    noise = np.random.default_rng(0).standard_normal(len(places) + 1)
    rows = np.column_stack([places, truth[3:] + 0.3 * noise[1:]])
    np.savetxt(folder / "heads.csv", rows, "%.2f", ",", header="x,y,head", comments="")
    gauged = truth[0] * (1 + 0.05 * noise[0])
    observations = f"""relative_rmse = {{ baseflow = 0.01, head = 0.01, bore = 0.05 }}
[observations]
heads = {{ file = "heads.csv", x = "x", y = "y", head = "head", error = 0.3 }}
gauge = {{ of = "baseflow", value = {gauged}, error = {0.05 * truth[0]} }}"""
    print(f"The truth: {truth[:3]}", flush=True)
    started, problem = time.time(), changed(folder, "freyberg", relative_rmse=observations)
    print(problem.run(workers=1, progress=show), f"{time.time() - started:.0f} s", sep="\n")


COMPARED = {"freyberg": ("MODFLOW 6", beside_modflow), "oude_korendijk": ("Theis", beside_theis)}


def run(folder, site):
    """Return the seconds of the whole command on one worker, and its result."""
    for entry in folder.glob("cache/*.npz"):
        entry.unlink()
    problem, output = shutil.copy(PROBLEMS / f"{site}.toml", folder), folder / "result.json"
    command = [sys.executable, "-m", "matern_mlmc", "run", problem, "--workers", "1"]
    settings, started = os.environ | {"MATERN_MLMC_CACHE": str(folder / "cache")}, time.time()
    subprocess.run([*command, "--output", output], env=settings, check=True, capture_output=True)
    return time.time() - started, mm.Result.load(output)


def main():
    sites = sorted(path.stem for path in PROBLEMS.glob("*.toml"))
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("sites", nargs="*", metavar="site", help=f"any of {', '.join(sites)}")
    parser.add_argument("--calibrate", action="store_true", help="only calibrate Freyberg's model")
    given, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(shutil.copytree(given.data, Path(name) / "data"))
        if (folder / "watershed").exists():
            watershed_as_geojson(folder / "watershed")
        if (folder / "freyberg").exists():
            freybergs_conductivity(folder / "freyberg")
        if given.calibrate:
            return calibrated_freyberg(folder)
        for site in given.sites or sites:
            if site in COMPARED:
                other, compare = COMPARED[site]
                print(table([site, other, "here"], map(list, compare(folder))), end="\n\n")
            (first, _), (seconds, result) = run(folder, site), run(folder, site)
            found = (f"{k} {x.mean:.5g} ± {x.rmse:.2g}" for k, x in result.quantities.items())
            cells = f"{result.levels[-1].cells:,}"
            rows.append([site, f"{seconds:.1f}", f"{first:.1f}", cells, ", ".join(found)])
    print(table(["site", "seconds", "with compiling", "cells", "estimates"], rows))


if __name__ == "__main__":
    main()
