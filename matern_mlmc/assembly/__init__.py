"""What fields and equations share of DOLFINx and PETSc."""

import matern_mlmc.libraries  # noqa: F401  before any module here imports DOLFINx
