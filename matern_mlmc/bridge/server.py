"""Serves a model by the UM-Bridge protocol."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any
from unittest import mock

import numpy as np
from scipy.special import ndtr

from matern_mlmc.errors import InputError, SampleError, integer, sequence
from matern_mlmc.estimators.core.limits import Limits
from matern_mlmc.sampling.diagonal import with_levels
from matern_mlmc.sampling.draws import Draws, RandomDraws
from matern_mlmc.sampling.function import LevelFunction
from matern_mlmc.sampling.model import Index, Model, hints_of
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.extras import library
from matern_mlmc.support.text import printable

_MOST_LEVELS = 4  # of one request


def serve(
    model: Model | LevelFunction,
    name: str = "forward",
    *,
    port: int = 4242,
    host: str = "127.0.0.1",
    max_level: int | None = None,
) -> None:
    """Answer UM-Bridge requests for a model's quantities, until interrupted.

    The input is one vector of standard normals, whose length depends on the request's `config`.
    That is {"level": 2}, by default level 0, and the output is one vector of the quantities. With
    {"levels": [2, 1]} there is a vector for each level, all of one realisation.

    Args:
        model: any model, or a function of a level and of `Draws`.
        name: the model's name on the server.
        port: the port to listen on.
        host: the address to listen on. The server has no password, so by default only this machine
            can reach it.
        max_level: the finest level that may be asked for. By default the memory sets it.

    Example:
        >>> def main(path):  # which runs until Ctrl-C
        ...     mm.serve(mm.Problem.load(path).model, port=4242)
    """
    if not 0 < integer("port", port) < 1 << 16:
        raise InputError(f"port must be from 1 to 65535, not {port}")
    umbridge, web, served = (
        library("umbridge"),
        library("aiohttp.web"),
        _Served(model, name, max_level),
    )
    run_app = web.run_app

    @web.middleware
    async def explained(request: Any, handler: Any) -> Any:
        try:
            return await handler(request)
        except (InputError, SampleError) as error:
            kind, status = (
                ("InvalidInput", 400) if isinstance(error, InputError) else ("InvalidOutput", 500)
            )
            return web.json_response(
                {"error": {"type": kind, "message": str(error)}}, status=status
            )

    def run(app: Any, **options: Any) -> None:
        app.middlewares.append(explained)
        run_app(
            app, **options, host=host, print=lambda _: print(served.notice(host, port), flush=True)
        )

    # The package has no argument for the address, and would listen on all of them.
    with mock.patch.object(web, "run_app", run):
        try:
            umbridge.serve_models([served], port)
        except OSError as error:
            raise InputError(
                f"cannot listen on port {port} of {host}: {error.strerror}. Give another port"
            ) from None


class _Served:
    """A model with the methods of `umbridge.Model`."""

    def __init__(self, model: Model | LevelFunction, name: str, max_level: int | None) -> None:
        self._model, self.name = with_levels(model), name
        self._limits = Limits.of(hints_of(self._model), {"max_level": max_level})
        self._sizes = functools.cache(self._counted)
        self._sizes(((0,),))

    def notice(self, host: str, port: int) -> str:
        names = hints_of(self._model).quantity_names
        outputs = f" Its outputs are {', '.join(names)}." if names else ""
        return printable(f"Serving {self.name!r} at http://{host}:{port}, until Ctrl-C.{outputs}")

    def _indices(self, config: object) -> tuple[Index, ...]:
        if (
            not isinstance(config, Mapping)
            or config.keys() - {"level", "levels"}
            or len(config) > 1
        ):
            raise InputError(f'config takes "level" or "levels", and is {config!r:.200}')
        asked = sequence("levels", config.get("levels", [config.get("level", 0)]))
        # Some languages write every number of JSON with a point.
        asked = [int(x) if isinstance(x, float) and x.is_integer() else x for x in asked]
        levels = [integer("a level", level) for level in asked]
        if not 0 < len({*levels}) == len(levels) <= _MOST_LEVELS:
            raise InputError(f"levels must be 1 to {_MOST_LEVELS} different ones")
        if max(levels) > self._limits.max_level:
            raise InputError(
                f"level {self._limits.max_level:g} is the finest that {self._limits.cause}"
            )
        return tuple((level,) for level in levels)

    def _counted(self, indices: Sequence[Index]) -> tuple[int, int]:
        """Return the numbers of a sample's normals and of its quantities."""
        values = self._model.evaluate(indices, draws := _Given(None))
        return max(draws.used, 1), np.shape(values)[2]

    def get_input_sizes(self, config: object) -> list[int]:
        return [self._sizes(self._indices(config))[0]]

    def get_output_sizes(self, config: object) -> list[int]:
        indices = self._indices(config)
        return [self._sizes(indices)[1]] * len(indices)

    def __call__(self, parameters: Sequence[Any], config: object) -> list[list[float]]:
        if not all(type(x) in (int, float) and abs(x) < np.inf for x in parameters[0]):
            raise InputError("the input must be finite numbers")
        draws = _Given(np.array(parameters[0], float))
        (values,) = np.asarray(self._model.evaluate(self._indices(config), draws))
        if not np.isfinite(values).all():
            raise SampleError("a quantity is not finite")
        return values.tolist()

    def supports_evaluate(self) -> bool:
        return True

    def supports_gradient(self) -> bool:
        return False

    supports_apply_jacobian = supports_apply_hessian = supports_gradient


class _Given(Draws):
    """One sample's draws, which are given normals in turn, or random ones that are only counted."""

    samples = 1

    def __init__(self, normals: Floats | None) -> None:
        self._normals, self._random, self.used = normals, RandomDraws(1), 0

    def normal(self, count: int) -> Floats:
        self.used += count
        if self._normals is None:
            return self._random.normal(count)
        if self.used > len(self._normals):
            raise SampleError("the model takes more random numbers in some samples than in others")
        return self._normals[None, self.used - count : self.used].copy()

    def uniform(self, count: int) -> Floats:
        return np.minimum(ndtr(self.normal(count)), np.nextafter(1, 0))
