import re

import pytest

from mlls_fem.cli import main

HIERARCHY = """
import numpy as np
import mlls_fem as ml

def build(error, max_level=4):
    def f(level, y):
        return np.column_stack([y[:, 0] + 4.0**-level, y[:, 0] + eval(error)])

    rates = ml.Rates(alpha=2, sigma=1, beta_s=2, beta_w=2, gamma=2)
    return ml.FunctionModel(
        f, [ml.Uniform()], outputs=["good", "other"], rates=rates, max_level=max_level
    )
"""


@pytest.fixture
def check(tmp_path, capsys):
    def run(model, *flags, code=0):
        (tmp_path / "hierarchy.py").write_text(HIERARCHY)
        (tmp_path / "study.toml").write_text(f"[model]\n{model}\n[fit]\ntol = 1e-3\n")
        assert main(["check", str(tmp_path / "study.toml"), *flags]) == code
        return "".join(capsys.readouterr())

    return run


def rates_of(name, output):
    return [
        float(rate) for rate in re.search(rf"^{name} \(.*\) +(\S+) +(\S+)$", output, re.M).groups()
    ]


def test_kink_converges_as_declared(check):
    output = check('name = "kink"\ndim = 2', "--levels", "5", "--samples", "3")
    assert rates_of("beta", output) == pytest.approx([2, 2], abs=0.1)
    assert rates_of("gamma", output)[1] == 2
    assert "Warning: the levels" not in output


@pytest.mark.parametrize(
    ("error", "beta", "warning"),
    [
        ("(-1)**level", 0, "the levels of other do not converge"),
        ("2.0**level", -1, "the levels of other do not converge"),
        ("2.0**-level", 1, "the levels of other converge more slowly than declared"),
        ("4.0**-max(level, 1)", 2, None),
        ("0", 2, None),
    ],
)
def test_measured_rate_and_warning(check, error, beta, warning):
    output = check(f'name = "hierarchy.py:build"\nerror = "{error}"')
    assert rates_of("beta", output)[0] == pytest.approx(beta, abs=1e-6)
    assert f"Warning: {warning}" in output if warning else "Warning: the levels" not in output


@pytest.mark.parametrize(("max_level", "message"), [(0, "one level"), (1, "too few levels")])
def test_short_hierarchies(check, max_level, message):
    assert message in check(f'name = "hierarchy.py:build"\nerror = "0"\nmax_level = {max_level}')


def test_bad_arguments_and_failed_solves(check):
    assert "--levels must be" in check('name = "kink"', "--levels", "1", code=1)
    assert "level 0" in check('name = "hierarchy.py:build"\nerror = "np.nan"', code=1)
