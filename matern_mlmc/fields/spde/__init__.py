"""The field as the solution of a stochastic PDE that is driven by white noise."""
