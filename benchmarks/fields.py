"""Samples of the field alone on an unstructured mesh, beside GSTools, which must be installed.

The error is the largest in the covariance of a node in the middle with any other. Ours is exact.
GSTools' method has none on average over its 1,000 random modes, and its figure is the noise of 400
samples.

    python benchmarks/fields.py
"""

import time

import gstools
import numpy as np

import matern_mlmc as mm
from matern_mlmc.batched.lanes import LANES
from matern_mlmc.batched.threads import alone
from matern_mlmc.text import table

FIELD = mm.Matern(smoothness=1, length=0.1, convention="sqrt(nu)")


class Units(mm.Draws):
    """Unit vectors in place of normals, so that samples' products add up to the covariance."""

    samples, normal, uniform = 0, None, None

    def normal_chunks(self, count, samples):
        for start in range(0, count, samples):
            yield np.eye(min(samples, count - start), count, start)


def our_error(sampler, level, points, middle):
    covariance = sum(z[:, middle] @ z for (z,) in sampler._chunks([level], Units()))
    return np.abs(covariance - FIELD.correlation(points - points[middle])).max()


def their_error(points, middle):
    """On 60 nodes near the middle, which is as good as on all: the method does not see a mesh."""
    order = np.argsort(np.linalg.norm(points - points[middle], axis=1))
    near = points[order[np.unique(np.geomspace(1, len(order) / 3, 60).astype(int)) - 1]]
    field = gstools.SRF(gstools.Matern(dim=2, nu=1, len_scale=0.1))
    z = np.array([field(near.T, seed=seed) for seed in range(400)])
    return np.abs(z[:, 0] @ z / len(z) - FIELD.correlation(near - near[0])).max()


def main():
    gstools.config.NUM_THREADS = 1
    sampler, rows = mm.FieldSampler(mm.MeshHierarchy.from_box([0, 0], [1, 1]), FIELD), []
    theirs = gstools.SRF(gstools.Matern(dim=2, nu=1, len_scale=0.1))
    for level in (3, 4, 5, 6):
        points = sampler.space(level).tabulate_dof_coordinates()[:, :2]
        middle = np.linalg.norm(points - 0.5, axis=1).argmin()
        sampler.values([level], mm.RandomDraws(LANES))
        times = [time.perf_counter()]
        sampler.values([level], mm.RandomDraws(64))
        times.append(time.perf_counter())
        for seed in range(2):
            theirs(points.T, seed=seed)
        ours, slow = np.array([64, 2]) / np.diff([*times, time.perf_counter()])
        error = f"{our_error(sampler, level, points, middle):.4f}" if level < 5 else "-"
        rows.append([f"{len(points):,}", f"{ours:.0f}", f"{slow:.2f}", f"{ours / slow:.0f}", error])
    print(table(["nodes", "ours a second", "GSTools", "ratio", "our covariance error"], rows))
    print(f"GSTools' covariance error, sampled: {their_error(points, middle):.2f}")


if __name__ == "__main__":
    with alone():
        main()
