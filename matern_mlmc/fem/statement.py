"""An equation for finite elements, before it is put on any level."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from matern_mlmc.physics.parameters import NO_PARAMETERS, Parameters

if TYPE_CHECKING:
    from matern_mlmc.fem.discretisation import Discretisation
    from matern_mlmc.fem.equation import Equation


@dataclass(frozen=True)
class Statement:
    """How an equation is stated on each level, and what is known of it beforehand.

    Attributes:
        data: the equation's inputs, for the description that a store keeps.
        is_plain: whether the data and the field are free of the user's code, so that the disk cache
            can identify a level by them.
        is_definite: whether it is known to be linear, symmetric and positive definite.
        field_names: the names of the random fields other than Z.
        closure: whether the equation has the subgrid closure of Z.
        parameters: those that the data and the fields' means may hold.
        barriers: the boundaries along which its mesh is cut open.
        shown_barriers: those along which the mesh of its maps is, which all scenarios share.
        end: the time at which a transient equation ends if it has no quantity.
        has_scenarios: whether the model has other equations, so that this one may well stay still.
        is_observed: whether its quantities are those that were observed, and so need adjoints.
    """

    equation: Callable[["Discretisation"], "Equation"]
    data: Mapping[str, object]
    is_plain: bool = False
    is_definite: bool = False
    field_names: Sequence[str] = ()
    closure: bool = False
    parameters: Parameters = NO_PARAMETERS
    barriers: Sequence[str | int] = ()
    shown_barriers: Sequence[str | int] = ()
    end: float = 0.0
    has_scenarios: bool = False
    is_observed: bool = False
