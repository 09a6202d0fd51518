"""The finite-difference levels of the paper's experiments, and their exact limit.

Haji-Ali, Nobile, Tempone and Wolfers, ESAIM: M2AN 54 (2020) 649-677, section 7:
-div(a grad u) = 1 on [-1, 1]^2, with a = 1 + |x| + s and s = |y|^3. Level l has five-point
differences on floor(3 * 2^(l/2)) interior points a side, and Q is the trapezoid integral of u.

A level depends on y through s alone. By default it is therefore read from a table in s, a
rational function that agrees with the solves to rounding, so that benchmarks can afford fine
levels and many seeds. The methods see only the values. `tabulated=False` runs every solve.
"""

import functools
import math
import os
from pathlib import Path

import numpy as np
from scipy import fft, linalg
from scipy.sparse.linalg import LinearOperator, cg

import mlls_fem as ml

# Each step gains a factor 20, since 1 + |x| lies between 1 and 2.42.
LANCZOS_STEPS = 14
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mlls-fem-benchmarks"


def paper_model(dim, *, tabulated=True, max_level=20):
    """The hierarchy with the work 2^l a solve, and the rates that the paper's figures used."""
    response = tabulated_response if tabulated else solved_response
    return ml.FunctionModel(
        lambda level, y: response(interior_points(level), cubed_norm(y)),
        inputs=[ml.Uniform(-1, 1)] * dim,
        work=lambda level: 2.0**level,
        max_level=max_level,
        rates=ml.Rates(alpha=3, sigma=dim / 2, beta_s=2, beta_w=2, gamma=2, refinement=2**0.5),
    )


def exact_response(y):
    """The limit of the levels at points (n, d), by Richardson extrapolation; good to 1e-10."""
    values = [tabulated_response(cells - 1, cubed_norm(y)) for cells in (64, 128, 256, 512)]
    for power in (2, 3, 4):
        values = np.diff(values, axis=0) / (2**power - 1) + values[1:]
    return values[0]


def l2_error(surrogate, points=20_000):
    """The distance from the exact response, by Monte Carlo with fixed points."""
    y = np.random.default_rng(2020).uniform(-1, 1, (points, len(surrogate.inputs)))
    return float(np.sqrt(np.mean((surrogate(y) - exact_response(y)) ** 2)))


def interior_points(level):
    return math.isqrt(9 * 2**level)


def cubed_norm(y):
    return np.linalg.norm(y, axis=1) ** 3


def solved_response(n, shifts):
    """One solve for each s, by CG with the fast Poisson solver as its preconditioner."""
    operator, load = preconditioned_system(n)
    values = []
    for s in shifts:
        shifted = LinearOperator((n * n, n * n), lambda v, s=s: operator(v) + s * v, dtype=float)
        solution, failure = cg(shifted, load, rtol=1e-8)  # the error of Q is the square of this
        if failure:
            raise RuntimeError(f"CG did not converge for n = {n}, s = {s}")
        values.append(load @ solution)
    return np.array(values)


def tabulated_response(n, shifts):
    poles, weights = rational_table(n)
    return (weights / (poles + shifts[:, None])).sum(axis=1)


@functools.cache
def preconditioned_system(n):
    """B and b with Q(s) = b . (B + s)^-1 b: the scheme in the scaled sine basis."""
    h = 2 / (n + 1)
    nodes = -1 + h * np.arange(1, n + 1)
    a = 1 + np.hypot(np.append(nodes, 1)[:, None] - h / 2, nodes)  # at midpoints of edges along x1
    eigenvalues = 4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2
    scale = (eigenvalues[:, None] + eigenvalues) ** -0.5

    def along_first_axis(u):
        return -np.diff(a * np.diff(u, axis=0, prepend=0, append=0), axis=0)

    def operator(v):
        u = fft.dstn(scale * v.reshape(n, n), type=1, norm="ortho")
        product = along_first_axis(u) + along_first_axis(u.T).T
        return (scale * fft.dstn(product, type=1, norm="ortho")).ravel()

    return operator, (h**2 * scale * fft.dstn(np.ones((n, n)), type=1, norm="ortho")).ravel()


@functools.cache
def rational_table(n):
    """Poles and weights with Q(s) = sum weights / (poles + s). Large grids are kept on disk."""
    path = CACHE / f"paper-level-{n}-{LANCZOS_STEPS}.npy"
    if path.exists():
        return np.load(path)
    table = gauss_rule(*preconditioned_system.__wrapped__(n))
    if n > 200:
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npy")
        np.save(partial, table)
        partial.replace(path)
    return table


def gauss_rule(operator, load):
    """The Gauss rule of the operator's spectral measure, by the Lanczos process."""
    diagonal, beside = [], [np.linalg.norm(load)]
    previous, following = np.zeros_like(load), load
    while len(diagonal) < LANCZOS_STEPS and beside[-1] > 1e-10:
        current = following / beside[-1]
        following = operator(current) - beside[-1] * previous
        diagonal.append(current @ following)
        following -= diagonal[-1] * current
        beside.append(np.linalg.norm(following))
        previous = current
    poles, vectors = linalg.eigh_tridiagonal(diagonal, beside[1:-1])
    return np.array([poles, (beside[0] * vectors[0]) ** 2])
