"""The field, and white noise, for use in other FEniCSx programs."""

import functools
import logging
from collections.abc import Iterator, Sequence
from typing import Any, Unpack

import matern_mlmc.support.libraries  # noqa: F401

import numpy as np
from dolfinx import fem
from scipy.spatial import cKDTree

from matern_mlmc.assembly.domain import Domain
from matern_mlmc.assembly.space import Space
from matern_mlmc.batched.lanes import LANES, from_batch, to_batch
from matern_mlmc.errors import InputError, integer, known_options, sequence
from matern_mlmc.fields.cell_points import CellPoints
from matern_mlmc.fields.choice import FieldOptions, make_sampler, resolutions_of
from matern_mlmc.fields.field import MaternField
from matern_mlmc.fields.kl.on_meshes import KarhunenLoeveSampler
from matern_mlmc.fields.marginals import Sites
from matern_mlmc.fields.matern import Matern, marginals
from matern_mlmc.fields.resolution import Resolutions
from matern_mlmc.fields.spde.noise import Noise
from matern_mlmc.fields.spde.padding import PaddedMeshes
from matern_mlmc.fields.waves import evenly
from matern_mlmc.geometry.hierarchy import MeshHierarchy, levels_of
from matern_mlmc.sampling.draws import Draws, RandomDraws
from matern_mlmc.support.arrays import Floats, Ints
from matern_mlmc.support.signature import Signed

log = logging.getLogger(__name__)

_LEAST_VARIANCE = 0.75  # the share that a level must have at its nodes, or it gets a warning


class _OnSpaces(Signed):
    """DOLFINx spaces for a hierarchy's levels, on the user's own meshes where there are such."""

    def __init__(self, resolutions: Resolutions, family: str, *recipe: Any) -> None:
        """`recipe` is a subclass's arguments, and then its keywords."""
        self._resolutions, self._family, self._recipe = resolutions, family, recipe
        self._spaces: dict[int, tuple[fem.FunctionSpace, Ints, Ints]] = {}

    def __made_of__(self) -> object:
        originals = self._resolutions.meshes.originals.values()
        return self._recipe, [(mesh.geometry.x, mesh.geometry.dofmaps[0]) for mesh in originals]

    def __reduce__(self) -> tuple[Any, ...]:
        if self._resolutions.meshes.originals:
            raise InputError("its values are in the order of a DOLFINx mesh, which cannot be sent")
        *arguments, keywords = self._recipe
        return functools.partial(type(self), **keywords), (*arguments,)

    def space(self, level: int | None = None) -> fem.FunctionSpace:
        """Return the DOLFINx space of a level's samples, by default on the mesh that was given."""
        return self._placed(self._default if level is None else level)[0]

    @property
    def _default(self) -> int:
        return 0 if self._resolutions.by_degree else self._resolutions.meshes.given_level

    def _placed(self, level: int) -> tuple[fem.FunctionSpace, Ints, Ints]:
        """Return the DOLFINx space, and our cell and local node for each of its unknowns."""
        if level not in self._spaces:
            ours = self._resolutions.space(level)
            mesh = self._resolutions.meshes.originals.get(self._resolutions.mesh_level(level))
            if mesh is None or mesh.geometry.dofmaps[0].shape != ours.mesh.cells.shape:
                mesh = Domain(ours.mesh).mesh  # theirs had to be split or straightened
            space = fem.functionspace(mesh, (self._family, ours.degree))
            self._spaces[level] = space, *_match(space, ours)
        return self._spaces[level]


def _match(space: fem.FunctionSpace, ours: Space) -> tuple[Ints, Ints]:
    points = space.tabulate_dof_coordinates()[:, : ours.mesh.dimension][space.dofmap.list]
    cells = cKDTree(ours.mesh.centroids()).query(points.mean(axis=1))[1]
    nodes = cKDTree(ours.nodes).query(ours.mesh.barycentric(cells, points))[1]
    places = np.empty((2, space.dofmap.index_map.size_local), int)
    places[0, space.dofmap.list], places[1, space.dofmap.list] = cells[:, None], nodes
    return places[0], places[1]


