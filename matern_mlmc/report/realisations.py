"""Realisations of a model's field, for ParaView."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from matern_mlmc.errors import InputError, number, sequence
from matern_mlmc.estimators.core.limits import Limits
from matern_mlmc.sampling.built_model import engine_of
from matern_mlmc.sampling.draws import RandomDraws
from matern_mlmc.sampling.model import Index, Model, hints_of
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.paraview import require_vtu, write_vtu

_DEFAULT_LEVEL = 2


def write_fields(
    model: Model,
    path: str | os.PathLike[str],
    levels: Sequence[int | Index] | None = None,
    *,
    samples: int = 1,
    seed: int = 0,
) -> list[Path]:
    """Write samples of Z and exp(Z) as a `.vtu` file, by default on level 2, and return its path.

    Several `levels` get the same realisations, each in a file with the level in its name.
    """
    if (source := engine_of(model)) is None:
        raise InputError("writing fields needs a Diffusion, a GridDiffusion or a FormModel")
    hints, draws = hints_of(model), RandomDraws(samples, seed)
    limits = Limits.of(hints, {}, source.directions)
    asked = (
        [min(_DEFAULT_LEVEL, limits.max_level)] if levels is None else sequence("levels", levels)
    )
    indices = [*dict.fromkeys(_index(level, source.directions) for level in asked)]
    if not indices:
        raise InputError("give at least one level")
    finest = tuple(map(max, zip(*indices, strict=True)))
    if max(finest) > limits.max_level or hints.memory([finest]) > limits.max_bytes:
        raise InputError(f"level {max(finest)} is beyond the finest that {limits.cause}")
    require_vtu(path := Path(path))
    names = ("x".join(map(str, x[:1] if len({*x}) == 1 else x)) for x in indices)
    paths = [path.with_stem(f"{path.stem}-{x}") for x in names] if len(indices) > 1 else [path]
    chunks = zip(*source.equations.pictures(indices, draws), strict=True)
    for file, index, fields in zip(paths, indices, chunks, strict=True):
        values, mesh = dict[str, Floats](), source.mesh(index)
        for sample, z in enumerate(np.concatenate(fields)):
            suffix = f"_{sample}" * (samples > 1)
            values |= {f"Z{suffix}": z, f"conductivity{suffix}": np.exp(z)}
        places = ({}, values) if source.field_jumps else (values, {})
        write_vtu(file, mesh.frame.in_space(mesh.points), mesh.cells, *places)
    return paths


def _index(given: object, directions: int) -> Index:
    levels = [number("a level", x, least=0) for x in np.ravel(np.array(given, object))]
    if len(levels) not in (1, directions) or any(x % 1 for x in levels):
        raise InputError(f"a level is a whole number, or one for each direction, not {given}")
    return tuple(map(int, levels)) * (directions // len(levels))
