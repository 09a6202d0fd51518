"""Each PDE demo's surrogate against a solution found without finite elements."""

import runpy

import numpy as np
import pytest
from launch import ROOT, mpirun
from scipy.optimize import brentq

ODD = np.arange(1, 80, 2)


def run(name):
    return runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")


def assert_meets_its_tolerance(name, exact):
    demo = run(name)
    result, y = demo["result"], demo["model"].inputs.sample(200, seed=1)
    values = np.array([exact(*point) for point in y])
    error = np.linalg.norm(result.surrogate(y) - values) / np.sqrt(len(y))
    assert result.converged
    assert error <= (result.tol or result.rtol * np.sqrt(np.mean(values**2)))


def fin(k, h, base):
    """Separation of variables, with modes cos(mu y) for mu tan(mu / 2) = h / k."""

    def condition(mu):
        return mu * np.sin(mu / 2) - h / k * np.cos(mu / 2)

    mu = np.array([brentq(condition, 2 * n * np.pi, (2 * n + 1) * np.pi) for n in range(50)])
    amplitudes = base * 4 * np.sin(mu / 2) / (mu + np.sin(mu))
    loss = h * amplitudes * np.cos(mu / 2) * np.tanh(2 * mu) / mu
    return loss.sum(), (amplitudes / np.cosh(2 * mu)).sum()


def test_own_pde():
    assert_meets_its_tolerance("own_pde", fin)


def test_own_pde_prints_one_answer_under_mpirun():
    lines = mpirun(2, ROOT / "demos" / "own_pde.py").stdout.splitlines()
    (tip,) = [line.split() for line in lines if line.startswith("tip")]
    nodes, weights = np.polynomial.legendre.leggauss(8)
    normals, normal_weights = np.polynomial.hermite_e.hermegauss(8)
    tips = [[fin(2 + t, np.exp(-1 + z / 4), 1)[1] for z in normals] for t in nodes]
    mean = weights @ tips @ normal_weights / (weights.sum() * normal_weights.sum())
    assert float(tip[1]) == pytest.approx(mean, abs=1e-4)


def test_materials():
    def through_resistances(steel, insulation, h):
        resistance = np.log(5 / 4) / steel + np.log(8 / 5) / insulation + 1 / (0.08 * h)
        return 2 * np.pi * (150 - 20) / resistance

    assert_meets_its_tolerance("materials", through_resistances)


def test_nonlinear():
    # Kirchhoff's w = (exp(beta u) - 1) / beta solves -div grad w = q.
    peak = 1 / 8 - 4 * np.sum((-1) ** (ODD // 2) / (np.pi * ODD) ** 3 / np.cosh(np.pi * ODD / 2))
    assert_meets_its_tolerance("nonlinear", lambda beta, q: np.log1p(beta * q * peak) / beta)


def test_heat():
    def sine_series(kappa, c):
        m, n = np.ix_(np.pi * ODD, np.pi * ODD)
        decay = kappa * (m**2 + n**2) + c
        return np.sum(64 / (m * n) ** 2 * -np.expm1(-decay) / decay)

    assert_meets_its_tolerance("heat", sine_series)


def test_block_3d():
    def sine_series(kx, ky, kz):
        i, j, k = np.ix_(*[(np.pi * ODD) ** 2] * 3)
        return np.sum(512 / (i * j * k * (kx * i + ky * j + kz * k)))

    assert_meets_its_tolerance("block_3d", sine_series)


def test_darcy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = run("darcy")
    result, log_k = demo["result"], demo["log_k"]
    y = demo["model"].inputs.sample(100, seed=1)
    flow, tol = result.surrogate.output("flow"), result.tol["flow"]
    flows, pressures, x, weights = spectral_darcy(log_k, y)
    assert result.converged
    assert np.sqrt(np.mean((flow(y) - flows) ** 2)) <= tol
    misses = demo["pressure"].at(x.T)(y) - pressures
    assert np.sum(misses**2 @ weights) <= 1e-3**2 * np.sum(pressures**2 @ weights)
    assert {file.name for file in tmp_path.glob("out/darcy/*")} == {"pressure.vtu", "report.html"}
    # By Keller's duality the geometric mean of the flow is that of k, which is 1.
    y = demo["model"].inputs.sample(20_000, seed=2)
    assert np.log(flow(np.vstack([y, -y]))).mean() == pytest.approx(0, abs=tol)


def spectral_darcy(log_k, points):
    """The least energy of p = 1 - x + sum of c_ij (P_(i+2) - P_i)(2 x - 1) P_j(2 y - 1)."""
    legendre = np.polynomial.Legendre
    nodes, weights = np.polynomial.legendre.leggauss(24)
    across = [legendre.basis(j) for j in range(10)]
    along = [legendre.basis(i + 2) - legendre.basis(i) for i in range(10)]

    def table(basis, derivatives):
        return np.array([2**derivatives * p.deriv(derivatives)(nodes) for p in basis])

    d_x = np.kron(table(along, 1), table(across, 0))
    d_y = np.kron(table(along, 0), table(across, 1))
    x = (np.array(np.meshgrid(nodes, nodes, indexing="ij")).reshape(2, -1) + 1) / 2
    values, weights = np.kron(table(along, 0), table(across, 0)), np.kron(weights, weights) / 4
    flows, pressures = [], []
    for k in np.exp(points @ log_k.modes(x)) * weights:
        c = np.linalg.solve(d_x * k @ d_x.T + d_y * k @ d_y.T, d_x @ k)
        flows.append(k.sum() - c @ d_x @ k)
        pressures.append(1 - x[0] + c @ values)
    return np.array(flows), np.array(pressures), x, weights
