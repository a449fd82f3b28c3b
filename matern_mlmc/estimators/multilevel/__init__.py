"""Multilevel Monte Carlo and quasi-Monte Carlo."""
