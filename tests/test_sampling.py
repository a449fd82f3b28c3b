import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import matern_mlmc as mm
from matern_mlmc.runtime.blocks import Block, Term
from matern_mlmc.runtime.moments import Moments
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.sampling.schemes import Independent


def test_chunks_are_the_rows_of_one_call():
    chunks = list(mm.RandomDraws(21, seed=3).normal_chunks(5, 8))
    assert [len(chunk) for chunk in chunks] == [8, 8, 5]
    assert np.array_equal(np.vstack(chunks), mm.RandomDraws(21, seed=3).normal(5))


def test_no_two_blocks_share_a_stream():
    terms = [Term.value(0), Term.value(1), Term.difference(1), Term.difference(2)]
    blocks = [Block(term, number, 1) for term in terms for number in range(20)]
    firsts = {block.draws(seed).uniform(1).item() for block in blocks for seed in (0, 1, 2**70)}
    assert len(firsts) == 3 * len(blocks)


def test_samples_do_not_depend_on_how_they_are_requested():
    model = mm.FunctionModel(lambda level, draws: draws.normal(2))
    term, at_once, in_steps = Term.value(0), Runner(model, 5), Runner(model, 5)
    at_once.extend({term: 3000})
    for target in (10, 700, 3000):
        in_steps.extend({Term.difference(1): target, term: target})
    assert np.array_equal(at_once.tallies[term].total.mean, in_steps.tallies[term].total.mean)


def test_whole_blocks_overshoot_by_an_eighth_at_most():
    sizes = np.array(
        [Independent().block_size(number, 0, 1e9, known_cheap=False) for number in range(200)]
    )
    assert (sizes[30:] / np.cumsum(sizes)[29:-1]).max() < 0.15
    assert Independent().block_size(500, 0, 0.01, known_cheap=True) == 8


def test_a_function_sees_the_same_draws_on_each_level_even_if_it_changes_them():
    def function(level, draws):
        normals, uniforms = draws.normal(2**level), draws.uniform(1)
        normals *= 2
        return np.column_stack([normals[:, 0], uniforms, normals[:, -1]])

    for indices in ([(2,), (1,)], [(1,), (2,)]):
        values = mm.FunctionModel(function).evaluate(indices, mm.RandomDraws(10))
        assert np.array_equal(values[:, 0, :2], values[:, 1, :2])
        assert not np.array_equal(values[:, 0, 2], values[:, 1, 2])


@given(st.lists(st.integers(1, 40), min_size=2, max_size=6), st.sampled_from([1e-100, 1, 1e100]))
def test_merged_moments_equal_those_of_all_values(sizes, unit):
    values = 1e6 + np.random.default_rng(sizes).lognormal(size=(sum(sizes), 2))
    first, *rest = map(Moments.of, np.split(unit * values, np.cumsum(sizes)[:-1]))
    merged = sum(rest, first)
    assert merged.mean == pytest.approx(unit * values.mean(axis=0), rel=1e-14, abs=0)
    assert merged.variance == pytest.approx(unit**2 * values.var(axis=0, ddof=1), rel=1e-6, abs=0)
    assert merged.kurtosis == pytest.approx(stats.kurtosis(values, fisher=False), rel=1e-6)


def test_a_constant_has_no_variance_at_all():
    moments = Moments.of(np.full((7, 1), 0.1)) + Moments.of(np.full((13, 1), 0.1))
    assert (moments.mean, moments.variance) == (0.1, 0)
