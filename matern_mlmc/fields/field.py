"""The field as equations see it: draws go in, and coupled values of Z come out."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from matern_mlmc.batched.lanes import to_batch
from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.fields import importance
from matern_mlmc.fields.base import Sampler
from matern_mlmc.fields.coupling import Chunk, Coupling, chunk_for
from matern_mlmc.fields.importance import Gradients
from matern_mlmc.fields.marginals import Sites
from matern_mlmc.fields.matern import Matern, marginals, resolving_axes
from matern_mlmc.fields.resolution import Resolutions
from matern_mlmc.fields.uncertain_mean import UncertainMean, Variation, given_marginals
from matern_mlmc.physics.parameters import NO_PARAMETERS, Parameters
from matern_mlmc.physics.schedules import Factor
from matern_mlmc.sampling.draws import Draws, PointDraws
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats

_DEEPEST = 66  # levels, beyond which no run goes


class Field(ABC):
    """Z at any sites, on meshes and on grids alike.

    A new kind of field states its `mean` and its `couple`, usually in terms of another field's.
    Drawing samples, and ordering the inputs for quasi-Monte Carlo, then follow from those.

    Attributes:
        samplers: those that make the fields of variance 1 from which this one is built.
        jumps: whether Z jumps between regions.
        parameters: the model's. `mean`, `couple` and `sample` are for their means, and a
            `variation` turns a sample into one for other values.
        factors: the expressions in the parameters on which Z depends.
    """

    factors: Sequence[Factor] = ()

    def __init__(self, samplers: Sequence[Sampler], parameters: Parameters = NO_PARAMETERS) -> None:
        self.samplers, self.parameters = samplers, parameters
        self._steady = functools.cache(self.mean)
        self.random_samplers = [each for each in samplers if marginals(each.field).is_random]
        self.jumps = marginals(samplers[0].field).is_by_region
        self.decay = samplers[0].decay if len(samplers) == 1 else None
        self._couplings: dict[tuple[Sites, ...], Coupling] = {}
        self._directions: dict[tuple[Sites, ...], Floats] = {}

    @abstractmethod
    def mean(self, sites: Sites) -> Floats:
        """Return the mean of Z at the sites."""

    def typical(self, sites: Sites) -> Floats:
        """Return values of Z to tune a solver on, which are quick to find."""
        return self.mean(sites)

    @abstractmethod
    def couple(self, sites: Sequence[Sites]) -> Coupling:
        """Build the map from normals to Z at several resolutions' sites, from fine to coarse."""

    def prepare(self, sites: Sequence[Sites]) -> Coupling:
        """Return the coupling of these sites, which is built only once."""
        if (key := tuple(sites)) not in self._couplings:
            self._couplings[key] = self.couple(sites)
        return self._couplings[key]

    def sample(
        self, sites: Sequence[Sites], draws: Draws, gradients: Gradients | None = None
    ) -> Iterator[Chunk]:
        """Yield the samples of Z. The quantities' `gradients` guide where a point set is used."""
        if self.parameters and not self.random_samplers:
            return self.at_its_mean(sites, draws.samples)
        directions = self.order(sites, gradients) if isinstance(draws, PointDraws) else None
        return self.prepare(sites).sample(draws, directions)

    def at_its_mean(self, sites: Sequence[Sites], samples: int) -> Iterator[Chunk]:
        """Yield so many samples that are each the mean of Z."""
        packs = [to_batch(self._steady(each)[None]) for each in sites]
        step = chunk_for(sum(each.count for each in sites))
        for count in (min(step, samples - start) for start in range(0, samples, step)):
            yield Chunk(count, [x.repeat(-(-count // x.shape[2]), axis=0) for x in packs])

    def draw_parameters(self, draws: Draws) -> Floats:
        """Return a normal for each sample and parameter. They come before all other inputs."""
        count = len(self.parameters)
        return draws.normal(count) if count else np.empty((draws.samples, 0))

    def variation(self, sites: Sequence[Sites], values: Floats) -> Variation:
        """Return the map to the samples of Z for a block's `values` of the parameters."""
        return lambda rows, fields: fields

    def realisations(self, sites: Sequence[Sites], draws: Draws) -> Iterator[Chunk]:
        """Yield the samples of Z, each with its own values of the parameters."""
        vary, done = self.variation(sites, self.parameters.values(self.draw_parameters(draws))), 0
        for samples, fields in self.sample(sites, draws):
            rows = range(done, done := done + samples)
            yield Chunk(samples, vary(rows, fields))

    def order(
        self, sites: Sequence[Sites], gradients: Gradients | None, key: str | None = None
    ) -> Floats | None:
        """Return the most important directions among the inputs, unless they are in order.

        The disk cache keeps them if there is a `key`, a hash of the field and the gradients.
        """
        coupling = self.prepare(sites)
        if coupling.transposed and tuple(sites) not in self._directions:
            prints = (self.fingerprint(each.resolution) for each in sites)
            self._directions[tuple(sites)] = cache.cached_object(
                "directions",
                key and cache.digest(key, coupling.inputs, *prints),
                lambda: importance.directions(coupling, gradients),
            )
        return self._directions.get(tuple(sites))

    def maps(self, points: Floats) -> dict[str, Floats]:
        """Return the mean and the standard deviation of Z at points, if measurements shape them."""
        return {}

    def largest_deviation(self, sites: Sites) -> float:
        return max(float(marginals(each.field).at(sites)[1].max()) for each in self.samplers)

    def burden(self, resolution: Hashable) -> tuple[float, float]:
        """Forecast the work and the memory that the field adds to a sample."""
        burdens = [each.burden(resolution) for each in self.random_samplers]
        counts = (len(each.places.points) if each.places else 0 for each in self.random_samplers)
        shares = [
            np.multiply(x.burden_of_a_point, n)
            for x, n in zip(self.random_samplers, counts, strict=True)
        ]
        work, memory = sum(map(np.multiply, burdens, np.add(shares, 1)), np.zeros(2)).tolist()
        return work, memory

    def fingerprint(self, resolution: Hashable) -> str:
        return "".join(each.fingerprint(resolution) for each in self.samplers)

    def details(self, resolution: Hashable) -> Mapping[str, float]:
        """Return the samplers' figures for the result. Where several give one, the least counts."""
        pairs = (pair for each in self.samplers for pair in each.details(resolution).items())
        found: dict[str, float] = {}
        for name, value in pairs:
            found[name] = min(value, found.get(name, value))
        return found

    @property
    def warnings(self) -> Iterator[str]:
        for sampler in self.samplers:
            yield from sampler.warnings
            yield from (x for datum in marginals(sampler.field).data for x in datum.doubts())


class MaternField(Field):
    """Z = mean + standard deviation × a sampler's field of variance 1, given any measurements.

    Args:
        given: the field with the `parameters` in it. The sampler's has their means written in.
    """

    def __init__(
        self, sampler: Sampler, given: Matern | None = None, parameters: Parameters = NO_PARAMETERS
    ) -> None:
        super().__init__([sampler], parameters)
        self._sampler, self._marginals = sampler, marginals(sampler.field)
        self._scalings: dict[Sites, _Scaling] = {}
        self._kriging = None
        if sampler.places:
            from matern_mlmc.fields.measured.kriging import Kriging

            self._kriging = Kriging(sampler)
        law = given_marginals(given or sampler.field, parameters)
        self.factors = law.factors
        self._uncertain = UncertainMean(law, parameters, self._kriging) if law.factors else None

    def variation(self, sites: Sequence[Sites], values: Floats) -> Variation:
        if self._uncertain:
            return self._uncertain.variation(sites, values)
        return super().variation(sites, values)

    def typical(self, sites: Sites) -> Floats:
        return self._marginals.at(sites)[0] + np.zeros(sites.count)

    def mean(self, sites: Sites) -> Floats:
        if not self._kriging:
            return self.typical(sites)
        coupling = self.prepare([sites])
        return coupling.fields(np.zeros((1, coupling.inputs)))[0][0, :, 0].copy()

    def maps(self, points: Floats) -> dict[str, Floats]:
        if not self._kriging:
            return {}
        read = functools.partial(self._sampler.read_at, points)
        mean, deviation = self._marginals.at(sites := Sites(None, len(points), read))
        shift, share = self._kriging.moments(points)
        mean, deviation = mean + deviation * shift, deviation * share
        if self._uncertain:
            added, variance = self._uncertain.moments(sites, points)
            mean, deviation = mean + added, np.sqrt(deviation**2 + variance)
        return {"field_mean": mean, "field_std": deviation}

    @property
    def warnings(self) -> Iterator[str]:
        yield from super().warnings
        yield from self._kriging.warnings if self._kriging else ()

    def couple(self, sites: Sequence[Sites]) -> Coupling:
        scalings = [*map(self._scaling, sites)]
        source = self._kriging or self._sampler
        return source.prepare(tuple(each.resolution for each in sites)).followed_by(
            lambda units: [scale(z) for scale, z in zip(scalings, units, strict=True)],
            lambda weights: [x.transposed(w) for x, w in zip(scalings, weights, strict=True)],
        )

    def _scaling(self, sites: Sites) -> "_Scaling":
        if sites not in self._scalings:
            self._scalings[sites] = _Scaling(*self._marginals.at(sites), sites.evaluation)
        return self._scalings[sites]


class _Scaling:
    """The affine map from a batch of variance 1, which it may overwrite, to a batch of Z."""

    def __init__(self, mean: Floats, deviation: Floats, evaluation: sp.csr_array | None) -> None:
        self._mean, self._deviation = mean[:, None], deviation[:, None]
        self._map = None
        if evaluation is not None:
            self._map = LinearMap(sp.diags_array(deviation) @ evaluation, mean)

    def __call__(self, batch: Floats) -> Floats:
        if self._map:
            return self._map(batch)
        batch *= self._deviation
        batch += self._mean
        return batch

    def transposed(self, weights: Floats) -> Floats:
        return self._map.transposed(weights[0])[None] if self._map else self._deviation * weights


def trusted_level(resolutions: Resolutions, field: Field) -> int:
    """Return the first level whose next coarser level has two nodes across the shortest range.

    Coarser levels miss most of the field's variance, so their agreement with each other is no
    sign of convergence. Growing terms need one level more: until they hold most of the
    variance, the mesh's error grows with them, and can cancel its own fall.
    """
    meshes, samplers = resolutions.meshes, field.random_samplers
    if not samplers:
        return 0
    inverses = [np.linalg.inv(resolving_axes(x.field, meshes.dimension)) for x in samplers]
    for level in range(_DEEPEST):
        axes = meshes.cell_axes(resolutions.mesh_level(level)) / resolutions.degree(level)
        if max(np.linalg.norm(inverse @ axes, 2) for inverse in inverses) <= 1 + 1e-9:
            break
    return level + 1 + any(each.order for each in samplers)
