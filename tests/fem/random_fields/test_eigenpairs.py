import numpy as np
import pytest

from mlls_fem.fem.random_fields.eigenpairs import largest_eigenpairs

RANKS = np.arange(1500)


@pytest.mark.parametrize(
    ("spectrum", "needs_restarts"),
    [((1 + RANKS // 2) ** -2.0 * (1 - 1e-5 * (RANKS % 2)), False), (2 - RANKS / 1500, True)],
    ids=["close pairs", "flat"],
)
def test_many_eigenpairs_of_a_diagonal_matrix(spectrum, needs_restarts):
    products = []

    def multiply(vector):
        products.append(1)
        return spectrum * vector

    values, vectors = largest_eigenpairs(multiply, np.ones(len(spectrum)), 160)
    assert values == pytest.approx(spectrum[:160], rel=1e-10)
    assert np.abs(np.abs(vectors) - np.eye(160, 1500)).max() < 1e-6
    assert (len(products) > 1000) == needs_restarts
