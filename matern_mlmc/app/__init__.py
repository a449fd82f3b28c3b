"""The `matern-mlmc` command, and the problem files that it reads."""
