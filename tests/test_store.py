import contextlib
import csv
import io
import json
import random
import resource
import signal
import sqlite3
import struct
import subprocess
import sys
import time
import zlib
from functools import partial

import numpy as np
import pytest
from conftest import ROOT

import matern_mlmc as mm


def series(level, draws):
    z = draws.normal(2)
    return 2 + z[:, 0] + 4.0**-level * (1 + z[:, 1])


def taken(result):
    return sum(level.samples for level in result.levels + result.pilot_levels)


def flow(meshes, length=0.5, **changes):
    problem = {"dirichlet": {"xmin": 1, "xmax": 0}, "quantities": {"q": mm.Flux("xmax")}} | changes
    return mm.Diffusion(meshes, mm.Matern(smoothness=1, length=length), **problem)


def test_a_second_run_computes_nothing_and_a_tighter_one_reuses_all(tmp_path, square, monkeypatch):
    store = tmp_path / "a store.db"
    first = mm.mlmc(flow(square), rmse=0.02, store=store)
    model = flow(square, dirichlet={"xmax": 0.0, "xmin": 1.0})
    with monkeypatch.context() as patch:
        patch.setattr(model, "evaluate", None)
        again = mm.mlmc(model, rmse=0.02, store=store)
    assert (again.quantities, again.levels) == (first.quantities, first.levels)
    tighter = mm.mlmc(model, rmse=0.008, store=store)
    assert (first.reused_samples, tighter.reused_samples) == (0, taken(first))
    assert tighter.quantities == mm.mlmc(model, rmse=0.008).quantities


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"length": 0.6}, "field.length is 0.5 there and 0.6 here"),
        ({"source": "x"}, 'source is 0.0 there and "x" here'),
        ({"quantities": {"q": mm.Flux("xmin")}}, "quantity.q.boundary"),
        ({"padding": 2}, "the mesh of level 0 or its sampler differs"),
        ({"coarsest_size": 0.2}, r"the mesh of level 0 .* \(\d+ cells there and \d+ here"),
    ],
)
def test_another_problem_is_refused_and_the_store_untouched(tmp_path, square, changes, message):
    store, changes = tmp_path / "s", dict(changes)
    mm.mlmc(flow(square), rmse=0.1, store=store)
    before = store.read_bytes()
    meshes = mm.MeshHierarchy.from_box(
        [0, 0], [1, 1], coarsest_size=changes.pop("coarsest_size", None)
    )
    with pytest.raises(mm.InputError, match=message):
        mm.mlmc(flow(meshes, **changes), rmse=0.1, store=store)
    assert store.read_bytes() == before


