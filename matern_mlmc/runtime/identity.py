"""Checks whether the samples in a store are those of a given model.

Plain data and meshes are compared directly. Code cannot be, so a store keeps the signature of the
model that made its samples. Under another signature they are all computed again before any is used.
"""

import json
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from matern_mlmc.errors import InputError
from matern_mlmc.runtime.blocks import Block, Term
from matern_mlmc.runtime.dispatch import Backlog, Dispatcher
from matern_mlmc.runtime.store import Store
from matern_mlmc.sampling.model import Model, directions_of, hints_of
from matern_mlmc.sampling.schemes import Scheme
from matern_mlmc.sampling.widened import widenings
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.signature import signature
from matern_mlmc.support.text import duration

log = logging.getLogger(__name__)

# Raise it when the package's models come to make other meshes, or other samples of the same law
# from the same draws. Stored samples stay good, but can then not be recognised by computing them
# again.
SAMPLING_VERSION = 4

_DESCRIBED = (
    "described"  # the signature of a model that its description and meshes tell from others
)
# The most signatures that are kept. A model's own caches may give it a new one after each run.
_SIGNATURES = 8
# A function may read a file, which no signature shows. So a share of the samples of the two
# coarsest terms is always computed again, up to a number that shows a change in one sample of a few
# hundred.
_SPOT_SHARE, _SPOT_SAMPLES = 1 / 8, 2048

# A function that gives a term's block from the block's number and that of its first sample.
type BlockAt = Callable[[Term, int, int], Block]


def facts(model: Model) -> dict[str, Any]:
    description = json.loads(json.dumps(hints_of(model).description, default=_plain))
    return {"description": description, "sampling_version": SAMPLING_VERSION}


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise InputError(f"a model's description must hold plain values, and has {value!r}")


def same_values(ours: Floats, theirs: Floats) -> bool:
    """Return whether values agree up to the rounding of another machine or solver."""
    if ours.shape != theirs.shape:
        return False
    scale = 1e-6 * np.ptp(theirs, axis=0) + 1e-9 * np.abs(theirs).max(axis=0)
    return bool((np.abs(ours - theirs) <= scale).all())


