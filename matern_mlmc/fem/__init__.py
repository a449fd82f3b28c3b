"""Finite-element models: forms, quantities and the two solver paths."""

import matern_mlmc.libraries  # noqa: F401  before any module here imports DOLFINx
