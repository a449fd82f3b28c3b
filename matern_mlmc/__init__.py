"""Multilevel Monte Carlo for flow through uncertain media."""
