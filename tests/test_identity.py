"""A store serves only the code that filled it, or code that proves to give the same samples."""

import functools
import sqlite3
import sys
import threading
import types

import numba
import numpy as np
import pytest

import matern_mlmc as mm
from matern_mlmc.support.signature import signature

FIELD = mm.Matern(smoothness=1, length=0.5)
FLOW = {"dirichlet": {"xmin": 1, "xmax": 0}, "quantities": {"q": mm.Flux("xmax")}}
EVENT = "(draws.normal(1)[:, 0] > {}) + 4.0**-level"
# Ways in which a model `f` may hold a threshold.
HOLDERS = {
    "constant": f"def f(level, draws): return {EVENT.format('{0}')}",
    "global": f"T = {{0}}\ndef f(level, draws): return {EVENT.format('T')}",
    "by name": f"T = {{0}}\nf = lambda level, draws: {EVENT.format('globals()[chr(84)]')}",
    "dispatch": "t = functools.singledispatch(lambda x: {0})\nt(1)\n"
    f"f = lambda level, draws: {EVENT.format('t(1)')}",
    "default": f"def f(level, draws, t={{0}}): return {EVENT.format('t')}",
    "closure": f"f = (lambda t: lambda level, draws: {EVENT.format('t')})({{0}})",
    "partial": f"f = functools.partial(lambda t, level, draws: {EVENT.format('t')}, {{0}})",
    "array": f"T = [np.array([{{0}}])]\nf = lambda level, draws: {EVENT.format('T[0]')}",
    "helper": "@functools.cache\ndef t(): return {0}\n"
    f"f = lambda level, draws: [{EVENT.format('t()')} for _ in 'a'][0]",
    "kernel": f"t = numba.njit(lambda: {{0}})\nf = lambda level, draws: {EVENT.format('t()')}",
    "module": "settings = types.ModuleType('settings'); settings.T = {0}\n"
    f"f = lambda level, draws: {EVENT.format('settings.T')}",
    "object": "class F:\n  lock = threading.Lock()\n  t = property(lambda self: self.own)\n"
    f"  def __call__(self, level, draws): return {EVENT.format('self.t')}\nf = F(); f.own = {{0}}",
}


def written(holder, threshold):
    namespace = {x.__name__: x for x in (functools, numba, threading, types)}
    exec(
        HOLDERS[holder].format(threshold), namespace := namespace | {"np": np, "__name__": "script"}
    )
    return namespace["f"]


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_signature_follows_a_threshold_wherever_it_is_held(holder):
    first, again, moved = (signature(written(holder, x)).digest for x in (3.0, 3.0, 3.01))
    assert first
    assert first == again != moved


def test_a_signature_ignores_docstrings_and_the_names_of_variables():
    def first(level, draws):
        z = draws.normal(1)
        return z + level

    def second(number, given):
        """The same."""
        normals = given.normal(1)
        return normals + number

    assert signature(first).digest == signature(second).digest


def test_a_threshold_that_moved_a_little_is_found(tmp_path):
    store = tmp_path / "s"
    mm.mlmc(written("global", 3.0), rmse=1e-4, store=store)
    before, (values,) = store.read_bytes(), mm.Samples(store).arrays()[0,][:2048].T[0]
    moved = written("global", 3.005)
    sample = mm.replay(moved, [0], block=0)
    assert np.array_equal(sample.ravel(), values[: len(sample)])
    with pytest.raises(mm.InputError, match="other values"):
        mm.mlmc(moved, rmse=1e-4, store=store)
    assert store.read_bytes() == before


class Counted:
    """It counts its samples in a module of Python's own, which no signature looks into."""

    def __init__(self, name):
        self.name = name

    def __call__(self, level, draws):
        sys.counted += draws.samples
        return draws.normal(1) + 4.0**-level


