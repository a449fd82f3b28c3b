"""Compiled sparse linear algebra on many samples at once."""
