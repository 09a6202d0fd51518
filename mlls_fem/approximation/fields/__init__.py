"""Functions on a mesh, and surrogates with such values. It needs NumPy and SciPy alone."""
