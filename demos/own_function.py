"""A plain function as a model: the area under exp(W) for a Brownian motion W on [0, 1].

Level l takes 2^l steps of the trapezoidal rule. The exact mean is ∫ exp(t/2) dt = 2(√e − 1).
"""

import argparse
import math

import numpy as np

import matern_mlmc as mm

EXACT = 2 * (math.sqrt(math.e) - 1)


def area(level, draws):
    # The end point first, then ever finer midpoints. Each level makes the same calls for draws as
    # the level before, and one more, so the two follow the same path.
    path = np.column_stack([np.zeros(draws.samples), draws.normal(1)])
    for steps in 2 ** np.arange(level):
        middles = (path[:, :-1] + path[:, 1:]) / 2 + draws.normal(steps) / math.sqrt(4 * steps)
        path = np.insert(path, np.arange(1, steps + 1), middles, axis=1)
    return np.trapezoid(np.exp(path), dx=2.0**-level)


def main(full=False):
    result = mm.mlmc(area, rmse=2e-4 if full else 1e-3)
    print(f"{result}\nThe exact mean is {EXACT:.5f}.")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="a tighter tolerance")
    main(**vars(parser.parse_args()))
