"""How sampling scales to two workers, and what the store and the dispatcher cost.

    python benchmarks/workers.py [--problem aquifer]

The flow cell's minute is nearly all sampling. The aquifer's needs fine levels, whose set-up is not
shared out. The cache is warm.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import matern_mlmc as mm
from matern_mlmc.runtime.store import Store

ROOT = Path(__file__).resolve().parent.parent
FLOW_CELL = """
domain.box = [[0, 0], [1, 1]]
field = { smoothness = 1, length = 0.3, variance = 2 }
equation.dirichlet = { xmin = 1, xmax = 0 }
quantities.head = { kind = "point", at = [0.5, 0.5] }
estimator = { rmse = 7.8e-5, control_variate = false }
"""
AQUIFER = (ROOT / "demos" / "aquifer.toml").read_text().replace("../", f"{ROOT}/")
PROBLEMS = {"flow-cell": FLOW_CELL, "aquifer": AQUIFER.replace("0.005", "1.6e-4")}
COMMAND = [sys.executable, "-m", "matern_mlmc", "run", "--json"]
MPIEXEC = [Path(sys.executable).with_name("mpiexec"), "-n", "2"]


def at_once(*lines):
    """The wall time of some commands side by side, and the first one's result."""
    started = time.perf_counter()
    processes = [subprocess.Popen(line, stdout=subprocess.PIPE) for line in lines]
    results = [json.loads(process.communicate()[0]) for process in processes]
    return time.perf_counter() - started, results[0]


def store_cost(path):
    problem = mm.Problem.load(path)
    in_store = 0.0

    def timed(method):
        def wrapper(*arguments):
            nonlocal in_store
            started = time.perf_counter()
            answer = method(*arguments)
            in_store += time.perf_counter() - started
            return answer

        return wrapper

    for name in ("__init__", "get", "add", "close"):
        setattr(Store, name, timed(getattr(Store, name)))
    stored = problem.run(store=path.with_suffix(".db"))  # which also warms the cache
    size = path.with_suffix(".db").stat().st_size / 1e6
    print(f"The store: {in_store / stored.seconds:.2%} of {stored.seconds:.0f} s, {size:.0f} MB.\n")


def scaling(path):
    """Two separate runs at once show the most that the machine's second core can give."""
    alone = [*COMMAND, path, "--workers", "1"]
    runs = {
        "one worker": [alone],
        "two workers": [[*COMMAND, path, "--workers", "2"]],
        "two MPI ranks": [[*MPIEXEC, *COMMAND, path]],
        "two separate runs": [alone, alone],
        "one worker again": [alone],
    }
    first = None
    for name, lines in runs.items():
        wall, result = at_once(*lines)
        in_blocks = sum(x["seconds"] for x in result["levels"] + result["pilot_levels"])
        sampling = result["seconds"] - result["setup_seconds"]
        first = first or (sampling, wall)
        print(
            f"{name:18} {wall:5.1f} s, {in_blocks:5.1f} s in blocks; sampling is "
            f"{len(lines) * first[0] / sampling:.2f} times as fast, and the whole command "
            f"{len(lines) * first[1] / wall:.2f}; "
            f"mean {next(iter(result['quantities'].values()))['mean']:.12e}",
            flush=True,
        )


class Trivial:
    """Its blocks take no time, and never grow."""

    directions, hints = 1, mm.Hints(block_work=1)

    def work(self, indices):
        return 1

    def evaluate(self, indices, draws):
        return draws.normal(len(indices))[..., None]


def dispatcher(**options):
    blocks, started = 5000, time.process_time()
    mm.check(Trivial(), max_level=0, samples=8 * blocks, **options)
    cost = (time.process_time() - started) / blocks
    print(
        f"{cost * 1e6:.0f} µs of processor time a block: {0.1 / cost:.0f} workers at 0.1 s a block"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problem", choices=PROBLEMS, default="flow-cell")
    parser.add_argument("--dispatcher", action="store_true", help="only that, under mpiexec")
    parser.add_argument("--warm", action="store_true", help="skip the run with a store")
    arguments = parser.parse_args()
    if arguments.dispatcher:
        dispatcher()
    else:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "p.toml").write_text(PROBLEMS[arguments.problem])
            if not arguments.warm:
                store_cost(Path(folder, "p.toml"))
            scaling(Path(folder, "p.toml"))
        print("\nThe dispatcher under MPI: ", end="", flush=True)
        subprocess.check_call([*MPIEXEC, sys.executable, __file__, "--dispatcher"])
