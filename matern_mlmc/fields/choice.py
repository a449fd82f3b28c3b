"""Makes the sampler that the options name."""

from collections.abc import Mapping
from typing import Any, TypedDict

from matern_mlmc.errors import InputError
from matern_mlmc.fields.base import MeshSampler, NoField
from matern_mlmc.fields.kl.expansion import KarhunenLoeve, named_sampler
from matern_mlmc.fields.kl.on_meshes import KarhunenLoeveSampler
from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.resolution import Resolutions
from matern_mlmc.fields.spde.equation import SolverFactory
from matern_mlmc.fields.spde.sampler import SpdeSampler
from matern_mlmc.geometry.hierarchy import MeshHierarchy


class FieldOptions(TypedDict, total=False):
    degree: int
    refinement: str
    sampler: str | KarhunenLoeve
    padding: float | None
    graded_padding: bool


def chosen(options: Mapping[str, Any]) -> str | KarhunenLoeve:
    return named_sampler(options, ["spde", "kl", "circulant"])


def resolutions_of(meshes: MeshHierarchy, options: Mapping[str, Any]) -> Resolutions:
    return Resolutions(meshes, options.get("degree", 1), options.get("refinement", "h"))


def make_sampler(
    resolutions: Resolutions,
    field: Matern | None,
    options: Mapping[str, Any],
    reference: SolverFactory | None = None,
) -> MeshSampler:
    """Return the sampler that the options name. The SPDE's may be given a `reference` solver."""
    if field is None:
        for key in options.keys() & {"sampler", "padding", "graded_padding"}:
            raise InputError(f"{key} belongs to a field, and there is none")
        return NoField(resolutions, Matern(length=1, variance=0))
    padding, graded = options.get("padding"), options.get("graded_padding", True)
    if (sampler := chosen(options)) == "spde":
        return SpdeSampler(resolutions, field, padding=padding, graded=graded, reference=reference)
    if padding is not None or graded is not True:
        raise InputError("padding and graded_padding belong to the SPDE sampler")
    if isinstance(sampler, KarhunenLoeve):
        return KarhunenLoeveSampler(resolutions, field, sampler)
    from matern_mlmc.fields.circulant.on_meshes import (
        CirculantSampler,  # SciPy's FFT is slow to import
    )

    return CirculantSampler(resolutions, field)
