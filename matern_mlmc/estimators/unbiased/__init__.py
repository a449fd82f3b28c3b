"""The unbiased estimator, which draws each sample's finest index at random."""
