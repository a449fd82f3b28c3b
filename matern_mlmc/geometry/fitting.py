"""Chooses the cells that suit a domain and a field.

A field is described here by its `lengths`: a matrix whose orthogonal columns are the axes of the
largest cell that resolves it.
"""

import contextlib
import math

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.flat import FlatLevels
from matern_mlmc.geometry.generated import Mesher
from matern_mlmc.geometry.layers import LayeredLevels
from matern_mlmc.geometry.layout import STEEP, Layout, basis_around, cell_sizes, column_basis
from matern_mlmc.geometry.levels import MeshLevels, RefinedLevels
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.geometry.polyhedron import PARALLEL, Polyhedron, facing, mean_chords, normals_of
from matern_mlmc.geometry.walled import WalledLevels, wall_direction
from matern_mlmc.support.arrays import Floats

# From the first ratio of its lengths a field has beds. From the second, following them matters more
# than a geometry's own refinements, which flat cells do not keep.
BEDDED, _STRONGLY_BEDDED = 2.0, 10.0
_GRADED = 4.0  # a mesh is graded if its cells' sizes differ by this factor
_THIN = 0.8  # a domain is thin if this share of its outline faces one way or the opposite


def fit(levels: MeshLevels, lengths: Floats | None, *, lattice: bool = True) -> MeshLevels:
    """Return levels of the same domain whose cells suit a field.

    Args:
        lengths: the field's, or None for a uniform medium.
        lattice: whether a domain made of boxes gets columns even if they need not be flat. They are
            more accurate than Gmsh's cells, but their levels are not nested.
    """
    if isinstance(levels, LayeredLevels):
        return _fit_layers(levels, lengths)
    if not (levels.may_be_fitted and (mesher := levels.mesher)):
        return levels
    if lengths is None:
        lengths = np.ptp(levels.bounds, axis=0).max() * np.eye(levels.dimension)
    with contextlib.suppress(InputError):  # columns do not fit every shape
        if flat := _flat(levels, mesher, lengths, lattice):
            return flat
    if levels.curved or mesher.splits:
        return levels
    # The coarsest level that a run may end on is then no finer than it has to be.
    excess = math.log2(levels.size(0) / np.linalg.norm(lengths, axis=0).min())
    start = 0 if mesher.is_sized or excess < 1 else math.ceil(64 * (excess % 1) - 1e-6) / 64
    return RefinedLevels(levels, start % 1 or 0)


def is_graded(mesh: Mesh) -> bool:
    sizes = np.ptp(mesh.points[mesh.cells], axis=1).max(axis=1)
    return bool(np.average(sizes, weights=mesh.volumes) > _GRADED * sizes.min())


def _flat(levels: MeshLevels, mesher: Mesher, lengths: Floats, lattice: bool) -> MeshLevels | None:
    """Return levels of flat cells, or None if neither the field nor the domain calls for them."""
    mesh, norms = levels[0], np.linalg.norm(lengths, axis=0)
    ratio = norms.max() / norms.min()
    shares, ways = facing(mesh)
    has_beds = bool(ratio > BEDDED)
    is_thin = shares[-1] >= _THIN
    is_walled = levels.curved and mesh.dimension == 3  # its plan keeps the geometry's refinements
    # A longer field is cheaper by the SPDE, which wants nested levels.
    lattice &= bool(norms.max() <= np.ptp(mesh.points, axis=0).max() / 4)
    if not (is_thin or has_beds or (lattice and not levels.curved)):
        return None
    if not (is_thin or ratio >= _STRONGLY_BEDDED or is_walled) and is_graded(mesh):
        return None
    normal = ways[:, -1] if is_thin else np.eye(mesh.dimension)[-1]
    if has_beds:  # of two short axes, take the one that is nearer to that
        short = (lengths / norms)[:, norms < 1.01 * norms.min()]
        normal = short[:, np.abs(normal @ short).argmax()]
    if is_walled:
        up = wall_direction(mesher.faces(levels.size(0), 0))
        if up is None or abs(up @ normal) < STEEP:
            return None
        basis = basis_around(up)
    else:
        basis = column_basis(shape := Polyhedron(mesh), normal, lengths[:, norms.argmax()])
        if not (is_thin or has_beds or _is_boxlike(shape, basis)):
            return None
    normal = normal * np.sign(normal @ basis[:, -1])

    unit = Layout(basis, np.ones(mesh.dimension), normal, has_beds).axes
    extents = np.ptp(mesh.points @ basis, axis=0)
    extents[-1] = mean_chords(mesh, basis)[-1]
    largest = levels.size(0) if mesher.is_sized else None
    sizes = cell_sizes(np.linalg.solve(lengths, unit), extents, largest)
    flat: MeshLevels
    if is_walled:
        sizes[:2] = sizes[:2].min()
        flat = WalledLevels(levels, mesher, Layout(basis, sizes, normal, has_beds))
    else:
        flat = FlatLevels(levels, Layout(basis, sizes, normal, has_beds), largest or sizes.max())
    flat[1]  # faces that end on a wall may only fail to match once the cells are split
    return flat


def _is_boxlike(shape: Polyhedron, basis: Floats) -> bool:
    normals = normals_of(shape.mesh.points, shape.faces)
    return bool((np.abs(normals @ basis).max(axis=1) > 1 - PARALLEL**2 * 100).all())


def _fit_layers(levels: LayeredLevels, lengths: Floats | None) -> LayeredLevels:
    """Fit the plan to the field's horizontal section, and the layers' cells to its depth."""
    if lengths is None:
        return levels.over(fit(levels.plan, None), None, None)
    inverse, norms = np.linalg.inv(lengths), np.linalg.norm(lengths, axis=0)
    normal = lengths[:, norms.argmin()] / norms.min()
    has_beds = bool(norms.max() > BEDDED * norms.min() and abs(normal[2]) >= STEEP)
    normal = normal * np.sign(normal[2]) if has_beds else np.eye(3)[2]
    steps = inverse @ Layout(np.eye(3), np.ones(3), normal, has_beds).axes
    _, rates, ways = np.linalg.svd(steps[:, :2])
    plan = fit(levels.plan, ways.T / rates)
    height = np.linalg.norm(steps[:, :2] @ plan.cell_axes(0), 2) / np.linalg.norm(steps[:, 2])
    return levels.over(plan, float(height), normal if has_beds else None)
