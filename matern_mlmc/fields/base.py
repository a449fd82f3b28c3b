"""What all samplers of a field have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from matern_mlmc import cache
from matern_mlmc.arrays import Floats
from matern_mlmc.batched.lanes import LANES, to_batch
from matern_mlmc.errors import InputError
from matern_mlmc.fields import importance
from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.resolution import Resolutions
from matern_mlmc.sampling.draws import Draws

_CHUNK_CELLS = 1 << 16  # cells × samples in hand at once: this bounds the memory, and fits a cache
DENSE_SAMPLES = 64  # a dense product is slow for fewer


def chunk_for(cells: float) -> int:
    return max(int(_CHUNK_CELLS / cells) // LANES, 1) * LANES


@dataclass(frozen=True)
class Coupling:
    """The linear map from independent normals to the field on some levels."""

    inputs: int
    chunk: int  # samples at a time
    fields: Callable[[Floats], list[Floats]]  # from (samples, inputs) to a batch for each level
    # Its transpose, unless the inputs are in order of importance as they are.
    transposed: Callable[[list[Floats]], Floats] | None = None


class Sampler(ABC):
    """The field, with mean 0 and variance 1, at the unknowns of each level's space."""

    decay: Floats | None = None  # the largest effect of each input, where that is known

    def __init__(self, resolutions: Resolutions, field: Matern) -> None:
        if not isinstance(field, Matern):
            raise InputError(f"the field must be a Matern, not {field!r}")
        self.resolutions, self.field = resolutions, field
        # Whether the field's error is smooth in the level, so that any can be asked for.
        self.any_size = resolutions.meshes._any_size and not resolutions.by_degree
        self.warnings: Sequence[str] = ()
        self._couplings: dict[tuple[int, ...], Coupling] = {}
        self._directions: dict[tuple[int, ...], Floats] = {}

    @abstractmethod
    def _couple(self, levels: Sequence[int]) -> Coupling: ...

    @abstractmethod
    def burden(self, level: int) -> tuple[float, float]:
        """A forecast of what the field adds to a level: its work and memory, each in cells."""

    def fingerprint(self, level: int) -> str:
        """A hash of what the level's law depends on, beyond its mesh and the user's options."""
        return ""

    def details(self, level: int) -> Mapping[str, float]:
        """Figures for the result. `captured_variance` is the share of the variance that is kept."""
        return {}

    def prepare(self, levels: Sequence[int]) -> Coupling:
        if tuple(levels) not in self._couplings:
            self._couplings[tuple(levels)] = self._couple(levels)
        return self._couplings[tuple(levels)]

    def order(
        self, levels: Sequence[int], gradients: importance.Gradients | None, key: str | None = None
    ) -> Floats | None:
        """The inputs' most important directions, for quasi-Monte Carlo. The cache keeps them if
        there is a `key`, which stands for the gradients and the field."""
        coupling = self.prepare(levels)
        if coupling.transposed and tuple(levels) not in self._directions:
            spaces = [self.resolutions.space(level) for level in levels]
            gradients = gradients or importance.of_mean_conductivity(spaces)
            maps = coupling.fields, coupling.transposed, gradients
            self._directions[tuple(levels)] = cache.kept(
                "directions",
                key and cache.digest(key, coupling.inputs, *map(self.fingerprint, levels)),
                lambda: importance.directions(coupling.inputs, *maps),
            )
        return self._directions.get(tuple(levels))

    def sample(
        self, levels: Sequence[int], draws: Draws, gradients: importance.Gradients | None = None
    ) -> Iterator[tuple[int, list[Floats]]]:
        """For levels from fine to coarse, yield some samples: their number, and a batch a level."""
        coupling = self.prepare(levels)
        if draws._remainder is None or (directions := self.order(levels, gradients)) is None:
            for normals in draws.normal_chunks(coupling.inputs, coupling.chunk):
                yield len(normals), coupling.fields(normals)
            return
        # ξ + V (η − Vᵀ ξ) is standard normal for any orthonormal V, and has the points η along V.
        leading = draws.normal_chunks(len(directions), coupling.chunk)
        rest = draws._remainder.normal_chunks(coupling.inputs, coupling.chunk)
        for points, normals in zip(leading, rest, strict=True):
            normals += (points - normals @ directions.T) @ directions
            yield len(normals), coupling.fields(np.ascontiguousarray(normals))


class NoField(Sampler):
    """Zero everywhere."""

    def burden(self, level: int) -> tuple[float, float]:
        return 0.0, 0.0

    def _couple(self, levels: Sequence[int]) -> Coupling:
        sizes = [self.resolutions.space(level).size for level in levels]
        return Coupling(
            0, chunk_for(sum(sizes)), lambda z: [to_batch(np.zeros((len(z), n))) for n in sizes]
        )