def test_changed_code_is_recognised_by_its_values(tmp_path, square):
    mm.mlmc(series, rmse=0.1, store=tmp_path / "s")
    assert mm.mlmc(lambda *a: series(*a), rmse=0.1, store=tmp_path / "s").reused_samples
    with pytest.raises(mm.InputError, match="other values on level 1"):
        mm.mlmc(lambda n, draws: series(n, draws) + 0.01 * n, rmse=0.1, store=tmp_path / "s")
    mm.mlmc(flow(square, source=lambda x: x[0]), rmse=0.1, store=tmp_path / "t")
    with pytest.raises(mm.InputError, match="other values"):
        mm.mlmc(flow(square, source=lambda x: x[1]), rmse=0.1, store=tmp_path / "t")


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "notes").write_text("my notes, which are long enough to have a header" * 5)
    with sqlite3.connect(tmp_path / "other") as connection:
        connection.execute("CREATE TABLE wells (name)")
    mm.mlmc(series, rmse=1, store=tmp_path / "newer")
    with sqlite3.connect(tmp_path / "newer") as connection:
        connection.execute("PRAGMA user_version = 99")
    for name, message in [
        ("notes", "not a database"),
        ("other", "not a store"),
        ("newer", "newer"),
    ]:
        before = (tmp_path / name).read_bytes()
        with pytest.raises(mm.InputError, match=f"left as it is: .*{message}"):
            mm.mlmc(series, rmse=1, store=tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    with pytest.raises(mm.InputError, match="folder that exists"):
        mm.mlmc(series, rmse=1, store=tmp_path / "absent" / "s")


def test_a_second_run_at_once_is_refused_but_reading_is_not(tmp_path):
    def meddle(progress):
        with pytest.raises(mm.InputError, match="another run is using"):
            mm.mlmc(series, rmse=1, store=tmp_path / "s")
        mm.Samples(tmp_path / "s").arrays()

    assert mm.mlmc(series, rmse=0.5, store=tmp_path / "s", progress=meddle).converged


def test_a_damaged_block_is_computed_again(tmp_path):
    first = mm.mlmc(series, rmse=0.05, store=tmp_path / "s")
    with sqlite3.connect(tmp_path / "s") as connection:
        connection.execute("UPDATE blocks SET data = zeroblob(length(data)) WHERE number = 2")
    with pytest.raises(mm.InputError, match="damaged"):
        mm.Samples(tmp_path / "s").arrays()
    assert mm.mlmc(series, rmse=0.05, store=tmp_path / "s").quantities == first.quantities
    assert mm.Samples(tmp_path / "s").arrays()


def test_a_full_disk_stops_the_run_and_keeps_the_store(tmp_path):
    mm.mlmc(series, rmse=0.1, store=tmp_path / "s")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
    try:
        with pytest.raises(mm.SetupError, match="cannot write the store"):
            mm.mlmc(series, rmse=0.003, store=tmp_path / "s")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    resumed = mm.mlmc(series, rmse=0.003, store=tmp_path / "s")
    assert resumed.reused_samples
    assert resumed.quantities == mm.mlmc(series, rmse=0.003).quantities


def test_samples_as_arrays_and_csv(tmp_path, command):
    names = ["=cmd()", "a;@b"]
    model = mm.FunctionModel(lambda *a: series(*a)[:, None] * [1, -1], quantity_names=names)
    result = mm.mlmc(model, rmse=0.1, store=tmp_path / "s", seed=7)
    arrays = mm.Samples(tmp_path / "s").arrays()
    assert sum(map(len, arrays.values())) == taken(result)
    (level,) = result.levels[-1].index
    assert -np.diff(arrays[level, level - 1][..., 0]).mean() == pytest.approx(
        result.levels[-1].means["=cmd()"]
    )

    assert command("export", "s", "s.csv").returncode == 0
    assert command("export", "s", "s.csv").returncode == 2
    header, *rows = csv.reader(io.StringIO((tmp_path / "s.csv").read_text()))
    assert header == ["stream", "seed", "term", "block", "sample", "level", "'=cmd()", "a;'@b"]
    coupled = np.array([row[6:] for row in rows if row[2] == "L1-L0"], float)
    assert np.array_equal(coupled, arrays[1, 0].reshape(-1, 2))


def test_a_store_of_format_1_opens(tmp_path):
    """Written here as format 1 was defined. Never adapt this to a later one."""
    data = struct.pack("<4d", 1.5, 1.25, 2.5, 2.75)
    with sqlite3.connect(tmp_path / "s") as connection:
        connection.executescript(
            """
            PRAGMA application_id = 1296846147; PRAGMA user_version = 1;
            CREATE TABLE facts (name TEXT PRIMARY KEY, json TEXT NOT NULL);
            CREATE TABLE meshes (idx TEXT PRIMARY KEY, cells INTEGER, fingerprint TEXT);
            CREATE TABLE blocks (stream TEXT, seed TEXT, indices TEXT, number INTEGER,
                samples INTEGER, seconds REAL, crc INTEGER, data BLOB,
                PRIMARY KEY (stream, seed, indices, number));
            INSERT INTO facts VALUES ('description', '{}'), ('sampling_version', '1'),
                ('quantity_names', '["q"]'), ('warnings', '[]');
            INSERT INTO meshes VALUES ('[3]', NULL, NULL), ('[2]', NULL, NULL);
            """
        )
        row = "random", "0", "[[3], [2]]", 0, 2, 0.1, zlib.crc32(data), data
        connection.execute("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
    assert mm.Samples(tmp_path / "s").arrays()[3, 2].tolist() == [[[1.5], [1.25]], [[2.5], [2.75]]]


SLOW_RUN = """
import signal, sys, matern_mlmc as mm
from matern_mlmc.runtime import store

signal.signal(signal.SIGINT, signal.default_int_handler)  # which a background job lacks
store._AT_RISK, store._DISK_SHARE = 0, float("inf")  # so that most moments fall within a commit

def function(level, draws):
    z = draws.normal(2)
    return 2 + z[:, 0] + 4.0**-level * (1 + z[:, 1])

def wait_for_leave(progress):
    print(flush=True)
    sys.stdin.readline()

options = {"store": "s", "workers": int(sys.argv[1]), "progress": wait_for_leave}
result = mm.mlmc(function, rmse=0.001, **options)
print(result["q"].mean, result["q"].rmse, result.reused_samples)
"""


def test_runs_killed_at_random_moments_end_at_the_uninterrupted_result(tmp_path):
    """All the killed runs together may begin fewer blocks than there are, on any machine."""
    rng, begun = random.Random(0), []
    expected = mm.mlmc(series, rmse=0.001, progress=begun.append)["q"]
    kills = [signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGTERM] * 2
    (tmp_path / "run.py").write_text(SLOW_RUN)
    for how in [*kills, None]:
        arguments = [sys.executable, "run.py", rng.choice("112")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(arguments, cwd=tmp_path, bufsize=0, **pipes) as process:
            if not how:
                output = process.communicate(timeout=300)[0]
                break
            blocks = rng.randint(6, len(begun) // len(kills) - 1)
            process.stdin.write(b"\n" * blocks)
            for _ in range(blocks - 1):
                assert process.stdout.readline() == b"\n"
            time.sleep(rng.uniform(0, 0.002))
            while process.poll() is None:  # Python ignores a Ctrl-C that lands in a finaliser
                process.send_signal(how)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(timeout=10)
        assert process.returncode
    mean, rmse, reused = map(float, output.split())
    assert (mean, rmse) == (expected.mean, expected.rmse)
    assert reused > 0


def test_the_command_resumes_after_kill_9_with_a_cold_cache(tmp_path, command, empty_cache):
    arguments = ["run", str(ROOT / "demos" / "aquifer.toml"), "--json", "--store", "s"]

    def storing():
        with contextlib.suppress(mm.InputError):  # until the store has been made
            yield from mm.Samples(tmp_path / "s").streams

    compiling, coupling = (
        partial(tmp_path.glob, x) for x in ("cache/forms/*/*.c", "cache/coupling*")
    )
    for begun in [compiling, coupling, storing]:
        line = [sys.executable, "-m", "matern_mlmc", *arguments]
        with subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and not any(begun()):
                time.sleep(0.005)
            process.kill()
    done = command(*arguments)
    assert done.json["reused_samples"] > 0
    assert json.dumps(done.json["quantities"]) == json.dumps(
        command(*arguments[:3]).json["quantities"]
    )
