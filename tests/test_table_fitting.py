import itertools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mlls_fem as ml
from mlls_fem.cli import main
from mlls_fem.report import write_report

pytestmark = pytest.mark.filterwarnings("ignore:The mesh error is unknown")
CUBE = [ml.Uniform()] * 3
POINTS, FRESH = np.split(np.random.default_rng(5).uniform(-1, 1, (2080, 3)), [80])


def smooth(y):
    return 1 / (2 + y @ [0.6, 0.2, 0.1])


def on_level(level, y):
    return smooth(y) * (1 + 0.05 * 4.0**-level * np.cos(y[:, 0]))


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def test_one_level_has_a_cross_validated_error_and_an_unknown_mesh_error(tmp_path):
    with pytest.warns(RuntimeWarning, match="mesh error is unknown") as caught:
        result = ml.fit_table(POINTS, smooth(POINTS), CUBE)
    error = rms(result.surrogate(FRESH) - smooth(FRESH))
    assert len(caught) == 1 and error < 1e-3 and 0.7 * error < result.error_estimate < 5 * error
    assert result.mesh_error is None and not result.converged
    result.save(tmp_path)
    assert "mesh error is unknown" in str(ml.load(tmp_path))


def test_noise_is_not_fitted():
    noise = np.random.default_rng(0).normal(size=40)
    assert ml.fit_table(POINTS[:40], noise, CUBE).error_estimate > 0.9 * noise.std()


def test_levels_that_share_points_show_the_mesh_error(tmp_path, monkeypatch):
    counts = [60, 16, 12]
    y = np.vstack([POINTS[:count] for count in counts])
    levels = np.repeat([0, 1, 2], counts)
    result = ml.fit_table(y, on_level(levels, y), CUBE, levels=levels)
    values = result.surrogate(FRESH)
    alone = ml.fit_table(POINTS[:12], on_level(2, POINTS[:12]), CUBE).surrogate(FRESH)
    assert rms(values - on_level(2, FRESH)) < rms(alone - on_level(2, FRESH)) / 3
    assert rms(on_level(2, FRESH) - smooth(FRESH)) < result.mesh_error
    assert 1 < result.error_estimate / rms(values - smooth(FRESH)) < 8
    monkeypatch.setattr("mlls_fem.report.page._output", lambda *_: "")  # its plots are slow
    write_report(result, tmp_path / "report.html")


def test_levels_with_their_own_points_and_outputs_of_unlike_size():
    levels = np.repeat([8, 32], [66, 14])

    def exact(y):
        return np.column_stack([1e9 * y[:, 0] ** 2, 1e-9 * y[:, 1] * y[:, 2]])

    values = exact(POINTS) * (1 + 1 / levels)[:, None]
    result = ml.fit_table(POINTS, values, CUBE, levels=levels, outputs=["big", "small"])
    assert_allclose(result.surrogate(FRESH[:5]), exact(FRESH[:5]) * 33 / 32, rtol=1e-3)
    assert result.mesh_error is None


def test_correlated_inputs_and_columns_by_name():
    inputs = stats.multivariate_normal([1, 1], [[0.01, 0.0075], [0.0075, 0.01]])
    y1, y2 = inputs.rvs(30, random_state=0).T
    surrogate = ml.fit_table({"y2": y2, "y1": y1, "area": y1 * y2}, "area", inputs).surrogate
    assert (surrogate.mean, surrogate.std) == pytest.approx((1.0075, 0.1875))
    assert surrogate.outputs == ("area",)


def test_a_grid_is_fitted_with_the_degrees_that_it_shows():
    grid = np.array(list(itertools.product([-1.0, 0, 1], repeat=3)))
    with pytest.warns(RuntimeWarning, match="no 'y1' between"):
        result = ml.fit_table(grid, grid[:, 0] ** 2 + grid[:, 1] * grid[:, 2])
    assert result.surrogate([0.5, 0.5, 0.5]) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (POINTS * [1, 0.4, 1], "no 'y2' between"),
        (POINTS * [1, 1, 10], "'y3' is .* outside"),
        (POINTS[:, [0, 0, 0]], "along lines"),
    ],
)
def test_points_that_do_not_cover_the_inputs_get_a_warning(points, cause):
    with pytest.warns(RuntimeWarning, match=cause):
        ml.fit_table(points, np.ones(len(points)), CUBE)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": np.ones(79)}, "80 points need a row of values"),
        ({"values": np.r_[1, np.nan, np.ones(78)]}, "point 1 is not finite"),
        ({"levels": np.full(80, 0.05)}, "whole number"),
        ({"levels": np.r_[np.zeros(78), 1, 1]}, "level 1 has 2"),
        ({"inputs": CUBE[:2]}, r"shape \(n, 2\)"),
        ({"outputs": ["a", "b"]}, "2 outputs"),
    ],
)
def test_bad_tables_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ml.fit_table(**{"points": POINTS, "values": np.ones(80), "inputs": CUBE} | arguments)


def test_the_command_reads_a_spreadsheets_file(tmp_path, capsys):
    rows = [f"{a + 2 * b};ok;{b};0;{a}".replace(".", ",") for a, b in POINTS[:20, :2]]
    file = tmp_path / "runs.csv"
    file.write_text("\r\n".join(["Runs of May", "Tip;note;B;mesh;a", *rows]), "utf-16")
    (tmp_path / "laws.toml").write_text(
        "[inputs]\na = {distribution = 'uniform'}\nb = {distribution = 'normal', mean = 0.25}"
    )
    words = ["table", str(file), "--outputs", "tip", "--level", "mesh", "--out", str(tmp_path)]
    with warnings.catch_warnings(action="error"):
        assert main([*words, "--inputs", str(tmp_path / "laws.toml")]) == 0
    assert "mesh error is unknown" in capsys.readouterr().out
    assert ml.load(tmp_path).surrogate.mean == pytest.approx(0.5)
    assert main([*words, "--inputs", "a", "c"]) == 1
    assert "no column 'c'" in capsys.readouterr().err
