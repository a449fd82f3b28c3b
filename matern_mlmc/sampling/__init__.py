"""The interface between models and estimators."""
