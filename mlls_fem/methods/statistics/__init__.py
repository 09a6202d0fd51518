"""Statistics to a tolerance, by multilevel quasi-Monte Carlo. See docs/statistics.md."""
