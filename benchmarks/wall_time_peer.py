"""The peer's two processes in wall_time.py. Each imports only what it needs."""

import sys

import numpy as np


def in_units(name, t):
    return -0.595 + 0.395 * t if name == "Cookies" else t


def solve(name, order, mesh, dim, count, solver):
    import wall_time_problems
    from scipy import special
    from scipy.stats import qmc

    uniform = qmc.Sobol(int(dim), seed=0).random_base2(13)[: int(count)]
    problem = wall_time_problems.build(name, int(order), mesh)
    t = 2 * uniform - 1
    if name == "Darcy":
        t, problem.modes = special.ndtri(uniform), np.load("modes.npy")
    np.savez("samples.npz", t=t, values=problem.solver(solver)(in_units(name, t)))


def fit(name, method):
    import openturns as ot

    samples, indices = np.load("samples.npz"), np.load("indices.npy").tolist()
    family = ot.HermiteFactory() if name == "Darcy" else ot.LegendreFactory()
    factory = ot.OrthogonalProductPolynomialFactory([family] * len(indices[0]))
    basis = [factory.build(ot.Indices(index)) for index in indices]
    data = samples["t"], samples["values"][:, None], basis, list(range(len(basis)))
    if method == "LARS":
        # Many times quicker than the default, SVD.
        ot.ResourceMap.SetAsString("LeastSquaresMetaModelSelection-DecompositionMethod", "Cholesky")
        algorithm = ot.LeastSquaresMetaModelSelection(*data, ot.LARS(), ot.CorrectedLeaveOneOut())
    else:
        algorithm = ot.PenalizedLeastSquaresAlgorithm(*data, 0.0, True)  # by the normal equations
    algorithm.run()
    np.save("fit.npy", algorithm.getCoefficients())


if __name__ == "__main__":
    {"solve": solve, "fit": fit}[sys.argv[1]](*sys.argv[2:])
