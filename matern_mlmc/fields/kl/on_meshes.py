"""The field on meshes, from a Karhunen-Loève expansion."""

from collections.abc import Mapping, Sequence

from matern_mlmc.batched.lanes import to_batch
from matern_mlmc.fields.base import MeshSampler
from matern_mlmc.fields.coupling import DENSE_SAMPLES, Coupling, chunk_for
from matern_mlmc.fields.kl.expansion import Expansion, KarhunenLoeve
from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.resolution import Resolutions
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats


class KarhunenLoeveSampler(MeshSampler):
    """Samples a Karhunen-Loève expansion whose modes and random inputs all levels share."""

    setup_samples = 200

    def __init__(self, resolutions: Resolutions, field: Matern, options: KarhunenLoeve) -> None:
        super().__init__(resolutions, field)
        meshes = resolutions.meshes
        self._expansion = Expansion(field, options, meshes[meshes.given_level], meshes.bounds)
        self.modes, self.terms = self._expansion.modes, self._expansion.terms
        self.decay = self._expansion.decay
        self.any_size &= not self._expansion.by_level
        self._matrices: dict[int, Floats] = {}

    def details(self, level: int) -> Mapping[str, float]:
        return self._expansion.details(level)

    def fingerprint(self, level: int) -> str:
        return str(self.terms(level))

    def burden(self, level: int) -> tuple[float, float]:
        unknowns = self.resolutions.expected_unknowns(level)
        return unknowns * self.terms(level) / 300, unknowns * self.terms(level) / 150

    def couple(self, levels: Sequence[int]) -> Coupling:
        matrices = [self._matrix(level) for level in levels]

        def fields(normals: Floats) -> list[Floats]:
            return [to_batch(normals[:, : each.shape[1]] @ each.T) for each in matrices]

        unknowns = sum(map(len, matrices))
        chunk = max(chunk_for(2 * unknowns), min(DENSE_SAMPLES, chunk_for(unknowns / 32)))
        return Coupling(self.terms(max(levels)), chunk, fields)

    def _matrix(self, level: int) -> Floats:
        if level not in self._matrices:
            space, count = self.resolutions.space(level), self.terms(level)
            key = cache.digest(self._expansion.key, space.digest, count)
            entry = cache.cached_arrays(
                "expansion", key, lambda: {"at": self.modes.at(space.points(), count)}
            )
            self._matrices[level] = entry["at"]
        return self._matrices[level]
