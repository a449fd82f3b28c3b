"""Statistics beyond the mean, estimated from the same samples."""
