import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import matern_mlmc as mm
from matern_mlmc.app.cli import main
from matern_mlmc.assembly.forms import compile_form
from matern_mlmc.support import cache, eviction
from matern_mlmc.support.locks import locked

FLOW = {"dirichlet": {"xmin": 1, "xmax": 0}, "quantities": {"q": mm.Flux("xmax")}}


def values(meshes, field=None, **changes):
    model = mm.Diffusion(meshes, mm.Matern(**{"length": 0.5, **(field or {})}), **FLOW | changes)
    return model.evaluate([(1,), (0,)], mm.RandomDraws(3)), [*model.hints.warnings]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"source": "where(x < 0.5, 1, 0)"},
        {"dirichlet": {"xmin": 2, "xmax": 0}},
        {"neumann": {"ymin": 1}},
        {"wells": [mm.Well([0.5, 0.5], 1)]},
        {"quantities": {"q": mm.Flux("ymax"), "r": mm.SquaredL2()}},
        {"field": {"variance": 2}},
        {"field": {"mean": "x"}},
        {"degree": 2},
    ],
    ids=str,
)
def test_kept_levels_serve_their_own_problem_only(square, changes, request):
    values(square)
    first, again = values(square, **changes), values(square, **changes)
    request.getfixturevalue("monkeypatch")  # from here on nothing is kept
    fresh = values(square, **changes)
    for found in (first, again):
        np.testing.assert_array_equal(found[0], fresh[0])
        assert found[1] == fresh[1]


def test_a_function_is_not_mistaken_for_another(square):
    one, two = (values(square, source=lambda x, c=c: c + 0 * x[0])[0] for c in (1, 2))
    assert one == pytest.approx(values(square, source=1)[0])
    assert two == pytest.approx(values(square, source=2)[0])


def test_a_warm_run_needs_no_dolfinx_and_repeats_the_cold_one(tmp_path):
    script = (
        "import sys, matern_mlmc as mm\n"
        "meshes = mm.MeshHierarchy.from_box([0, 0], [1, 1])\n"
        "field = mm.Matern(smoothness=1, length=0.77)\n"
        "model = mm.Diffusion(meshes, field, dirichlet=0, source=1, quantities={'q': mm.Mean()})\n"
        "print(mm.mlqmc(model, relative_rmse=0.01)['q'].mean, 'dolfinx' in sys.modules)"
    )
    cold, warm = (
        subprocess.check_output([sys.executable, "-c", script], text=True).split() for _ in range(2)
    )
    assert (cold[1], warm[1]) == ("True", "False")
    assert cold[0] == warm[0]


def test_a_damaged_object_is_made_again(empty_cache, caplog):
    large = np.arange(1e5)
    cache.cached_object("test", "key", lambda: large)
    assert (cache.cached_object("test", "key", list) == large).all()
    (path,) = empty_cache.glob("object-*")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert cache.cached_object("test", "key", list) == []
    assert "made again" in caplog.text


def test_the_entries_used_longest_ago_make_room(empty_cache, capsys):
    size = 1 << 20
    (empty_cache / "forms").mkdir(parents=True)
    (empty_cache / "forms" / "libffcx_forms_1.so").write_bytes(bytes(size))
    (own := empty_cache / "survey-v2-final.npz").write_bytes(bytes(size))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MATERN_MLMC_CACHE_GB", str(2.5e-9 * size))
        cache.cached_arrays("mesh", cache.digest("key"), lambda: {"x": np.zeros(size, np.uint8)})
        for key in "abac":
            for path in empty_cache.rglob("*.*"):
                os.utime(path, (0, path.stat().st_mtime - 10))
            cache.cached_object("test", key, lambda: np.zeros(size, np.uint8))
        assert [len(cache.cached_object("test", key, list)) for key in "abc"] == [size, 0, size]
        assert not [*empty_cache.glob("mesh-*"), *empty_cache.glob("forms/lib*")]
        assert main(["cache"]) == 0
        assert re.search(r"test +3 +2\.1\n", capsys.readouterr().out)
        assert (main(["cache", "--clear"]), [*empty_cache.glob("*.npz")]) == (0, [own])
        patch.setenv("MATERN_MLMC_CACHE_GB", "4 GB")
        assert main(["cache"]) == 2


def test_a_form_waits_for_its_own_lock_alone_and_is_cleared_whole(empty_cache):
    domain = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
    x = ufl.SpatialCoordinate(domain)[0]
    compile_form(x * ufl.dx)
    (folder,) = empty_cache.glob("forms/*/")
    with ThreadPoolExecutor(1) as pool:
        with locked(folder.with_suffix(".lock")):
            other = pool.submit(compile_form, x**2 * ufl.dx).result(timeout=100)
            clearing = pool.submit(eviction.evict, empty_cache, -1)
            assert wait([clearing], timeout=0.3).not_done
            assert any(folder.glob("*.so"))
        clearing.result()
    assert dolfinx.fem.assemble_scalar(other) == pytest.approx(1 / 3)
    assert not any((empty_cache / "forms").iterdir())


def test_what_a_killed_writer_left_is_counted_and_then_replaced(empty_cache):
    key = cache.digest("key")
    (empty_cache / "parts").mkdir(parents=True)
    (left := empty_cache / "parts" / f"mesh-v{cache.FORMAT_VERSION}-{key}.1.part").write_text("abc")
    assert [(x.kind, x.size) for x in eviction.contents(empty_cache)] == [("mesh", 3)]
    cache.cached_arrays("mesh", key, lambda: {"x": np.zeros(1)})
    assert not left.exists()


def test_an_entry_that_goes_while_the_cache_is_listed_is_left_out(tmp_path):
    (tmp_path / f"mesh-v3-{cache.digest('kept')}.npz").write_bytes(b"abc")
    (tmp_path / f"mesh-v3-{cache.digest('gone')}.npz").symlink_to(tmp_path / "nothing")
    assert [(x.kind, x.size) for x in eviction.contents(tmp_path)] == [("mesh", 3)]
