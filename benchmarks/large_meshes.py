"""Set-up time and peak memory on meshes as large as the white-noise paper's, with a cold cache.

    python benchmarks/large_meshes.py [--dimension 3] [--scale 0.1] [--graded]

The padding is the paper's, uniform and 0.5 wide, unless --graded asks for the default one.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import matern_mlmc as mm
from matern_mlmc.assembly.space import Space
from matern_mlmc.fields.spde.noise import Noise
from matern_mlmc.geometry import gmsh_process
from matern_mlmc.sampling.built_model import engine_of

sys.path.append(str(Path(__file__).parent.parent / "demos"))
import white_noise

# The level, and the size of level 0, that give 2.1 million triangles or 1.5 million tetrahedra.
SIZES = {
    (2, False): (7, 0.266),
    (3, False): (3, 0.226),
    (2, True): (8, 0.338),
    (3, True): (4, 0.27),
}


def timed(call):
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def main(dimension, scale, graded):
    level, size = SIZES[dimension, graded]
    padding = {} if graded else {"padding": 0.5, "graded_padding": False}
    model = white_noise.model(dimension, size / scale ** (1 / dimension), **padding)
    model.evaluate([(1,), (0,)], mm.RandomDraws(8))  # compiles
    coarse = engine_of(model).field.samplers[0].padded[level - 1]

    gmsh_seconds, run = [], gmsh_process.run_job

    def run_timed(job, **arguments):
        answer, seconds = timed(lambda: run(job, **arguments))
        gmsh_seconds.append(seconds)
        return answer

    gmsh_process.run_job = run_timed
    fine = engine_of(model).field.samplers[0].padded[level]
    _, coupling = timed(lambda: Noise([Space(fine), Space(coarse)]).inputs)
    indices = [(level,), (level - 1,)]
    _, setup = timed(lambda: model.hints.prepare(indices))
    values, sampling = timed(lambda: model.evaluate(indices, mm.RandomDraws(16)))
    own, child = (
        resource.getrusage(who).ru_maxrss * 1024 / 1e9
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    print(f"cells: {len(fine.cells):,} and {len(coarse.cells):,}, padding included")
    print(f"Gmsh, the finer mesh: {sum(gmsh_seconds):.1f} s")
    print(f"coupling: {coupling:.1f} s, {coupling / sum(gmsh_seconds):.2f} times Gmsh's")
    print(f"other set-up: {setup:.1f} s; a coupled sample: {sampling / 16:.2f} s")
    print(f"means of 16 samples: {values.mean(axis=0).ravel()}")
    print(f"peak memory: {own:.2f} GB, and {child:.2f} GB in Gmsh's process before that")
    print(f"forecast, with all coarser levels too: {model.hints.memory(indices) / 1e9:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dimension", type=int, choices=[2, 3], default=2)
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of cells")
    parser.add_argument("--graded", action="store_true")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["MATERN_MLMC_CACHE"] = folder
        main(**vars(parser.parse_args()))
