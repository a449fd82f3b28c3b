"""Finite-element models: forms, quantities and the two solver paths."""