def test_other_code_computes_all_samples_again_once(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.setattr(sys, "counted", 0, raising=False)
        result = mm.mlmc(Counted(name), rmse=0.003, store=tmp_path / "s")
        return result, sys.counted

    (first, all_samples), (same, few) = run("a"), run("a")
    (other, again), (_, later) = run("b"), run("b")
    assert first.quantities == same.quantities == other.quantities
    assert same.reused_samples == other.reused_samples > 0
    assert again >= all_samples > 20 * few == 20 * later


def test_a_change_on_a_fine_level_alone_is_found(tmp_path):
    def model(step):
        return lambda level, draws: draws.normal(1) + 2.0**-level + step * (level > 3)

    mm.mlmc(model(0), rmse=0.02, store=tmp_path / "s")
    with pytest.raises(mm.InputError, match="other values on levels 4 and 3"):
        mm.mlmc(model(0.1), rmse=0.02, store=tmp_path / "s")


def test_a_threshold_in_a_file_is_found_by_the_samples_that_are_always_checked(tmp_path):
    def event(level, draws):
        return (draws.normal(1) > float(path.read_text())) + 4.0**-level

    (path := tmp_path / "threshold").write_text("2.0")
    mm.mlmc(event, rmse=0.001, store=tmp_path / "s")
    path.write_text("2.2")
    with pytest.raises(mm.InputError, match="other values"):
        mm.mlmc(event, rmse=0.001, store=tmp_path / "s")


def test_a_model_that_cannot_be_looked_into_is_never_known(tmp_path):
    def model(threshold):
        held = memoryview(np.array([threshold]))
        return lambda level, draws: (draws.normal(1) > held[0]) + 4.0**-level

    assert "memoryview" in signature(model(3.0)).obstacle
    mm.mlmc(model(3.0), rmse=1e-4, store=tmp_path / "s")
    assert mm.mlmc(model(3.0), rmse=1e-4, store=tmp_path / "s").reused_samples
    with pytest.raises(mm.InputError, match="other values"):
        mm.mlmc(model(3.005), rmse=1e-4, store=tmp_path / "s")


def test_blocks_after_a_gap_are_checked_with_their_own_points(tmp_path):
    first = mm.mlqmc(written("global", 1.0), rmse=2e-4, store=tmp_path / "s")
    with sqlite3.connect(tmp_path / "s") as connection:
        assert connection.execute("DELETE FROM blocks WHERE number = 3").rowcount
    again = mm.mlqmc(written("closure", 1.0), rmse=2e-4, store=tmp_path / "s")
    assert again.quantities == first.quantities


@pytest.mark.parametrize("order", [1, -1], ids=["plain first", "altered first"])
@pytest.mark.parametrize("how", ["subclass", "wrapper", "attribute"])
@pytest.mark.parametrize("kind", [mm.Diffusion, mm.GridDiffusion])
def test_a_model_that_alters_the_values_is_not_taken_for_its_base(
    tmp_path, square, kind, how, order
):
    domain = square if kind is mm.Diffusion else [[0, 0], [1, 1]]
    plain = kind(domain, FIELD, **FLOW)

    def doubled(*arguments):
        return 2 * plain.evaluate(*arguments[-2:])

    if how == "wrapper":
        shared = {name: getattr(plain, name) for name in ("directions", "hints", "work")}
        altered = types.SimpleNamespace(evaluate=doubled, **shared)
    elif how == "subclass":
        altered = type("Doubled", (kind,), {"evaluate": doubled})(domain, FIELD, **FLOW)
    else:
        altered = kind(domain, FIELD, **FLOW)
        altered.evaluate = doubled
    first, second = [plain, altered][::order]
    mm.mlmc(first, rmse=0.3, store=tmp_path / "s")
    assert mm.mlmc(first, rmse=0.3, store=tmp_path / "s").reused_samples
    with pytest.raises(mm.InputError, match="other values"):
        mm.mlmc(second, rmse=0.3, store=tmp_path / "s")


def test_a_callable_dataclass_is_known_by_its_code_too(tmp_path, square):
    def model(body):
        text = "import dataclasses\n@dataclasses.dataclass\nclass Source:\n  size: float\n"
        exec(f"{text}  def __call__(self, x): return {body}", namespace := {"__name__": __name__})
        return mm.Diffusion(square, FIELD, source=namespace["Source"](2.0), **FLOW)

    mm.mlmc(model("self.size * x[0]"), rmse=0.3, store=tmp_path / "s")
    with pytest.raises(mm.InputError, match="other values"):
        mm.mlmc(model("self.size * x[1]"), rmse=0.3, store=tmp_path / "s")


def test_a_partial_function_is_known_by_its_arguments_too():
    def scaled(level, draws, factor):
        return factor * draws.normal(1)

    wrapped = (
        functools.update_wrapper(functools.partial(scaled, factor=x), scaled) for x in (1, 2, 2)
    )
    one, two, same = (signature(each).digest for each in wrapped)
    assert one != two == same
