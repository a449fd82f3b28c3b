"""What a solver path is: a way to solve one level's equation for a batch of samples."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from matern_mlmc.fem.paths.solutions import Solutions
from matern_mlmc.physics.readings import Reading
from matern_mlmc.sampling.draws import Draws
from matern_mlmc.support.arrays import Floats

if TYPE_CHECKING:
    import ufl

    from matern_mlmc.fem.discrete import Discrete


class Unsuitable(Exception):
    """A path cannot take an equation. The message says why."""


@dataclass(frozen=True, eq=False)
class Functional:
    """A number that depends on the solution u. It is the sum of the parts that are given.

    Attributes:
        form: a UFL form without test functions.
        weights: the vector w of the part w · u.
        reaction: the vector w of the part w · (F(u) − load). The residual F(u) − load is zero
            except where u is fixed, and there it is the flow in through the boundary.
        constant: a number.
        varying: for some factors, the place of their change, and a constant and weights on u that
            it multiplies.
    """

    form: "ufl.Form | None" = None
    weights: Floats | None = None
    reaction: Floats | None = None
    constant: float = 0.0
    varying: Sequence[tuple[int, float, Floats | None]] = ()

    def __add__(self, other: "Functional") -> "Functional":
        def both(name: str) -> Any:
            ours, theirs = getattr(self, name), getattr(other, name)
            return theirs if ours is None else ours if theirs is None else ours + theirs

        parts = map(both, ["form", "weights", "reaction", "constant"])
        return Functional(*parts, varying=[*self.varying, *other.varying])  # type: ignore[misc]


class SolverPath(Protocol):
    """Solves one level. A path that holds only arrays can be kept in the disk cache."""

    @property
    def name(self) -> str:
        """The value of the option `solver` that selects this path."""

    @property
    def failure(self) -> str:
        """The reason for the first failed solve, if the path knows it."""

    def draw(self, draws: Draws) -> list[Floats]:
        """Draw the equation's own random coefficients, each with a row for every sample."""

    def solve(self, fields: Floats, samples: int, own: Sequence[Floats] = ()) -> Solutions:
        """Solve for a batch of Z, and for the same samples' rows of what `draw` gave.

        If the equation holds parameters, `own` ends with one more array, of the factors' changes.
        """

    def gradient(self, reading: Reading) -> Callable[[Floats], Floats] | None:
        """Return the map from a pack of Z to a quantity's gradient in Z, if the path has one."""


class TransientPath(SolverPath, Protocol):
    def march(
        self, fields: Floats, samples: int, own: Sequence[Floats]
    ) -> Iterator[tuple[slice, int, Solutions]]:
        """Yield some rows, a step's number and their solutions, which the next step overwrites.

        `own` ends with the parameters' values, from which the path finds each step's changes.
        """


# A path, and the function that turns a functional into that path's fastest reading of it.
type Prepared = tuple[SolverPath, Callable[[Functional], Reading]]
# Prepares a path for a level's equation and a typical Z, or raises `Unsuitable`.
type PathMaker = Callable[[Discrete, Floats], Prepared]
