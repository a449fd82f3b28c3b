"""Loads MPI and PETSc, which must be done in this order and before DOLFINx is imported."""

from mpi4py import MPI

import petsc4py

from matern_mlmc.support import launcher

# PETSc's own handlers would turn SIGTERM or a closed pipe into an abort. It also starts and ends
# collectively, which ranks that work apart would wait on for ever. If the caller has started PETSc
# already, this does nothing.
petsc4py.init(
    ["matern_mlmc", "-no_signal_handler"],
    comm=MPI.COMM_SELF if launcher.independent_ranks else None,
)

from petsc4py import PETSc  # noqa: E402

__all__ = ["MPI", "PETSc"]
