"""Runs a model in seeded blocks of samples and keeps their statistics."""