def _descending(levels: object) -> tuple[list[int], list[int]]:
    """Return the distinct levels from fine to coarse, and each given level's index among them."""
    asked = [integer("a level", level) for level in sequence("levels", levels)]
    if not asked:
        raise InputError("give at least one level")
    ordered = sorted(set(asked), reverse=True)
    return ordered, [ordered.index(level) for level in asked]


class FieldSampler(_OnSpaces):
    """Samples of Z as DOLFINx functions, on one level or coupled over any number of levels.

    The functions are continuous, unless the field's mean or variance is given by region. The
    default sampler is that of Croci, Giles, Rognes and Farrell, "Efficient white noise sampling and
    coupling for multilevel Monte Carlo with nonnested meshes".

    Args:
        meshes: the domain.
        field: the field to sample.
        options: degree, refinement, sampler, padding and graded_padding, as for `Diffusion`. The
            default sampler is "spde", or "auto" on flat cells or with measurements.

    Attributes:
        warnings: any doubts about the meshes or the sampler. A level that lacks much of the
            variance adds one when it is first sampled.
        details: a function of a level that gives figures such as the variance that is captured.

    Example:
        >>> line = mm.MeshHierarchy.from_box([0], [1])
        >>> sampler = mm.FieldSampler(line, mm.Matern(length=0.5))
        >>> fine, coarse = next(sampler.samples(1, levels=[1, 0]))
        >>> fine.x.array.size, coarse.x.array.size
        (17, 9)
    """

    def __init__(
        self, meshes: MeshHierarchy, field: Matern, **options: Unpack[FieldOptions]
    ) -> None:
        known_options(options, FieldOptions)
        if not isinstance(field, Matern):
            raise InputError(f"the field must be a Matern, not {field!r}")
        resolutions = resolutions_of(meshes, options)
        self._sampler = make_sampler(resolutions, field, options)
        self._field = MaternField(self._sampler)
        super().__init__(
            resolutions,
            "DG" if marginals(field).is_by_region else "Lagrange",
            meshes,
            field,
            options,
        )
        self.warnings = (*meshes.warnings, *self._field.warnings)
        self.details = self._sampler.details  # of a level, such as the variance that is captured
        self._sites: dict[int, Sites] = {}

    def __is_revised__(self) -> bool:
        return isinstance(self._sampler, KarhunenLoeveSampler)

    def samples(
        self, count: int, levels: int | Sequence[int] | None = None, *, seed: int = 0
    ) -> Iterator[Any]:
        """Yield `count` independent samples, each a new function on one level.

        With a list of `levels`, each sample is a list of functions that are one realisation. The
        default level is that of the mesh that was given. One `seed` gives the same samples.
        """
        levels = self._default if levels is None else levels
        asked = [levels] if np.ndim(levels) == 0 else levels
        for chunk in self._chunks(asked, RandomDraws(count, seed)):  # type: ignore[arg-type]
            for rows in zip(*chunk, strict=True):
                functions = [fem.Function(self.space(level), name="Z") for level in asked]  # type: ignore[union-attr, arg-type]
                for function, row in zip(functions, rows, strict=True):
                    function.x.array[:] = row
                yield functions if np.ndim(levels) else functions[0]

    def values(self, levels: Sequence[int], draws: Draws) -> list[Floats]:
        """Return the same realisations on each level, as arrays (samples, unknowns of its `space`).

        Call this from a `Model` of your own, once with all the levels of a sample, to couple them.
        """
        return [np.concatenate(each) for each in zip(*self._chunks(levels, draws), strict=True)]

    def _chunks(self, levels: Sequence[int], draws: Draws) -> Iterator[list[Floats]]:
        ordered, places = _descending(levels)
        self._check_variance(ordered)
        for samples, batches in self._field.sample([*map(self._at_unknowns, ordered)], draws):
            yield [from_batch(batches[place], samples) for place in places]

    def _at_unknowns(self, level: int) -> Sites:
        if level not in self._sites:
            ours, (_, cells, nodes) = self._resolutions.space(level), self._placed(level)
            points = CellPoints.of(ours, ours.nodes, cells * len(ours.nodes) + nodes)
            self._sites[level] = points.sites(level, self._resolutions.mesh(level))
        return self._sites[level]

    def _check_variance(self, levels: Sequence[int]) -> None:
        """Warn of each level whose nodes lack much of the variance, which a few of them show."""
        if not (self._field.random_samplers and (back := self._sampler.prepare(levels).transposed)):
            return
        sizes = [self._resolutions.space(level).size for level in levels]
        for place in (i for i, level in enumerate(levels) if level not in self._sites):
            units = [np.zeros((1, size, LANES)) for size in sizes]
            units[place][0, (evenly(LANES, 1)[:, 0] * sizes[place]).astype(int), range(LANES)] = 1
            if (kept := (back(units) ** 2).sum() / LANES) < _LEAST_VARIANCE:
                self.warnings += (
                    f"Level {levels[place]} has only about {kept:.0%} of the field's variance, as "
                    "its cells are too large for the shortest length. Use a finer level, or "
                    "fitted_meshes.",
                )
                log.warning("%s", self.warnings[-1])


