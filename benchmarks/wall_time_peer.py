"""The peer's two processes in wall_time.py. Each imports only what it needs."""

import sys

import numpy as np


def plain_problem(name, n):
    import solver_plain as plain

    if name == "Kink":
        return plain.Plain(plain.box(n, 2, -1), 1, plain.kink, 0.5)
    return plain.Plain(plain.box(n, 2, 0), 1, plain.affine, 1.0)


def solve(name, n, dim, count, solver):
    from scipy.stats import qmc

    y = 2 * qmc.Sobol(int(dim), seed=0).random_base2(10)[: int(count)] - 1
    np.savez("samples.npz", y=y, values=plain_problem(name, int(n)).solver(solver)(y))


def fit():
    import openturns as ot

    samples, indices = np.load("samples.npz"), np.load("indices.npy").tolist()
    factory = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * len(indices[0]))
    basis = [factory.build(ot.Indices(index)) for index in indices]
    # Many times quicker than the default, SVD.
    ot.ResourceMap.SetAsString("LeastSquaresMetaModelSelection-DecompositionMethod", "Cholesky")
    lars = ot.LeastSquaresMetaModelSelection(
        samples["y"],
        samples["values"][:, None],
        basis,
        list(range(len(basis))),
        ot.LARS(),
        ot.CorrectedLeaveOneOut(),
    )
    lars.run()
    np.save("fit.npy", lars.getCoefficients())


def as_function(indices, coefficients):
    def surrogate(y):
        table = np.polynomial.legendre.legvander(y, indices.max())
        table *= np.sqrt(2 * np.arange(indices.max() + 1) + 1)
        return table[:, np.arange(y.shape[1]), indices].prod(axis=2) @ coefficients

    return surrogate


if __name__ == "__main__":
    {"solve": solve, "fit": fit}[sys.argv[1]](*sys.argv[2:])
