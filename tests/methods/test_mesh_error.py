import numpy as np
import pytest

from mlls_fem.methods.mesh_error import estimate_mesh_error, remainder

LEVELS = np.arange(12.0)


def judged(errors):
    """The estimate for a sequence with the limit zero, and the true error that it leaves."""
    differences = np.diff(errors)[None, :, None]
    mesh = estimate_mesh_error(np.abs(differences[0]), differences, np.ones(1))
    return mesh, abs(errors[-1] + mesh.extrapolation[0] * differences[0, -1, 0])


def test_the_manuals_example():
    assert remainder(np.array([[16.0], [4.0], [1.0]])) == pytest.approx(0.66, abs=0.005)


@pytest.mark.parametrize(
    "errors",
    [
        2.0**-LEVELS,
        0.7**LEVELS,
        (-0.4) ** LEVELS,
        4.0**-LEVELS + 16.0**-LEVELS,
        16.0**-LEVELS + 0.05 * 0.4**LEVELS,  # a corner takes over
        (1 + LEVELS) * 4.0**-LEVELS,
        3.0 ** -(LEVELS - (LEVELS == 3)),  # a level repeats the last
        3.0**-LEVELS * np.cos(1.3 * LEVELS),
    ],
)
@pytest.mark.parametrize("count", range(4, 10))
def test_the_bound_holds_and_falls(errors, count):
    mesh, error = judged(errors[:count])
    assert error <= mesh.bound[0] and not mesh.is_hopeless[0]
    assert judged(errors[: count + 3])[0].bound[0] < mesh.bound[0] + 1e-15


@pytest.mark.parametrize("values", [LEVELS, 1.14**LEVELS + 0.2 * 2.0**-LEVELS, 2.0**LEVELS])
def test_growth_without_limit_is_known_from_five_levels(values):
    mesh, _ = judged(values[:5])
    assert mesh.is_growing[0] and mesh.is_hopeless[0]


@pytest.mark.parametrize("count", range(5, 13))
def test_a_layer_is_not_taken_for_a_singularity(count):
    assert not judged(1 / (1 + 2.0 ** (LEVELS[:count] - 9)))[0].is_hopeless[0]


def test_a_second_extrapolation_takes_most_of_the_next_order():
    errors = (4**-LEVELS + 0.5 * 8**-LEVELS)[:5]
    mesh, once = judged(errors)
    twice = (
        errors[-1]
        + np.diff(errors)[-2:] @ mesh.polish[:, 0]
        + np.diff(errors)[-1] * mesh.extrapolation[0]
    )
    assert abs(twice) < once / 5 and once < mesh.bound[0]
