"""The closure of `fields.subgrid` for linear elements that take Z at their centroids."""

import functools
from typing import Any

import numpy as np

from matern_mlmc.fields.base import MeshSampler
from matern_mlmc.fields.matern import principal_axes
from matern_mlmc.fields.subgrid import Resolved, conductivities
from matern_mlmc.fields.waves import Waves, waves_in
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.geometry.polyhedron import facing, mean_chords
from matern_mlmc.support.arrays import Floats, Ints

_WAVES, _FEWEST_WAVES = 8192, 256  # for a group of cells


def closed(factors: Floats, variances: Floats, sampler: MeshSampler, level: Any) -> Floats:
    """Return each cell's conductivity over exp(Z), as an array (cells, dimension, dimension).

    Args:
        factors: each cell's anisotropy, a factor for each axis.
        variances: the variance of Z in each cell.
    """
    mesh = sampler.resolutions.mesh(level)
    axes, chords = principal_axes(sampler.field, mesh.dimension), _chords(mesh)
    groups = _alike(mesh, axes, factors)
    count = max(min(_WAVES, max(_WAVES, len(mesh.cells)) // len(groups)), _FEWEST_WAVES)
    tensors = np.empty((len(mesh.cells), mesh.dimension, mesh.dimension))
    for cells in groups:
        waves, shares = waves_in(mesh, cells, sampler.field, count)
        kept, own = sampler.carried(level, waves), factors[cells[0]]
        in_cells = kept * np.abs(waves.at_centroids.mean(axis=1)) ** 2
        effect = functools.partial(_effect, waves.edges / np.sqrt(own))
        resolved = Resolved(waves.vectors, shares, kept, in_cells, effect)
        tensors[cells] = conductivities(resolved, own, chords, variances[cells])
    return tensors


def _effect(edges: Floats, vectors: Floats, variances: Floats) -> Floats:
    waves = Waves(vectors, edges)
    values, gradients = waves.at_centroids, waves.gradients
    loads = (values[..., None] * gradients.conj()).mean(axis=1)
    stiffness = (np.abs(gradients) ** 2).sum(axis=2).mean(axis=1)
    diverted = (loads.T * (variances / np.maximum(stiffness, 1e-300)) @ loads.conj()).real
    return variances @ (np.abs(values) ** 2).mean(axis=1) / 2 * np.eye(len(diverted)) - diverted


def _alike(mesh: Mesh, axes: Floats, factors: Floats) -> list[Ints]:
    """Group the cells by their anisotropy, and by their extents along the field's axes."""
    scaled = mesh.points @ np.linalg.inv(axes).T
    corners = [scaled[nodes] for nodes in mesh.cells.T]
    extents = np.log2(np.maximum.reduce(corners) - np.minimum.reduce(corners))
    steps = np.round(extents - extents.mean(axis=0)).astype(int)
    keys = (steps - steps.min(axis=0)) @ 256 ** np.arange(mesh.dimension)
    for column in factors.T[np.ptp(factors, axis=0) > 0]:
        kinds = np.unique(column, return_inverse=True)[1]
        keys = np.unique(keys * (kinds.max() + 1) + kinds, return_inverse=True)[1]
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _chords(mesh: Mesh) -> Floats:
    """Return the domain's principal directions as rows, each as long as the domain is there."""
    if mesh.dimension == 1:
        return np.empty((0, 1))
    ways = facing(mesh)[1]
    return (ways * mean_chords(mesh, ways)).T
