"""Estimators. They know a model only through the sampling interface."""
