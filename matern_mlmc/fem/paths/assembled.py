"""Readings that DOLFINx assembles for one sample after another, on any path."""

from collections.abc import Iterator

import matern_mlmc.support.libraries  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from matern_mlmc.assembly.forms import compile_form
from matern_mlmc.batched.lanes import from_batch
from matern_mlmc.fem.discrete import Discrete
from matern_mlmc.fem.paths.solutions import Solutions
from matern_mlmc.physics.readings import Reading


def each_sample(problem: Discrete, solutions: Solutions) -> Iterator[None]:
    """Put each sample's solution and coefficients into the equation's functions, in turn."""
    fields = from_batch(solutions.fields, solutions.samples)
    for values, field, *own in zip(solutions.values, fields, *solutions.own, strict=True):
        problem.set_field(field)
        problem.set_own(own)
        problem.solution.x.array[:] = values
        yield


def assembled(form: ufl.Form, problem: Discrete) -> Reading:
    """Return the reading of any form without test functions."""
    compiled = compile_form(form)
    return lambda solutions: np.array(
        [fem.assemble_scalar(compiled) for _ in each_sample(problem, solutions)]
    )
