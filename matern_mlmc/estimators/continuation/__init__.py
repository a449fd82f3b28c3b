"""Continuation multilevel Monte Carlo, on optimised mesh sizes."""
