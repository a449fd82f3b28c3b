"""What fields and equations share of DOLFINx and PETSc."""
