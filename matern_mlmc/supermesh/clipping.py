"""Clipping a simplex by half-spaces.

A vertex is a row of *values*: affine functions evaluated there, starting with the barycentric
coordinates of the simplex that is clipped. A half-space is where one of the values is not
negative. Only signs decide how a simplex is split, so its pieces tile it whatever the rounding.
"""

import numpy as np

from matern_mlmc.batched.lanes import kernel
from matern_mlmc.support.arrays import Floats, Ints

# A value this close to zero is zero: the vertex lies on the plane.
ON_PLANE = 1e-14


def workspace(dimension: int, values: int, planes: int) -> Floats:
    """Return room for one simplex's pieces. A plane splits a piece into `dimension` at most."""
    return np.zeros((dimension**planes + 1, dimension + 1, values))


@kernel
def clip(pieces: Floats, first_plane: int, planes: int) -> int:
    """Cut `pieces[0]` down to where the values from `first_plane` on are not negative.

    Return the number of simplices that the result fills at the start of `pieces`.
    """
    corners, width = pieces.shape[1], pieces.shape[2]
    spare = len(pieces) - 1
    count = 1
    for plane in range(first_plane, first_plane + planes):
        piece = 0
        while piece < count:
            inside = outside = -1
            for corner in range(corners):
                if pieces[piece, corner, plane] > ON_PLANE:
                    inside = corner
                elif pieces[piece, corner, plane] < -ON_PLANE and outside < 0:
                    outside = corner
            if outside < 0:
                piece += 1
            elif inside < 0:
                count -= 1
                for corner in range(corners):
                    for value in range(width):
                        pieces[piece, corner, value] = pieces[count, corner, value]
            else:
                # Split the edge from `inside` to `outside` at the plane. One half loses a vertex
                # outside. The other loses one inside, and is kept only if it has another.
                high, low = pieces[piece, inside, plane], pieces[piece, outside, plane]
                share = high / (high - low)
                for value in range(width):
                    start = pieces[piece, inside, value]
                    pieces[spare, 0, value] = start + share * (
                        pieces[piece, outside, value] - start
                    )
                pieces[spare, 0, plane] = 0.0
                another = False
                for corner in range(inside):
                    another |= pieces[piece, corner, plane] > ON_PLANE
                if another:
                    for corner in range(corners):
                        for value in range(width):
                            pieces[count, corner, value] = pieces[piece, corner, value]
                    for value in range(width):
                        pieces[count, inside, value] = pieces[spare, 0, value]
                    count += 1
                for value in range(width):
                    pieces[piece, outside, value] = pieces[spare, 0, value]
    return count


@kernel
def fraction(pieces: Floats, piece: int) -> float:
    """Return a piece's share of the volume of the simplex that it was cut from."""
    p = pieces
    if p.shape[1] == 2:
        return abs(p[piece, 1, 1] - p[piece, 0, 1])
    a, b = p[piece, 1, 1] - p[piece, 0, 1], p[piece, 1, 2] - p[piece, 0, 2]
    d, e = p[piece, 2, 1] - p[piece, 0, 1], p[piece, 2, 2] - p[piece, 0, 2]
    if p.shape[1] == 3:
        return abs(a * e - b * d)
    c, f = p[piece, 1, 3] - p[piece, 0, 3], p[piece, 2, 3] - p[piece, 0, 3]
    g, h = p[piece, 3, 1] - p[piece, 0, 1], p[piece, 3, 2] - p[piece, 0, 2]
    i = p[piece, 3, 3] - p[piece, 0, 3]
    return abs(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))


def clip_all(values: Floats, planes: int) -> tuple[Ints, Floats, Floats]:
    """Clip simplices (count, corners, values) to where their last `planes` values are not negative.

    Return each piece's simplex, its values, and its share of that simplex's volume.
    """
    _, corners, width = values.shape
    pieces = workspace(corners - 1, corners + width, planes)
    room = 2 * len(values) + len(pieces)
    while True:
        found = np.empty(room, np.int64), np.empty((room, corners, width)), np.empty(room)
        count = _clip_all(np.ascontiguousarray(values), planes, pieces, *found)
        if count >= 0:
            return found[0][:count], found[1][:count], found[2][:count]
        room *= 3


@kernel
def _clip_all(
    values: Floats, planes: int, pieces: Floats, origins: Ints, result: Floats, shares: Floats
) -> int:
    """Return the number of pieces, or −1 if there is not room for them."""
    corners, width = values.shape[1], values.shape[2]
    count = 0
    for simplex in range(len(values)):
        for corner in range(corners):
            for i in range(corners):
                pieces[0, corner, i] = 1.0 if i == corner else 0.0
            for i in range(width):
                pieces[0, corner, corners + i] = values[simplex, corner, i]
        for piece in range(clip(pieces, corners + width - planes, planes)):
            if count == len(origins):
                return -1
            origins[count], shares[count] = simplex, fraction(pieces, piece)
            for corner in range(corners):
                for i in range(width):
                    result[count, corner, i] = pieces[piece, corner, corners + i]
            count += 1
    return count
