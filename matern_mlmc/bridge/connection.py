"""Requests to one model of a UM-Bridge server.

The protocol's own client waits for ever, and cannot say what was wrong with an answer.
"""

import functools
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError, SampleError, unknown
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.extras import library

_SHOWN = 200  # characters of a server's complaint
# The reference server writes Python's spelling of these, which is no JSON.
_NOT_FINITE = re.compile(r"(?<=[\[, ])-?(nan|inf)(?=[\], ])")


class Connection:
    """A failed request raises `SampleError` in an evaluation, and otherwise `InputError`."""

    def __init__(self, url: str, name: str, timeout: float) -> None:
        if not isinstance(url, str) or not url.lower().startswith(("http://", "https://")):
            raise InputError(f"a server's address begins with http:// or https://, unlike {url!r}")
        self._url, self._name, self._timeout = url.rstrip("/"), name, timeout

    def __reduce__(self) -> tuple[Any, ...]:
        return Connection, (self._url, self._name, self._timeout)

    @functools.cached_property
    def _session(self) -> Any:
        return library("requests").Session()

    def _ask(
        self, path: str, body: Mapping[str, Any] | None, key: str, failure: type[Exception]
    ) -> Any:
        """Return one key of an answer. A kept connection that has closed is opened once more."""
        requests, server = library("requests"), f"the server at {self._url}"
        options = {"json": body and {"name": self._name, **body}, "timeout": self._timeout}
        for is_last in (False, True):
            try:
                answer = self._session.request(
                    "POST" if body else "GET",
                    f"{self._url}/{path}",
                    allow_redirects=False,
                    **options,
                )
                break
            except requests.Timeout:
                raise failure(
                    f"{server} gave no answer within the timeout of {self._timeout:g} s"
                ) from None
            except requests.RequestException as error:
                if is_last:
                    raise failure(f"{server} cannot be reached ({type(error).__name__})") from None
        try:
            return json.loads(_NOT_FINITE.sub("NaN", answer.text))[key]
        except (ValueError, KeyError, TypeError):
            said = " ".join(answer.text.split())[:_SHOWN]
            hint = ". That is not the protocol's JSON" * answer.ok
            if body and not answer.ok:
                hint = f". The config was {body['config']!r:.{_SHOWN}}. See the server's log"
            raise failure(
                f"{server} answered {path} with status {answer.status_code}: {said}{hint}"
            ) from None

    def require_model(self) -> None:
        names = self._ask("Info", None, "models", InputError)
        if not isinstance(names, list) or self._name not in names:
            raise unknown("model of the server:", self._name, map(str, np.ravel(names)))

    def sizes(self, kind: str, config: Mapping[str, Any]) -> list[int]:
        """Return the lengths of the "Input" or the "Output" vectors."""
        sizes = self._ask(f"{kind}Sizes", {"config": config}, f"{kind.lower()}Sizes", InputError)
        if not (
            isinstance(sizes, list) and all(type(x) is int and x >= 0 for x in sizes) and sum(sizes)
        ):
            raise InputError(f"the server's {kind.lower()} sizes are {sizes!r:.{_SHOWN}}")
        return sizes

    def evaluate(
        self, vectors: Sequence[Sequence[float]], config: Mapping[str, Any], sizes: Sequence[int]
    ) -> Floats:
        """Return the outputs, joined. Their vectors must have these lengths."""
        output = self._ask("Evaluate", {"input": vectors, "config": config}, "output", SampleError)
        is_nested = isinstance(output, list) and all(isinstance(x, list) for x in output)
        if (
            not is_nested
            or [*map(len, output)] != [*sizes]
            or any(type(x) not in (int, float) for each in output for x in each)
        ):
            raise SampleError(
                f"the server's output must be lists of numbers of the lengths {[*sizes]}, as on "
                f"level 0, and is {output!r:.{_SHOWN}}"
            )
        if not np.isfinite(values := np.array([x for each in output for x in each], float)).all():
            raise SampleError(f"a value is not finite in the server's output {output!r:.{_SHOWN}}")
        return values
