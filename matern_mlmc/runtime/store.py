"""The file of finished blocks, from which a run resumes.

It is an SQLite database with a rollback journal, so it is whole after a crash at any moment. The
layout is described in docs/parallel.md. A later layout must raise FORMAT_VERSION and read this one.
"""

import contextlib
import json
import logging
import os
import sqlite3
import time
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError, SetupError
from matern_mlmc.runtime.blocks import Block
from matern_mlmc.runtime.jobs import Meshes, Outcome, outcome_of
from matern_mlmc.runtime.moments import Moments
from matern_mlmc.sampling.model import Index
from matern_mlmc.sampling.schemes import Scheme
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.locks import Busy, file_lock, has_flock

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
APPLICATION_ID = 0x4D4C4D43  # "MLMC"

_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE facts (name TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE meshes (idx TEXT PRIMARY KEY, cells INTEGER, fingerprint TEXT);
CREATE TABLE blocks (
    stream TEXT NOT NULL, seed TEXT NOT NULL, indices TEXT NOT NULL, number INTEGER NOT NULL,
    samples INTEGER NOT NULL, seconds REAL NOT NULL, crc INTEGER NOT NULL, data BLOB NOT NULL,
    PRIMARY KEY (stream, seed, indices, number)
);
COMMIT;
"""
# Release 0.1.0 has no such tables, so each is made with the first block that has such data.
_EXTRAS = "controls", "accounts", "weights"
_EXTRA = """
CREATE TABLE IF NOT EXISTS {} (
    stream TEXT NOT NULL, seed TEXT NOT NULL, indices TEXT NOT NULL, number INTEGER NOT NULL,
    crc INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (stream, seed, indices, number)
)
"""
ONE_BLOCK = "WHERE stream = ? AND seed = ? AND indices = ? AND number = ?"
_WIDENS = "widens"  # a fact of stores whose runs may widen their inputs
_AT_RISK = 0.25  # seconds of sampling that may be uncommitted, unless the disk is slow
_DISK_SHARE = 0.01  # the share of the time that commits may take


def connect(path: Path, *, create: bool = False) -> sqlite3.Connection:
    """Open a store, after checking that it is one and that this version can read it."""
    if not create and not path.is_file():
        raise InputError(f"the store {path} does not exist")
    connection = None
    try:
        # Without the file system's locks, a reader may meet a commit that is half written.
        address = path.absolute().as_uri() + "?nolock=1" * (not has_flock(path.absolute().parent))
        connection = sqlite3.connect(address, timeout=60, uri=True)
        kind, version, tables = connection.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if create and not (kind or tables):
            connection.executescript(_SCHEMA)
        elif kind != APPLICATION_ID:
            raise sqlite3.DatabaseError("it is not a store of samples")
        elif version > FORMAT_VERSION:
            raise sqlite3.DatabaseError(f"its format {version} needs a newer matern-mlmc")
    except sqlite3.Error as error:
        if connection:
            connection.close()
        raise InputError(
            f"{path} cannot be used as a store, and is left as it is: {error}"
        ) from None
    return connection


def block_values(data: bytes, crc: int, samples: int, indices: int) -> Floats | None:
    """Return a stored block as an array (samples, indices, quantities), or None if damaged."""
    if zlib.crc32(data) != crc:
        return None
    return np.frombuffer(data, "<f8").reshape(samples, indices, -1)


def facts_of(connection: sqlite3.Connection) -> dict[str, Any]:
    """Return a store's facts, except for the last result, which may be large."""
    rows = connection.execute("SELECT * FROM facts WHERE name != 'result'")
    return {name: json.loads(text) for name, text in rows}


def streams_of(connection: sqlite3.Connection) -> list[str]:
    """Return the names of the kinds of draws that a store has samples of."""
    return sorted(stream for (stream,) in connection.execute("SELECT DISTINCT stream FROM blocks"))


def keep_result(path: Path, result: object) -> None:
    """Save a run's result in the store, in place of the previous one."""
    with contextlib.closing(connect(path)) as connection:
        try:
            with connection:
                connection.execute("REPLACE INTO facts VALUES ('result', ?)", [json.dumps(result)])
        except sqlite3.Error as error:
            log.warning("The store %s cannot keep the result (%s).", path, error)


def _key(block: Block, seed: int) -> tuple[str, str, str, int]:
    return block.scheme.name, str(seed), json.dumps(block.term.indices), block.number


class Store:
    """A store that one run has opened and locked. Nothing is written until a block is added.

    Attributes:
        scheme: the run's draws, which are those asked for unless the store keeps earlier points.
        allows_widening: false for a store of an earlier release, whose samples would go to waste.
    """

    def __init__(self, path: str | os.PathLike[str], seed: int, scheme: Scheme) -> None:
        if (
            not isinstance(path, str | os.PathLike)
            or not os.fspath(path)
            or "\0" in os.fspath(path)
        ):
            raise InputError(f"the store must be a file's name, not {path!r}")
        self.path, self.seed = Path(path), seed
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise InputError(f"the store {path} must be a file in a folder that exists")
        self._lock = contextlib.ExitStack()
        try:
            self._lock.enter_context(file_lock(Path(f"{self.path.resolve()}.lock"), wait=False))
        except Busy:
            raise InputError(f"another run is using the store {path}") from None
        except OSError as error:
            raise InputError(f"cannot write the store {path}: {error.strerror}") from None
        with contextlib.ExitStack() as undo:
            undo.callback(self._lock.close)
            self._connection = connect(self.path.absolute(), create=True)
            undo.callback(self._connection.close)
            with self._reporting("read"):
                self.facts = facts_of(self._connection)
                rows = self._connection.execute("SELECT * FROM meshes").fetchall()
                tables = self._connection.execute("SELECT name FROM sqlite_master").fetchall()
                self.streams = streams_of(self._connection)
            self.scheme = scheme.continuing(self.streams)
            undo.pop_all()
        self.stream = self.scheme.name
        self.allows_widening = not self.facts or _WIDENS in self.facts
        self.meshes: Meshes = {
            tuple(json.loads(index)): (cells, fingerprint) for index, cells, fingerprint in rows
        }
        self._changed, self._tables = False, {name for (name,) in tables}
        self._pending_extras: dict[str, list[tuple[object, ...]]] = {}
        self._pending: list[tuple[object, ...]] = []
        self._pending_seconds, self._commit_seconds = 0.0, 0.0

    def get(self, planned: Block) -> Outcome | None:
        """Return a block as it is stored, whatever its planned size, or None if it is missing."""
        if not (found := self._read(planned, self.seed)):
            return None
        (values, seconds), extras = found, {}
        count = len(planned.term.indices)
        shapes = {"accounts": (2, 1 + count), "weights": (len(values), count)}
        shapes |= {"controls": (len(values), 1)} if planned.controlled else {}
        for table in self._tables & shapes.keys():
            query = f"SELECT data, crc FROM {table} {ONE_BLOCK}"
            for data, crc in self._select(query, *_key(planned, self.seed)):
                extras[table] = stored = block_values(data, crc, *shapes[table])
                if stored is None:
                    return None
        controls, accounts, weights = map(extras.get, _EXTRAS)
        block = replace(planned, samples=len(values))
        outcome = outcome_of(
            block, self.seed, values, seconds, None if controls is None else controls[:, 0]
        )
        return replace(
            outcome,
            accounts=None if accounts is None else Moments.known(len(values), *accounts),
            weights=None if weights is None else weights[..., 0],
        )

    def values(self, block: Block, seed: int) -> Floats | None:
        """Return the values of a block, or None if it is missing or damaged."""
        return found[0] if (found := self._read(block, seed)) else None

    def _read(self, block: Block, seed: int) -> tuple[Floats, float] | None:
        for data, crc, samples, seconds in self._select(
            f"SELECT data, crc, samples, seconds FROM blocks {ONE_BLOCK}", *_key(block, seed)
        ):
            if (values := block_values(data, crc, samples, len(block.term.indices))) is not None:
                return values, seconds
        return None

    def seeds(self) -> list[int]:
        """Return the seeds that have samples in this run's stream."""
        rows = self._select("SELECT DISTINCT seed FROM blocks WHERE stream = ?", self.stream)
        return sorted(int(seed) for (seed,) in rows)

    def sizes(self, stream: str, seed: int) -> dict[tuple[Index, ...], dict[int, int]]:
        """Return each block's number of samples, by its term's indices and its own number."""
        found: dict[tuple[Index, ...], dict[int, int]] = {}
        for text, number, samples in self._select(
            "SELECT indices, number, samples FROM blocks WHERE stream = ? AND seed = ?",
            stream,
            str(seed),
        ):
            found.setdefault(tuple(map(tuple, json.loads(text))), {})[number] = samples
        return found

    def seconds(self) -> float:
        """Return the seconds that the stored samples of this run's stream and seed took."""
        query = "SELECT total(seconds) FROM blocks WHERE stream = ? AND seed = ?"
        return self._select(query, self.stream, str(self.seed))[0][0]

    def _select(self, query: str, *parameters: object) -> list[Any]:
        with self._reporting("read"):
            return self._connection.execute(query, parameters).fetchall()

    def set_aside(self, version: int, successor: int) -> str:
        """Move all samples to streams that no run reads, and begin afresh. Return their names."""
        prefix, execute = f"v{version}-", self._connection.execute
        earlier = {name: x for name, x in self.facts.items() if name != "set_aside"}
        earlier["meshes"] = [[index, *each] for index, each in self.meshes.items()]
        aside = self.facts.get("set_aside", {}) | {prefix: earlier}
        kept = {"sampling_version": successor, "signatures": {}, "warnings": []}
        kept |= {"stream": prefix + self.facts["stream"]} if "stream" in self.facts else {}
        with self._reporting("write"), self._connection:
            execute("UPDATE blocks SET stream = ? || stream WHERE stream NOT GLOB 'v*'", [prefix])
            execute("DELETE FROM meshes")
            for table in _EXTRAS:
                execute(f"DROP TABLE IF EXISTS {table}")
            for name, value in (changes := kept | {"set_aside": aside}).items():
                execute("REPLACE INTO facts VALUES (?, ?)", (name, json.dumps(value)))
            self.streams = streams_of(self._connection)
        self.facts, self.meshes, self._tables = self.facts | changes, {}, set()
        return ", ".join(map(repr, self.streams))

    def add(self, block: Block, outcome: Outcome, facts: Mapping[str, object]) -> None:
        assert outcome.values is not None
        data = outcome.values.astype("<f8", copy=False).tobytes()
        key = _key(block, self.seed)
        self._pending.append((*key, block.samples, outcome.seconds, zlib.crc32(data), data))
        moments = outcome.accounts
        accounts = np.array([moments.mean, moments.variance]) if moments else None
        for table, extra in zip(
            _EXTRAS, [outcome.controls, accounts, outcome.weights], strict=True
        ):
            if extra is not None:
                data = extra.astype("<f8", copy=False).tobytes()
                self._pending_extras.setdefault(table, []).append((*key, zlib.crc32(data), data))
        self.facts |= {**facts, _WIDENS: True} if self.allows_widening else facts
        self.meshes |= outcome.meshes
        self._pending_seconds += outcome.seconds + outcome.setup_seconds
        if self._pending_seconds >= max(_AT_RISK, self._commit_seconds / _DISK_SHARE):
            self.commit()

    def remember(self, facts: Mapping[str, object]) -> None:
        self.facts |= facts
        self._changed = True

    def commit(self) -> None:
        if not (self._pending or self._changed):
            return
        started, many = time.perf_counter(), self._connection.executemany
        facts = [(name, json.dumps(value)) for name, value in self.facts.items()]
        meshes = [(json.dumps(index), *each) for index, each in self.meshes.items()]
        with self._reporting("write"), self._connection:
            many("INSERT OR REPLACE INTO facts VALUES (?, ?)", facts)
            many("INSERT OR REPLACE INTO meshes VALUES (?, ?, ?)", meshes)
            many("INSERT OR REPLACE INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?)", self._pending)
            for table, rows in self._pending_extras.items():
                self._connection.execute(_EXTRA.format(table))
                many(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?, ?, ?, ?)", rows)
        self._tables, self._pending_extras = self._tables | self._pending_extras.keys(), {}
        self._pending, self._pending_seconds, self._changed = [], 0.0, False
        self._commit_seconds = time.perf_counter() - started

    def close(self) -> None:
        try:
            self.commit()
        finally:
            self._connection.close()
            self._lock.close()

    @contextlib.contextmanager
    def _reporting(self, verb: str) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            self._pending, self._pending_extras, self._changed = [], {}, False
            kept = "; it keeps the blocks written before, so the run can resume" * (verb == "write")
            raise SetupError(f"cannot {verb} the store {self.path} ({error}){kept}") from None
