import pytest
from manual import blocks, run


def test_the_examples_on_the_own_pde_page():
    names = run(blocks("docs/own-pde.md"))
    # For k = 1 and no wave, the torsion of a square: both values are sums of Fourier series.
    assert names["result"].surrogate([[1.0, 0.0]])[0] == pytest.approx(
        [0.035144, 0.073671], abs=5e-4
    )
    # The first Fourier mode, 16 / pi^2 exp(-2 pi^2 t), less Euler's error.
    assert names["cooling"].evaluate(4, [1.0]) == pytest.approx(0.2252, rel=0.04)
