"""The time of a coupled pair of fields of fractional power, over that of a whole one.

Both are on the same meshes, with the white-noise paper's correlation length.

    python benchmarks/fractional.py [--dimension 3] [--levels N]
"""

import argparse

from coupled_sample import seconds

import matern_mlmc as mm
from matern_mlmc.fields.resolution import Resolutions
from matern_mlmc.fields.spde.sampler import SpdeSampler
from matern_mlmc.support.text import table


def main(dimension, levels):
    resolutions = Resolutions(mm.MeshHierarchy.from_box([0] * dimension, [1] * dimension))
    smoothnesses = {2: [1, 0.5, 1.5], 3: [0.5, 0.25, 1.5]}[dimension]  # the whole power first
    samplers = [SpdeSampler(resolutions, mm.Matern(smoothness=x, length=0.2)) for x in smoothnesses]
    for sampler in samplers:
        sampler.padded = samplers[0].padded

    def draw(sampler, level, samples):
        return lambda: sum(
            n for n, _ in sampler.prepare([level, level - 1]).sample(mm.RandomDraws(samples))
        )

    rows = []
    for level in range(1, (levels or {2: 6, 3: 3}[dimension]) + 1):
        cells = len(samplers[0].padded[level].cells)
        samples = 8 * max(1, 40_000 // cells)
        turns = [[seconds(draw(each, level, samples), 0.2) for each in samplers] for _ in range(2)]
        whole, *others = map(min, zip(*turns, strict=True))
        ratios = [f"{each / whole:.1f}" for each in others]
        rows.append([str(level), f"{cells:,}", f"{whole / samples * 1e6:,.1f}", *ratios])
    names = [f"ν = {x}, ratio" for x in smoothnesses[1:]]
    print(table(["level", "cells", f"ν = {smoothnesses[0]}, µs", *names], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dimension", type=int, choices=[2, 3], default=2)
    parser.add_argument("--levels", type=int)
    main(**vars(parser.parse_args()))
