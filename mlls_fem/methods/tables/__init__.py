"""Fitting solves that already exist, at points that no method chose."""