class WhiteNoise(_OnSpaces):
    """White noise on the domain, as load vectors ⟨Ẇ, φᵢ⟩ whose covariance is the mass matrix.

    Levels are coupled through their supermesh, as in Croci, Giles, Rognes and Farrell, "Efficient
    white noise sampling and coupling for multilevel Monte Carlo with nonnested meshes".

    Args:
        meshes: the domain.
        degree, refinement: as for `Diffusion`.

    Example:
        >>> line = mm.MeshHierarchy.from_box([0], [1])
        >>> fine, coarse = mm.WhiteNoise(line).values([1, 0], mm.RandomDraws(3))
        >>> np.allclose(fine.sum(axis=1), coarse.sum(axis=1))  # both integrate the same noise
        True
    """

    def __init__(self, meshes: MeshHierarchy, *, degree: int = 1, refinement: str = "h") -> None:
        options = {"degree": degree, "refinement": refinement}
        super().__init__(Resolutions(meshes, degree, refinement), "Lagrange", meshes, options)
        # Levels differ along a curved boundary, so they are coupled within a common box.
        self._padded = PaddedMeshes(
            levels_of(meshes), np.full(meshes.dimension, meshes.size(0)), 2.0
        )
        self._noises: dict[tuple[int, ...], Noise] = {}

    def values(self, levels: Sequence[int], draws: Draws) -> list[Floats]:
        """Return the same noise on each level, as arrays (samples, unknowns of its `space`)."""
        ordered, places = _descending(levels)
        resolutions = self._resolutions
        if tuple(ordered) not in self._noises:
            spaces = [
                Space(self._padded[resolutions.mesh_level(level)], resolutions.degree(level))
                for level in ordered
            ]
            cells = [len(resolutions.mesh(level).cells) for level in ordered]
            self._noises[tuple(ordered)] = Noise(spaces, resolutions.nesting(ordered), cells)
        noise = self._noises[tuple(ordered)]
        dofs = [resolutions.space(level).cell_dofs[self._placed(level)[1:]] for level in levels]
        chunks = []
        for normals in draws.normal_chunks(noise.inputs, 4 * LANES):
            loads = [from_batch(batch, len(normals)) for batch in noise(to_batch(normals))]
            chunks.append([loads[place][:, each] for place, each in zip(places, dofs, strict=True)])
        return [np.concatenate(each) for each in zip(*chunks, strict=True)]
