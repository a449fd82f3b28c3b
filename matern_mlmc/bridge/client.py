"""A simulator behind a UM-Bridge server, as a model."""

import functools
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from matern_mlmc.bridge.connection import Connection
from matern_mlmc.bridge.fields import FieldAtPoints
from matern_mlmc.errors import InputError, SampleError, integer, number, sequence
from matern_mlmc.fields.matern import Matern
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.sampling.description import describe
from matern_mlmc.sampling.draws import Draws, shared_draws
from matern_mlmc.sampling.model import FullHints, Index, Warnings
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.signature import Signed

_BLOCK_SAMPLES = 64  # of level 0, since each is a request


class UMBridgeModel(Signed):
    """A model whose samples are computed by a UM-Bridge server, with the level in its `config`.

    The server's input vectors get standard normals. Levels share them, and one that takes fewer
    gets the first. With a `field`, the first vector instead gets Z at the server's own `points`.
    Its output vectors, joined, are the quantities.

    Args:
        url: the server's address, such as "http://localhost:4242".
        name: the model's name on that server.
        field, meshes, points: the field Z, a domain on whose levels it is drawn, and the places at
            which the server needs it. Those are an array (points, dimension), or a function that
            gives one for a level.
        config: a dict of the server's other settings.
        level_key: the key under which it takes the level, or None if its model has no levels.
        cost: a function that gives the work of one evaluation on a level. The default is 4^level.
        quantity_names, max_level: as in `Hints`.
        timeout: the seconds to wait for one answer.

    Example:
        >>> try:
        ...     model = mm.UMBridgeModel("localhost:4242", "forward", max_level=3)
        ... except mm.InputError as error:  # an address begins with http://
        ...     print("http://" in str(error))
        True
    """

    directions = 1

    def __init__(
        self,
        url: str,
        name: str = "forward",
        *,
        field: Matern | None = None,
        meshes: MeshHierarchy | None = None,
        points: ArrayLike | Callable[[int], ArrayLike] | None = None,
        config: Mapping[str, Any] | None = None,
        level_key: str | None = "level",
        cost: Callable[[int], float] | None = None,
        quantity_names: Sequence[str] | None = None,
        max_level: int | None = None,
        timeout: float = 600.0,
    ) -> None:
        try:
            self._config = json.loads(json.dumps(dict(config or {}), allow_nan=False))
        except (TypeError, ValueError) as error:
            raise InputError(f"config must be a dict that JSON can hold: {error}") from None
        if len({x is None for x in (field, meshes, points)}) > 1:
            raise InputError("field, meshes and points go together: give all three, or none")
        self._field = FieldAtPoints(meshes, field, points) if field and meshes else None
        self._server = Connection(url, name, number("timeout", timeout, above=0))
        self._key = None if level_key is None else str(level_key)
        self._cost, self._sizes, self._warn = cost, dict[int, list[int]](), Warnings()
        self._server.require_model()
        self._outputs = self._server.sizes("Output", self._configured(0))
        names = (
            None
            if quantity_names is None
            else [*map(str, sequence("quantity_names", quantity_names))]
        )
        if names is not None and len(names) != sum(self._outputs):
            raise InputError(
                f"there are {len(names)} quantity_names, and the server has {sum(self._outputs)} "
                "outputs"
            )
        self._input_sizes(0)
        self.hints = FullHints(
            quantity_names=names,
            max_level=None if max_level is None else integer("max_level", max_level),
            trusted_level=self._field.trusted_level if self._field else 0,
            warnings=self._warn,
            block_work=_BLOCK_SAMPLES * self.work([(0,)]),
            description=describe("", {"model": name, "config": self._config, "field": field}),
        )

    def __made_of__(self) -> object:
        """The function stands for the server's code, so that a store checks some of its samples."""
        return self.hints, self._key, self._field, self._cost, Connection.evaluate

    def _configured(self, level: int) -> dict[str, Any]:
        return self._config | ({} if self._key is None else {self._key: level})

    def _input_sizes(self, level: int) -> list[int]:
        if level not in self._sizes:
            sizes = self._server.sizes("Input", self._configured(level))
            if self._field and sizes[:1] != [count := self._field.count(level)]:
                raise InputError(
                    f"level {level} has {count:,} points, but the server's inputs have the sizes "
                    f"{sizes}"
                )
            self._sizes[level] = sizes
        return self._sizes[level]

    def evaluate(self, indices: Sequence[Index], draws: Draws) -> Floats:
        """Return the quantities as an array (samples, indices, quantities). See `Model`."""
        levels = [integer("a level", level) for (level,) in indices]
        fields = (
            [[z] for z in self._field.values(levels, draws)] if self._field else [[]] * len(levels)
        )
        values = np.empty((draws.samples, len(levels), sum(self._outputs)))
        for place, same in enumerate(shared_draws(draws, len(levels))):
            if place and self._is_single:
                values[:, place] = values[:, 0]
                continue
            sizes, config = self._input_sizes(levels[place]), self._configured(levels[place])
            vectors = [*fields[place], *map(same.normal, sizes[len(fields[place]) :])]
            ask = functools.partial(self._server.evaluate, config=config, sizes=self._outputs)
            for sample in range(draws.samples):
                try:
                    values[sample, place] = ask([each[sample].tolist() for each in vectors])
                except SampleError as error:
                    raise SampleError(f"on level {levels[place]}, {error}", sample) from None
        is_blind = {*levels} == {0, 1} and (values == values[:, :1]).all() and values.std(0).any()
        if is_blind and self._key is not None:
            self._warn(
                "The server gives the same values on levels 0 and 1, so the bias is taken to be "
                f"zero. Does it read the level under the key {self._key!r}? If it has another key, "
                "give that as level_key. If it has no levels, give None."
            )
        return values

    @property
    def _is_single(self) -> bool:
        """Whether all levels are one and the same."""
        return self._key is None and not self._field

    def work(self, indices: Sequence[Index]) -> float:
        """Return the sum of the indices' costs."""
        if self._is_single:
            return self._cost(0) if self._cost else 1.0
        return sum(self._cost(level) if self._cost else 4.0**level for (level,) in indices)
