"""Reading the samples in a store."""

import contextlib
import csv
import json
import os
import re
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.runtime.store import ONE_BLOCK, block_values, connect, facts_of
from matern_mlmc.sampling.widened import is_widened
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.text import printable

type Levels = tuple[Any, ...]  # a term's levels: numbers, or tuples for several directions


class Samples:
    """The samples in a store. You may read them while a run is adding more.

    Samples with widened inputs are left out, since they do not follow the quantities' law.

    Args:
        path: the file that a run was given as its `store`.

    Attributes:
        quantity_names: the names of the quantities, which are the last axis of the arrays.
        seeds: the seeds that have samples.
        streams: the kinds of draws, such as "random", "antithetic" or a point set's name.

    Example:
        >>> def model(level, draws):  # its mean tends to 1 as the level grows
        ...     return (1 + 4.0**-level) * (1 + 0.2 * draws.normal(1))
        >>> result = mm.mlmc(model, rmse=0.02, store="run.store")
        >>> values = mm.Samples("run.store").arrays()[1, 0]  # of the levels 1 and 0
        >>> values.shape[1:]
        (2, 1)
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).absolute()
        with self._open() as connection:
            self.quantity_names: list[str] = facts_of(connection).get("quantity_names", [])
            keys = connection.execute("SELECT stream, seed, indices, number FROM blocks").fetchall()
            table = connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'weights'")
            self._is_weighted = bool(table.fetchall())
        keys = [key for key in keys if not is_widened(key[0])]
        self._keys = sorted((stream, int(s), json.loads(i), n) for stream, s, i, n in keys)
        self.streams = sorted({key[0] for key in self._keys})
        self.seeds = sorted({key[1] for key in self._keys})

    def arrays(self, seed: int | None = None, stream: str | None = None) -> dict[Levels, Floats]:
        """Return arrays (samples, levels, quantities) by their levels, such as (0,) and (1, 0).

        The seed and the stream may be omitted if there is only one.
        """
        return self._joined(seed, stream, weights=False)

    def weights(self, seed: int | None = None, stream: str | None = None) -> dict[Levels, Floats]:
        """Return the weight of each sample in `arrays`, as arrays (samples, levels).

        They are 1, unless the model has observations. Its samples follow the posterior
        only with their weights.
        """
        return self._joined(seed, stream, weights=True)

    def _joined(
        self, seed: int | None, stream: str | None, *, weights: bool
    ) -> dict[Levels, Floats]:
        for name, given, held in [("seed", seed, self.seeds), ("stream", stream, self.streams)]:
            if given not in held and (given is not None or len(held) > 1):
                raise InputError(f"choose a {name} that the store has: {held}")
        parts: dict[Levels, list[Floats]] = {}
        for _, _, levels, _, *found in self._blocks(stream, seed):
            parts.setdefault(levels, []).append(found[weights])
        return {levels: np.concatenate(blocks) for levels, blocks in parts.items()}

    def write_csv(self, file: IO[str]) -> None:
        """Write a row for each sample and level to an open text file."""
        writer = csv.writer(file, lineterminator="\n")
        names = [*map(_inert, self.quantity_names), *["weight"] * self._is_weighted]
        writer.writerow(["stream", "seed", "term", "block", "sample", "level", *names])
        for stream, seed, levels, number, values, weights in self._blocks(None, None):
            values = np.dstack([values, weights]) if self._is_weighted else values
            labels = ["x".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in levels]
            term = f"L{'-L'.join(labels)}"
            writer.writerows(
                [_inert(stream), seed, term, number, sample, level, *row]
                for sample, rows in enumerate(values.tolist())
                for level, row in zip(labels, rows, strict=True)
            )

    def _blocks(self, *only: object) -> Iterator[tuple[str, int, Levels, int, Floats, Floats]]:
        """Yield stored blocks, with one query each so that a writing run never waits long."""
        with self._open() as connection:
            for stream, seed, indices, number in self._keys:
                if only[0] not in (None, stream) or only[1] not in (None, seed):
                    continue
                key = stream, str(seed), json.dumps(indices), number
                query = f"SELECT data, crc, samples FROM blocks {ONE_BLOCK}"
                ((data, crc, samples),) = connection.execute(query, key).fetchall()
                values = block_values(data, crc, samples, len(indices))
                weights: Floats | None = np.ones((samples, len(indices), 1))
                if self._is_weighted:
                    query = f"SELECT data, crc FROM weights {ONE_BLOCK}"
                    data, crc = connection.execute(query, key).fetchone() or (b"", 1)
                    weights = block_values(data, crc, samples, len(indices))
                if values is None or weights is None:
                    raise InputError(
                        f"block {number} of {indices} in {self._path} is damaged; "
                        "running the problem again replaces it"
                    )
                yield stream, seed, _levels(indices), number, values, weights[..., 0]

    @contextlib.contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        with contextlib.closing(connect(self._path)) as connection:
            try:
                yield connection
            except sqlite3.Error as error:
                raise InputError(f"cannot read the store {self._path}: {error}") from None


def last_run(samples: Samples) -> tuple[str, str]:
    """Return the result of a store's last run as JSON, and the name of that run's stream."""
    with samples._open() as connection:
        row = connection.execute("SELECT json FROM facts WHERE name = 'result'").fetchone()
        if row is None:
            raise InputError(
                f"the store {samples._path} has no result yet. Run its problem again to resume, "
                "with --max-seconds for a result soon"
            )
        return row[0], facts_of(connection)["stream"]


def _levels(indices: Sequence[Any]) -> Levels:
    return tuple(tuple(index) if len(index) > 1 else index[0] for index in indices)


def _inert(name: str) -> str:
    """Return a name escaped so that a spreadsheet cannot take it for a formula.

    A cell that starts with =, +, - or @ is a formula, even after a `;`.
    """
    return re.sub(r"(^|[;,])(?=[\s\"]*[=+\-@])", r"\1'", printable(name))
