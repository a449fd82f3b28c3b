"""Outside simulators and served models, with the real UM-Bridge package on the loopback address."""

import contextlib
import socket
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import umbridge

import matern_mlmc as mm
from matern_mlmc.bridge.connection import Connection

SIMULATOR = '''
import functools, sys, time
import numpy as np, umbridge
from aiohttp import web

class Rod(umbridge.Model):
    """The flow through a rod of cells, from their log-conductivities. It may also misbehave."""
    def get_input_sizes(self, config): return [4 * 2 ** config["level"], *config.get("more", [])]
    def get_output_sizes(self, config): return [2]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        z, fault = np.array(parameters[0]), config.get("fault") if config["level"] else None
        if fault == "slow": time.sleep(1)
        if fault == "fails": raise RuntimeError("diverged")
        last = parameters[-1][0]
        return {"short": [[1.0]], "flat": [1.0, 2.0], "nan": [[float("nan"), 1.0]]}.get(
            fault, [[float(np.exp(-z).mean()), last]])

web.run_app = functools.partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Rod("rod")], int(sys.argv[1]), max_workers=2, error_checks=False)
'''
PROBLEM = """
domain.box = [[0], [1]]
field = { smoothness = 1.5, length = 0.5 }
equation.dirichlet = { xmin = 1, xmax = 0 }
quantities = { flow = { kind = "flux", boundary = "xmax" }, head = { kind = "point", at = [0.5] } }
estimator = { rmse = 0.1, max_level = 5 }
"""
FIELD = mm.Matern(smoothness=1.5, length=0.5, variance=0.5)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def running(*arguments):
    """Yields the address of a server that takes its port as its last argument, and its process."""
    port, quiet = free_port(), dict.fromkeys(["stdout", "stderr"], subprocess.DEVNULL)
    with subprocess.Popen([sys.executable, *map(str, arguments), str(port)], **quiet) as server:
        try:
            while server.poll() is None:
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.05)
            yield f"http://127.0.0.1:{port}", server
        finally:
            server.kill()


@pytest.fixture(scope="module")
def url():
    with running("-c", SIMULATOR) as (address, _):
        yield address


def centres(level):
    return (np.arange(4 * 2**level) + 0.5) / (4 * 2**level)


def rod(url, **options):
    given = {"field": FIELD, "meshes": mm.MeshHierarchy.from_box([0], [1]), "points": centres}
    return mm.UMBridgeModel(url, "rod", **given | options)


def test_a_simulator_gets_coupled_fields_at_its_own_points(url):
    model = rod(url, quantity_names=["resistance", "noise"], config={"more": [1]})
    result = mm.mlmc(model, rmse={"resistance": 0.04})
    assert result["resistance"].mean == pytest.approx(np.exp(0.5 / 2), abs=0.12)
    first, second, third = (x.variances for x in result.levels[:3])
    assert third["resistance"] < second["resistance"] / 3 < first["resistance"] / 50
    assert (first["noise"], second["noise"]) == pytest.approx((1, 0), abs=0.3)
    assert mm.mlmc(model, rmse={"resistance": 0.04}, workers=2).quantities == result.quantities


def test_a_store_spares_the_server_most_of_its_work(url, tmp_path, monkeypatch):
    asked, evaluate = [], Connection._ask
    monkeypatch.setattr(Connection, "_ask", lambda *x: asked.append(x[1]) or evaluate(*x))
    first = mm.mlmc(rod(url), rmse={"q0": 0.06}, store=tmp_path / "a.db")
    count = asked.count("Evaluate")
    assert (
        mm.mlmc(rod(url), rmse={"q0": 0.06}, store=tmp_path / "a.db").quantities == first.quantities
    )
    assert 0 < asked.count("Evaluate") - count < count / 2


def test_a_server_that_ignores_the_level_is_noticed_unless_it_has_none(url):
    blind, single = (
        mm.mlmc(mm.UMBridgeModel(url, "rod", config={"level": 0}, level_key=key), rmse=0.15)
        for key in ("mesh", None)
    )
    assert "Does it read the level under the key 'mesh'?" in " ".join(blind.warnings)
    assert (single.converged, single.warnings, single["q0"].bias) == (True, (), 0)
    assert single["q0"].mean == pytest.approx(np.exp(0.5), abs=0.45)


