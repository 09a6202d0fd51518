import numpy as np
import pytest
from manual import blocks, run


def test_each_recipe_gives_the_value_that_it_names():
    names = run(blocks("docs/recipes.md"))

    def value(model, level, y):
        return names[model].evaluate(level, [y])[0]

    odd = np.arange(1, 100, 2)
    torsion = 2 / 3 * (1 - 96 / np.pi**5 * np.sum(np.tanh(np.pi * odd) / odd**5))
    assert value("torsion", 2, 2) == pytest.approx(torsion, rel=1e-4)
    assert value("modes", 2, 1) / np.pi**2 == pytest.approx([2, 5, 5], rel=2e-4)
    assert value("neumann", 2, 2) == pytest.approx(0.5 / np.pi**2, rel=1e-4)
    assert value("flow", 3, 0.01) == pytest.approx(-0.20581, rel=0.02)
    coarse, fine = (value("inflow", level, 1) - 2 / np.tanh(np.pi) for level in (2, 3))
    assert np.log2(coarse / fine) == pytest.approx([2, 1], abs=0.15)
    assert abs(fine[0]) < abs(fine[1]) / 10
    assert value("peak", 3, 1) == pytest.approx(np.pi / np.sinh(np.pi), rel=2e-3)
    assert value("seepage", 0, 2) == pytest.approx(0.25)
