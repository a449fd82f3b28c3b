"""Multi-index Monte Carlo and quasi-Monte Carlo."""