def test_a_short_correlation_length_calls_for_finer_levels(url):
    short = mm.Matern(smoothness=1.5, length=0.01)
    own = mm.Diffusion(
        mm.MeshHierarchy.from_box([0], [1]), short, dirichlet=0, quantities={"u": mm.Mean()}
    )
    assert rod(url, field=short).hints.trusted_level == own.hints.trusted_level > 3


def test_without_a_field_levels_share_their_first_normals(url):
    values = mm.UMBridgeModel(url, "rod").evaluate([(1,), (0,)], mm.RandomDraws(3))
    normals = mm.RandomDraws(3).normal(8)
    assert values[..., 0] == pytest.approx(
        np.transpose([np.exp(-normals[:, :n]).mean(axis=1) for n in (8, 4)])
    )


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("fails", "answered Evaluate with status 500"),
        ("short", r"lists of numbers of the lengths \[2\]"),
        ("flat", r"lists of numbers of the lengths \[2\]"),
        ("nan", "a value is not finite"),
        ("slow", "no answer within the timeout of 0.5 s"),
    ],
)
def test_a_faulty_answer_stops_the_run_and_names_its_sample(url, fault, message):
    model = mm.UMBridgeModel(
        url, "rod", config={"fault": fault}, timeout=0.5 if fault == "slow" else 60
    )
    with pytest.raises(
        mm.SampleError, match=f"sample 0 of block 0 failed on levels 1 and 0.*{message}"
    ):
        mm.mlmc(model, rmse=0.1)


def test_a_wrong_set_up_is_refused(url):
    for make, message in [
        (lambda: mm.UMBridgeModel(url, "rob"), "Did you mean 'rod'"),
        (lambda: mm.UMBridgeModel(f"http://127.0.0.1:{free_port()}"), "cannot be reached"),
        (lambda: mm.UMBridgeModel(url, "rod", level_key="mesh"), "OutputSizes|InputSizes"),
        (lambda: rod(url, points=[[0.5]]), r"level 0 has 1 points, but .* \[4\]"),
        (lambda: rod(url, points=[0.1, 0.2, 0.3, 7]), r"\(7\) is outside the domain"),
        (lambda: rod(url, points=[centres(0)]), "need a row for each point"),
        (
            lambda: mm.serve(lambda level, draws: draws.normal(1), port=int(url.split(":")[2])),
            "Give another port",
        ),
        (lambda: rod(url, meshes=None), "go together"),
        (lambda: rod(url, quantity_names=["one"]), "the server has 2 outputs"),
    ]:
        with pytest.raises(mm.InputError, match=message):
            make()


def test_a_problem_is_served_to_the_protocols_own_client(tmp_path):
    (path := tmp_path / "rod.toml").write_text(PROBLEM)
    with running("-m", "matern_mlmc", "serve", path, "--port") as (url, server):
        listening = [
            x.laddr.ip for x in psutil.Process(server.pid).net_connections() if x.status == "LISTEN"
        ]
        assert "0.0.0.0" not in listening
        assert "127.0.0.1" in listening
        client, both = umbridge.HTTPModel(url, "forward"), {"levels": [3, 2]}
        (count,) = client.get_input_sizes(both)
        expected = mm.Problem.load(path).model.evaluate([(3,), (2,)], mm.RandomDraws(1))[0]
        assert np.array(client(mm.RandomDraws(1).normal(count).tolist(), both)) == pytest.approx(
            expected
        )
        assert client([[0] * client.get_input_sizes({})[0]], {})[0][1] == pytest.approx(0.5)
        assert client.get_input_sizes({"level": 1.0}) == client.get_input_sizes({"level": 1})
        for config, message in [({"level": 6}, "5 is the finest"), ({"levle": 1}, "config takes")]:
            with pytest.raises(Exception, match=f"InvalidInput.*{message}"):
                client([[0.0]], config)
        assert mm.UMBridgeModel(url).evaluate([(1,)], mm.RandomDraws(2)).shape == (2, 1, 2)
