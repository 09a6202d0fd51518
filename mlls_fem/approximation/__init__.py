"""Sampling, weighted least squares and the surrogate that they produce."""
