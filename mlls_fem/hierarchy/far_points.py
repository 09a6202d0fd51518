"""Advice for a solve that failed in the tail of an unbounded input."""

import numpy as np
from scipy import special

from mlls_fem.hierarchy.model import SolveError
from mlls_fem.polynomials.distributions import Normal
from mlls_fem.polynomials.inputs import Inputs
from mlls_fem.polynomials.product import ProductInputs

# In standard deviations. Nearer to the mean, the tail is no likelier a cause than any other.
_FAR = 2.5


def explain_failure(error: SolveError, inputs: Inputs) -> None:
    """Add to the error's cause how likely its point is, if a normal input may be to blame."""
    marginals = getattr(inputs, "marginals", inputs)
    if not isinstance(marginals, ProductInputs):
        return
    suspects = [
        (marginal.mean > 0 >= y, abs(y - marginal.mean) / marginal.std, j)
        for j, (marginal, y) in enumerate(zip(marginals, error.point.tolist(), strict=True))
        if isinstance(marginal, Normal)
    ]
    lost_its_sign, distance, j = max(suspects, default=(False, 0.0, 0))
    if not lost_its_sign and distance < _FAR:
        return
    law, name = marginals[j], inputs.names[j]
    assert isinstance(law, Normal)
    if lost_its_sign:
        region, distance = "not positive", law.mean / law.std
    else:
        region = f"{'below' if error.point[j] < law.mean else 'above'} {error.point[j]:.4g}"
    error.cause += (
        f". The normal input {name!r} is {region} with a probability of "
        f"{special.ndtr(-distance):.1e}, which matters at this accuracy. If the model has no "
        "meaning there, give it a positive or bounded distribution, such as ml.LogNormal or ml.Beta"
    )
    error.args = (error.cause, error.level, np.array(error.point))
