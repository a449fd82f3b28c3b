"""Makes groups from arrays with a value for each cell, as VTU and XDMF files have them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from matern_mlmc.geometry.elements import SHAPES, Elements, GroupKey
from matern_mlmc.support.arrays import Ints

_GMSH_TAGS = ["gmsh:physical", "CellEntityIds"]  # where physical groups usually are
_MATERIALS = "MaterialIDs"  # OpenGeoSys's regions
_MAX_GROUPS = 256  # an array with more values holds data, not groups


@dataclass(frozen=True)
class CellBlock:
    """Cells of one shape, and the place of each among all the cells of its file."""

    shape: str
    nodes: Ints
    places: Ints


def tagged(
    blocks: Sequence[CellBlock],
    arrays: Mapping[str, np.ndarray],
    names: Mapping[tuple[int, int], str] | None = None,
) -> Iterator[Elements]:
    """Yield all the cells, and then a group for each value of each whole-numbered array.

    A group is called `array:value`, and in the array that holds tags also by its number. `names`
    gives the groups' names by number and dimension.
    """
    count = sum(len(block.nodes) for block in blocks)
    whole = {
        name: values.ravel()
        for name, values in arrays.items()
        if values.size == count and np.isfinite(values).all() and not np.mod(values, 1).any()
    }
    tags = [name for name in _GMSH_TAGS if name in whole] or [*whole] * (len(whole) == 1)
    for block in blocks:
        yield Elements(block.shape, block.nodes)
        for array in tags[:1] or whole:
            values = whole[array][block.places]
            distinct = [*map(int, np.unique(values))]
            for value in distinct if len(distinct) <= _MAX_GROUPS else ():
                key: GroupKey = None, f"{array}:{value}"
                aliases = [str(value)] * (array == _MATERIALS)
                if tags:
                    name = (names or {}).get((value, SHAPES[block.shape][0]), "")
                    key, aliases = (value, name), [key[1]]
                yield Elements(block.shape, block.nodes[values == value], (key,), (*aliases,))
