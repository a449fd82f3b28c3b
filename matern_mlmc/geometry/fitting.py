"""Chooses the cells that suit a domain and a field.

A field is described here by its `lengths`: a matrix whose orthogonal columns are the axes of the
largest cell that resolves it.
"""

import contextlib
import math

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.geometry.flat import FlatLevels, Layout, is_rectilinear
from matern_mlmc.geometry.generated import Mesher
from matern_mlmc.geometry.layers import LayeredLevels
from matern_mlmc.geometry.levels import MeshLevels, RefinedLevels
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.geometry.polyhedron import PARALLEL, Polyhedron, normals_of
from matern_mlmc.geometry.walled import WalledLevels, wall_direction
from matern_mlmc.support.arrays import Floats

# From the first ratio of its lengths a field has beds. From the second, following them matters more
# than a geometry's own refinements, which flat cells do not keep.
BEDDED, _STRONGLY_BEDDED = 2.0, 10.0
_GRADED = 4.0  # a mesh is graded if its cells' sizes differ by this factor
_THIN = 0.8  # a domain is thin if this share of its outline faces one way or the opposite
_STEEP = 0.7  # the cosine of the largest angle between the columns and the beds' normal
_FEWEST_BOXES, _MOST_BOXES = {2: 12, 3: 48}, 20_000  # on level 0, each of 2 or 6 cells


def fit(levels: MeshLevels, lengths: Floats | None, *, lattice: bool = True) -> MeshLevels:
    """Return levels of the same domain whose cells suit a field.

    Args:
        lengths: the field's, or None for a uniform medium.
        lattice: whether a domain made of boxes gets columns even if its cells need not be flat.
            They
            are more accurate than Gmsh's cells, but their levels are not nested.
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
    areas, normals = mesh.facet_areas(mesh.outline), normals_of(mesh.points, mesh.outline)
    shares, ways = np.linalg.eigh(normals.T * areas @ normals / areas.sum())
    has_beds = bool(ratio > BEDDED)
    is_thin = shares[-1] >= _THIN
    is_walled = levels.curved and mesh.dimension == 3  # its plan keeps the geometry's refinements
    lattice &= bool(
        norms.max() <= np.ptp(mesh.points, axis=0).max() / 4
    )  # a longer field takes the SPDE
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
        if up is None or abs(up @ normal) < _STEEP:
            return None
        basis = np.roll(np.linalg.svd((up := _snapped(up))[None])[2].T, -1, axis=1)
        basis[:, 2] = up
    else:
        basis = _basis(shape := Polyhedron(mesh), normal, lengths[:, norms.argmax()])
        if not (is_thin or has_beds or _is_boxlike(shape, basis)):
            return None
    normal = normal * np.sign(normal @ basis[:, -1])

    unit = Layout(basis, np.ones(mesh.dimension), normal, has_beds).axes
    extents = np.ptp(mesh.points @ basis, axis=0)
    extents[-1] = 2 * mesh.volumes.sum() / (areas @ np.abs(normals @ basis[:, -1]))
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


def _basis(shape: Polyhedron, normal: Floats, longest: Floats) -> Floats:
    """Return the plan's axes and the columns' direction, which follows the walls if they agree."""
    points, faces = shape.mesh.points, shape.faces
    normals, areas = normals_of(points, faces), shape.mesh.facet_areas(faces)
    ends = points[faces] if len(normal) == 2 else shape.edges
    vectors = ends[:, 1] - ends[:, 0]
    tangents = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    candidates = np.vstack([normal, tangents[np.abs(tangents @ normal) >= _STEEP]])
    walls = areas * (np.abs(normals @ normal) <= math.sqrt(1 - _STEEP**2))
    along = (np.abs(candidates @ normals.T) <= PARALLEL) @ walls
    up = candidates[along.argmax() if along.max() > 0.6 * walls.sum() else 0]
    up = _snapped(up)
    if len(up) == 2:
        return np.column_stack([_snapped(up[::-1] * [1, -1]), up])
    flattened = vectors - np.outer(vectors @ up, up)
    for first in (flattened[np.linalg.norm(flattened, axis=1).argmax()], longest):
        if np.linalg.norm(second := np.cross(up, first)) > 1e-3 * np.linalg.norm(first):
            second = _snapped(second)
            basis = np.column_stack([_snapped(np.cross(second, up)), second, up])
            if is_rectilinear((shape.edges @ basis)[..., :2]):
                break
    return basis


def _snapped(vector: Floats) -> Floats:
    """Return a unit vector whose largest entry is positive, with rounding errors set to 0."""
    vector = np.where(np.abs(vector) > 1e-13 * np.abs(vector).max(), vector, 0.0)
    return vector / np.linalg.norm(vector) * np.sign(vector[np.abs(vector).argmax()])


def cell_sizes(scaled: Floats, extents: Floats, largest: float | None) -> Floats:
    """Return the sizes of level 0's cells along some axes, over which the domain has `extents`.

    The columns of `scaled` are a unit step along each axis, in the field's lengths. Unless the
    `largest` size is given, the cells are a power of two times those that just resolve the field.
    """
    rates = np.linalg.norm(scaled, axis=0)
    half = extents.max() / 2  # the flow itself needs cells, however long the field is
    sizes = np.minimum(1 / rates / np.linalg.norm(scaled / rates, 2), half)
    if largest:
        sizes *= largest / sizes.max()
    else:
        power = math.floor(math.log2(half / sizes.max()))
        while np.maximum(extents / sizes / 2.0 ** (power - 1), 1).prod() <= _MOST_BOXES:
            counts = extents / sizes / 2.0**power
            # A thin axis would have cells to spare on every level, so a run then begins finer.
            is_wasteful = power > 1 and counts.min() < 0.5
            if np.maximum(counts, 1).prod() >= _FEWEST_BOXES[len(extents)] and not is_wasteful:
                break
            power -= 1
        sizes *= 2.0**power
    return extents / np.ceil(extents / sizes - 1e-6).clip(1)


def _fit_layers(levels: LayeredLevels, lengths: Floats | None) -> LayeredLevels:
    """Fit the plan to the field's horizontal section, and the layers' cells to its depth."""
    if lengths is None:
        return levels.over(fit(levels.plan, None), None, None)
    inverse, norms = np.linalg.inv(lengths), np.linalg.norm(lengths, axis=0)
    normal = lengths[:, norms.argmin()] / norms.min()
    has_beds = bool(norms.max() > BEDDED * norms.min() and abs(normal[2]) >= _STEEP)
    normal = normal * np.sign(normal[2]) if has_beds else np.eye(3)[2]
    steps = inverse @ Layout(np.eye(3), np.ones(3), normal, has_beds).axes
    _, rates, ways = np.linalg.svd(steps[:, :2])
    plan = fit(levels.plan, ways.T / rates)
    height = np.linalg.norm(steps[:, :2] @ plan.cell_axes(0), 2) / np.linalg.norm(steps[:, 2])
    return levels.over(plan, float(height), normal if has_beds else None)
