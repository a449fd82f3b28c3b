"""Whether a store's samples are those of a model."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError
from matern_mlmc.runtime.jobs import Worker
from matern_mlmc.runtime.store import Store
from matern_mlmc.sampling.model import directions_of, hints_of

# Raise it when the package's models turn the same draws into other samples of the same law. Stored
# samples stay good, but can then not be recognised by computing them again.
SAMPLING_VERSION = 1


def facts(worker: Worker) -> dict[str, Any]:
    description = json.loads(json.dumps(hints_of(worker.model).description))
    return {"description": description, "sampling_version": SAMPLING_VERSION}


def same_values(ours: Floats, theirs: Floats) -> bool:
    """To the rounding that another machine or solver may bring."""
    if ours.shape != theirs.shape:
        return False
    scale = 1e-6 * np.ptp(theirs, axis=0) + 1e-9 * np.abs(theirs).max(axis=0)
    return bool((np.abs(ours - theirs) <= scale).all())


def require_match(store: Store, worker: Worker) -> None:
    if store.facts and (found := list(_differences(store, worker))):
        raise InputError(
            f"the store {store.path} holds samples of another problem, and is left as it is: "
            + "; ".join(found)
        )


def _differences(store: Store, worker: Worker) -> Iterator[str]:
    hints = hints_of(worker.model)
    ours, theirs = facts(worker)["description"], store.facts["description"]
    if hints.quantity_names:
        ours, theirs = ours | {"quantities": [*hints.quantity_names]}, dict(theirs)
        theirs["quantities"] = store.facts["quantity_names"]
    changed = [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
    for key in changed:
        there, here = (json.dumps(each.get(key), ensure_ascii=False) for each in (theirs, ours))
        yield f"{key} is {there} there and {here} here"
    if changed:
        return
    directions = directions_of(worker.model)
    for index, (cells, fingerprint) in sorted(store.meshes.items()):
        beyond = hints.max_level is not None and max(index) > hints.max_level
        beyond |= len(index) != directions or hints.attainable(index[0]) > index[0] + 1e-6
        if not beyond and fingerprint != hints.fingerprint(index):
            yield (
                f"the mesh of level {','.join(map(str, index))} or its padding differs "
                f"({cells} cells there and {hints.cells(index)} here)"
            )
            return
    # Code cannot be compared, so its results are.
    if not hints.fully_described and store.facts["sampling_version"] == SAMPLING_VERSION:
        for block, seed, values in store.first_blocks(directions):
            again = worker.run(block, seed, keep_values=True).values
            if again is None or not same_values(again, values):
                yield f"the same draws give other values on {block.term}"
                return
