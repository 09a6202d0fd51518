"""A user's UFL on one mesh: regions, coefficients, the equation and its conditions."""
