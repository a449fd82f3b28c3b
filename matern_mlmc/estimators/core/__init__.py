"""What all estimators share. Begin with `loop`, which states the algorithm."""
