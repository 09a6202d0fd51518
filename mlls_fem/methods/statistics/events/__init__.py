"""Probabilities and quantiles, however rare."""