class Admission:
    """Checks that a store's samples are a model's, and records the model's signature there."""

    def __init__(self, store: Store, model: Model, dispatcher: Dispatcher, block: BlockAt) -> None:
        self._store, self._model, self._dispatcher, self._block = store, model, dispatcher, block
        self._hints, self._directions = hints_of(model), directions_of(model)
        self._key = f"{store.stream} {store.seed} {self._directions}"
        self._signature = signature(model)

    def admit(self, expect: Callable[[float], None]) -> list[str]:
        """Raise `InputError` if the store is another problem's. Return warnings for the result.

        `expect` is told the seconds that computing samples again will take.
        """
        store, warnings = self._store, []
        if store.facts and (changes := [*self._changed_data()]):
            raise self._refusal("; ".join(changes))
        version = store.facts.get("sampling_version", SAMPLING_VERSION)
        is_outdated = version < SAMPLING_VERSION and self._signature.is_revised
        if change := self._changed_mesh() or self._changed_values(is_outdated, expect):
            if not is_outdated:
                raise self._refusal(change)
            streams = store.set_aside(version, SAMPLING_VERSION)
            warnings.append(
                "The store's samples are from an earlier release, which meshed or drew this "
                f"problem in another way. They are not used, and stay in it as {streams}."
            )
        known = self._known if self._name(self._signature.digest) in self._known else []
        store.facts = facts(self._model) | store.facts
        self._sign([*known, self._name(self._signature.digest)])
        return warnings

    def close(self) -> None:
        """Record the model's signature after the run too, since its caches may have changed."""
        if not self._signature.is_plain:
            self._sign([*self._known, signature(self._model).digest])

    @property
    def _known(self) -> list[str]:
        return self._store.facts.get("signatures", {}).get(self._key, [])

    def _name(self, digest: str | None) -> str | None:
        return _DESCRIBED if self._signature.is_plain else digest

    def _sign(self, signatures: list[str | None]) -> None:
        first, *later = dict.fromkeys(each or "unknown" for each in signatures)
        kept = {self._key: [first, *later[1 - _SIGNATURES :]]}
        self._store.facts["signatures"] = self._store.facts.get("signatures", {}) | kept

    def _refusal(self, difference: str) -> InputError:
        return InputError(
            f"the store {self._store.path} holds samples of another problem, and is left as it "
            f"is: {difference}"
        )

    def _changed_data(self) -> Iterator[str]:
        ours, theirs = facts(self._model)["description"], dict(self._store.facts["description"])
        if self._hints.quantity_names:
            ours["quantities"] = [*self._hints.quantity_names]
            theirs["quantities"] = self._store.facts["quantity_names"]
        for key in (key for key in ours | theirs if ours.get(key) != theirs.get(key)):
            there, here = (json.dumps(each.get(key), ensure_ascii=False) for each in (theirs, ours))
            yield f"{key} is {there} there and {here} here"

    def _has(self, index: tuple[float, ...]) -> bool:
        hints = self._hints
        if len(index) != self._directions or hints.attainable(index[0]) > index[0] + 1e-6:
            return False
        return hints.max_level is None or max(index) <= hints.max_level

    def _changed_mesh(self) -> str | None:
        for index, (cells, fingerprint) in sorted(self._store.meshes.items()):
            if self._has(index) and fingerprint != self._hints.fingerprint(index):
                return (
                    f"the mesh of level {','.join(map(str, index))} or its sampler differs "
                    f"({cells} cells there and {self._hints.cells(index)} here)"
                )
        return None

    def _changed_values(self, is_outdated: bool, expect: Callable[[float], None]) -> str | None:
        signatures = self._store.facts.get("signatures", {})
        everyone = {each for known in signatures.values() for each in known}
        if self._signature.is_plain and everyone <= {_DESCRIBED} and (everyone or is_outdated):
            return None
        if change := self._spot_check():
            return change
        # Release 0.1.0 kept no signatures. If the model is plain, most such stores are its own.
        is_known = self._name(self._signature.digest) in self._known
        if is_known or (self._signature.is_plain and not self._known):
            return None
        return self._full_check(expect)

    def _spot_check(self) -> str | None:
        """Compute some coarse samples again, and return how they differ, or None.

        They are of this run's seed or, if that has no samples yet, of another.
        """
        seeds = self._store.seeds()
        for seed in [self._store.seed] if self._store.seed in seeds else seeds[:1]:
            for term, sizes in [*self._terms(self._store.scheme, seed).items()][:2]:
                enough = min(_SPOT_SHARE * sum(sizes.values()), _SPOT_SAMPLES)
                for block in self._blocks(term, self._store.scheme, sizes):
                    if block.start >= enough:
                        break
                    values = self._dispatcher.local.run(block, seed, keep_values=True).values
                    if change := self._compare(block, seed, values):
                        return change
        return None

    def _full_check(self, expect: Callable[[float], None]) -> str | None:
        seed, seconds = self._store.seed, self._store.seconds()
        blocks: dict[Term, list[Block]] = {}
        for scheme in [self._store.scheme, *widenings(self._store.scheme, self._store.streams)]:
            for term, sizes in self._terms(scheme, seed).items():
                blocks.setdefault(term, []).extend(self._blocks(term, scheme, sizes))
        backlogs = {t: Backlog(iter(x), sum(b.samples for b in x)) for t, x in blocks.items()}
        if not backlogs:
            return None
        cause = "The store does not know the model's code as it is now"
        if self._signature.digest is None:
            cause = f"A part of the model cannot be compared ({self._signature.obstacle})"
        level = logging.WARNING if seconds > 1 else logging.INFO
        message = "%s, so its samples are computed again, to check them. They took %s."
        log.log(level, message, cause, duration(seconds))
        expect(seconds / 2)
        for block, outcome in self._dispatcher.run(backlogs, math.inf, lambda activity: None):
            if change := self._compare(block, seed, outcome.values):
                return change
        return None

    def _terms(self, scheme: Scheme, seed: int) -> dict[Term, dict[int, int]]:
        """Return the block sizes of the stored terms that this model has, coarsest first."""
        return {
            Term(indices, (0,) * len(indices)): sizes  # a store has no signs
            for indices, sizes in sorted(self._store.sizes(scheme.name, seed).items())
            if all(map(self._has, indices))
        }

    def _blocks(self, term: Term, scheme: Scheme, sizes: dict[int, int]) -> Iterator[Block]:
        """Yield a term's stored blocks, between which a killed run may have left gaps."""
        start = 0
        for number in range(max(sizes) + 1):
            block = self._block(term, number, start)
            if number in sizes:
                yield (block := Block(term, number, sizes[number], start, scheme))
            start += block.samples

    def _compare(self, block: Block, seed: int, values: Floats | None) -> str | None:
        stored = self._store.values(block, seed)
        if stored is None or (values is not None and same_values(values, stored)):
            return None  # a damaged block is never used
        return f"the same draws give other values on {block.term}"
