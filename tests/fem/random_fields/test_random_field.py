import math

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

import numpy as np
import pytest
from dolfinx.mesh import create_box, create_interval, create_rectangle
from scipy import stats

from mlls_fem.fem import RandomField
from mlls_fem.fem.random_fields import seeded

CORRELATIONS = {
    0.5: lambda r: np.exp(-r),
    2.5: lambda r: (1 + math.sqrt(5) * r + 5 * r**2 / 3) * np.exp(-math.sqrt(5) * r),
    None: lambda r: np.exp(-(r**2) / 2),
}


def box(sides, cells=4, corner=0.0):
    ends = [np.full(len(sides), corner), corner + np.array(sides, float)]
    if len(sides) == 1:
        return create_interval(MPI.COMM_SELF, cells, np.ravel(ends))
    create = create_rectangle if len(sides) == 2 else create_box
    return create(MPI.COMM_SELF, ends, [cells] * len(sides))


def samples(field, count, seed=0):
    return np.random.default_rng(seed).standard_normal((count, len(field.inputs)))


@pytest.fixture
def exact_covariance(monkeypatch):
    """The covariance of a level without sampling: the seed k switches the k-th fine mode on."""

    def unit_vectors(seeds, shape):
        return 1.0 * (np.arange(1, math.prod(shape) + 1) == seeds[:, None]).reshape(-1, *shape)

    def covariance(field, x, level):
        leading, fine = len(field.inputs) - 1, math.prod(field._fine.shape(level))
        y = np.eye(leading + fine, leading + 1)
        y[leading:, -1] = np.arange(1, fine + 1)
        values = field.at(x, level)(y)
        return values.T @ values

    monkeypatch.setattr(seeded, "on_grid", unit_vectors)
    return covariance


@pytest.mark.parametrize(
    ("sides", "length", "nu", "level", "error"),
    [
        ([1], 0.02, 2.5, 7, 1e-5),
        ([3e-6], 1e-3, 0.5, 6, 1e-5),
        ([1], 0.01, None, 6, 1e-4),
        ([1, 1], 0.3, 2.5, 3, 1e-4),
        ([2, 1], [0.4, 0.2], None, 2, 1e-5),
        ([1, 1], [50, 0.2], 2.5, 3, 5e-3),
        ([1, 1, 1], 0.7, 2.5, 0, 5e-3),
    ],
)
def test_the_covariance_is_the_stated_one(exact_covariance, sides, length, nu, level, error):
    kind = {"covariance": "gaussian"} if nu is None else {"nu": nu}
    field = RandomField(box(sides, corner=5 * sides[0]), length=length, std=3, **kind)
    # Centres of cells, where nothing is interpolated; among them those in two corners.
    count = 4 * 2**level
    cells = np.random.default_rng(0).integers(count, size=(30, len(sides)))
    cells[:4] = np.array([0, 1, count - 2, count - 1])[:, None]
    x = 5 * sides[0] + (cells + 0.5) / count * sides
    exact = CORRELATIONS[nu](np.linalg.norm((x[:, None] - x) / length, axis=-1))
    assert exact_covariance(field, x.T, level) / 9 == pytest.approx(exact, abs=error)


def test_the_variance_left_out_halves_with_each_level(exact_covariance):
    field = RandomField(box([1]), length=0.1, nu=0.5)
    x = np.random.default_rng(1).random((1, 400))
    left_out = [1 - np.diag(exact_covariance(field, x, level)).mean() for level in range(4, 8)]
    assert np.divide(left_out[1:], left_out[:-1]) == pytest.approx(0.5, abs=0.02)


def test_levels_converge_for_each_sample_in_any_batch():
    field = RandomField(box([1, 1]), length=0.2, nu=0.5)
    x, y = np.random.default_rng(2).random((2, 500)), samples(field, 6)
    levels = np.array([field.at(x, level)(y) for level in range(3, 7)])
    squared_steps = np.mean(np.diff(levels, axis=0) ** 2, axis=(1, 2))
    assert squared_steps[1:] / squared_steps[:-1] == pytest.approx(0.5, abs=0.06)
    assert field.at(x[:, 7:9], 3)(y[4]) == pytest.approx(levels[0, 4:5, 7:9], abs=1e-12)
    for evaluate in (field.at(x, level) for level in (1, 3)):
        assert (evaluate(y) == np.concatenate([evaluate(row) for row in y])).all()


def test_rounding_does_not_choose_the_modes():
    first, second = (RandomField(box([1, 1]), length=0.3 + e, nu=0.5) for e in (0, 1e-15))
    x, y = np.random.default_rng(3).random((2, 20)), samples(first, 3)
    assert first.at(x, 2)(y) == pytest.approx(second.at(x, 2)(y), abs=1e-7)


def test_seeded_numbers_are_independent_normals():
    seeds = np.append(np.nextafter(1.0, [0, 1, 2]), np.arange(-100, 0))
    numbers = seeded.on_grid(seeds, (30, 30))
    assert stats.kstest(numbers.ravel(), "norm").pvalue > 0.01
    # A dependence between seeds, rows or columns would show as a peak in the power spectrum.
    power = np.abs(np.fft.fftn(numbers)) ** 2 / numbers.size
    assert power.max() < 1.5 * np.log(numbers.size)
    assert (seeded.on_grid(seeds[5:6], (7, 9)) == numbers[5:6, :7, :9]).all()


def test_mistakes_are_named():
    field = RandomField(box([1]), length=0.3)
    with pytest.raises(ValueError, match="outside the domain that the RandomField"):
        field.at([[1.2]], 0)
    with pytest.raises(ValueError, match="points must have shape"):
        field.at([[0.5]], 0)(np.zeros((1, 3)))
    with pytest.raises(ValueError, match=r"on level 50 the random field has .* modes"):
        field.at([[0.5]], 50)
    with pytest.raises(ValueError, match="length must be a number or 1 numbers"):
        RandomField(box([1]), length=[1, 2])
