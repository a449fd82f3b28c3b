"""Tools around a run: checking a model's convergence, planning a run, and replaying a sample."""
