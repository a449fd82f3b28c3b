"""What each safeguard is worth: the study of `error_bars.py`, with each one switched off in turn.

    python benchmarks/safeguards.py [--seeds 48] [--safeguards borrow_variance ...] [--methods ...]

A run is repeated without a safeguard only if the safeguard changed a value in it. By default each
safeguard is tried with `mlmc` and `mlqmc`, or with the method that it belongs to. The columns give
the realised RMSE over the requested one and the coverage of the 95% interval, with the safeguard
and without it, over all cases and in the case that suffers most. z is that case's rise in the
square error, in standard errors of the paired runs. The last columns are the work without the
safeguard over that with it, on average and in the worst case, which they name. A run is given up at
10 times the work, and then counts with the error that it had with the safeguard.
"""

import argparse
import contextlib
import inspect
import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import error_bars
import numpy as np

from matern_mlmc.estimators.core import safeguards
from matern_mlmc.estimators.multilevel import savings
from matern_mlmc.runtime.jobs import Worker
from matern_mlmc.support.text import table

HOMES = {
    name: module
    for module in (safeguards, savings)
    for name, member in vars(module).items()
    if inspect.isfunction(member) and member.__module__ == module.__name__ and name[0] != "_"
}
OWN = {
    "mimc": [
        "follow_the_spread",
        "slower_off_the_axes",
        "doubt_a_small_mean",
        "doubt_cancelling_directions",
        "sample_before_growing",
        "grow_with_a_margin",
    ],
    "unbiased": ["allow_for_undrawn_indices", "bound_expected_work"],
}
MOST_WORK = 10


class TooMuchWork(Exception):
    pass


def without(name):
    """Switch a safeguard off within a `with` block."""
    return mock.patch.object(HOMES[name], name, lambda plain, *_: plain)


@contextlib.contextmanager
def watching(names):
    """Yield the set of those safeguards that change a value within a `with` block."""
    acted = set()

    def watched(name, safeguard):
        def call(plain, *arguments):
            value = safeguard(plain, *arguments)
            if name not in acted and not _are_equal(value, plain):
                acted.add(name)
            return value

        return call

    with contextlib.ExitStack() as stack:
        for name in names:
            replacement = watched(name, getattr(HOMES[name], name))
            stack.enter_context(mock.patch.object(HOMES[name], name, replacement))
        yield acted


def _are_equal(a, b):
    if hasattr(a, "sums"):
        return np.array_equal(a.sums, b.sums)
    return a == b if isinstance(a, dict) else np.array_equal(a, b)


def compare(case, method, seeds, names):
    """Return each seed's run with all safeguards, under None, and without each of those named."""
    run, compute, blocks, budget = error_bars.runs_of(case, method), Worker.run, {}, [math.inf]

    def remembered(worker, block, *arguments, **keywords):
        budget[0] -= block.samples * worker.model.work(block.term.indices)
        if budget[0] < 0:
            raise TooMuchWork
        if block not in blocks:
            blocks[block] = compute(worker, block, *arguments, **keywords)
        return blocks[block]

    def again(seed, name, guarded):
        budget[0] = MOST_WORK * guarded.work
        try:
            with without(name):
                return run(seed)
        except TooMuchWork:
            return guarded._replace(work=MOST_WORK * guarded.work)

    runs = {name: [] for name in [None, *names]}
    with mock.patch.object(Worker, "run", remembered):
        for seed in range(seeds):
            blocks.clear()
            budget[0] = math.inf
            with watching(names) as acted:
                runs[None].append(guarded := run(seed))
            for name in names:
                runs[name].append(again(seed, name, guarded) if name in acted else guarded)
    return {name: np.array(each, float) for name, each in runs.items()}


def row(name, method, by_case):
    def both(cases):
        pairs = (np.concatenate([by_case[case][x] for case in cases]) for x in (None, name))
        return " → ".join("{:.2f} {:.0%}".format(*error_bars.figures(x)[:2]) for x in pairs)

    def z(case):
        rise = by_case[case][name][:, 0] ** 2 - by_case[case][None][:, 0] ** 2
        return rise.mean() / (rise.std() / np.sqrt(len(rise)) or np.inf)

    worst = max(by_case, key=z)
    guarded, plain = (np.concatenate([each[x] for each in by_case.values()]) for x in (None, name))
    works = [each[name][:, 3].sum() / each[None][:, 3].sum() for each in by_case.values()]
    return [
        name,
        method,
        f"{(guarded != plain).any(axis=1).mean():.0%}",
        both(by_case),
        worst,
        both([worst]),
        f"{z(worst):.1f}",
        f"{np.exp(np.mean(np.log(works))):.2f}",
        f"{max(works):.2f}",
        [*by_case][np.argmax(works)],
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--safeguards", nargs="+", default=[*HOMES], choices=HOMES)
    parser.add_argument("--methods", nargs="+", choices=error_bars.METHODS)
    parser.add_argument("--cases", nargs="+", default=[*error_bars.CASES], choices=error_bars.CASES)
    parser.add_argument("--seeds", type=int, default=48)
    given = parser.parse_args()
    shared = [name for name in HOMES if not any(name in own for own in OWN.values())]
    usual = {"mlmc": shared, "mlqmc": shared, **OWN}
    tried = {
        method: [x for x in given.safeguards if given.methods or x in usual[method]]
        for method in given.methods or usual
    }
    header = ["without", "method", "runs changed", "all cases", "worst case", "in it", "z"]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(None, multiprocessing.get_context("spawn")) as pool:
        jobs = {
            method: {
                case: pool.submit(compare, case, method, given.seeds, names)
                for case in given.cases
                if (case, method) not in error_bars.COSTLY
            }
            for method, names in tried.items()
            if names
        }
        for method, by_case in jobs.items():
            found = {case: job.result() for case, job in by_case.items()}
            rows = (row(name, method, found) for name in tried[method])
            print(table([*header, "work", "at most", "in"], rows), end="\n\n", flush=True)
