"""Input distributions, their orthonormal polynomials, and index sets."""
