"""Samples of the field alone on an unstructured mesh, beside GSTools, which must be installed.

The error is the largest in the covariance of a node in the middle with any other, without sampling.
GSTools' is that of one sample's 1,000 random modes. It draws new ones for each sample, which is in
its time, so on average it has none.

    python benchmarks/fields.py
"""

import time

import gstools
import numpy as np

import matern_mlmc as mm
from matern_mlmc.batched.lanes import LANES
from matern_mlmc.batched.threads import alone
from matern_mlmc.support.text import table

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


def their_error(field, points, middle):
    offsets = points - points[middle]
    covariance = np.cos(offsets @ field.generator._cov_sample).mean(axis=1)
    return np.abs(covariance - FIELD.correlation(offsets)).max()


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
        errors = ["-", "-"]
        if level < 5:
            both = our_error(sampler, level, points, middle), their_error(theirs, points, middle)
            errors = [f"{each:.4f}" for each in both]
        rows.append(
            [f"{len(points):,}", f"{ours:.0f}", f"{slow:.2f}", f"{ours / slow:.0f}", *errors]
        )
    print(table(["nodes", "ours a second", "GSTools", "ratio", "our error", "theirs"], rows))


if __name__ == "__main__":
    with alone():
        main()
