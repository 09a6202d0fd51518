"""Each rung's part of the surrogate, with the coefficients of whole arrays and fields."""

import numpy as np

from mlls_fem.approximation.fields.norm import LowRank, Norm
from mlls_fem.hierarchy.wide import WideField
from mlls_fem.methods.adaptive.assessment import Assessment
from mlls_fem.methods.adaptive.campaign import Campaign
from mlls_fem.methods.adaptive.projection import gramian_deviation, project
from mlls_fem.methods.adaptive.rung import Rung
from mlls_fem.methods.protocol import Correction
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.polynomials.inputs import Inputs
from mlls_fem.support.arrays import Floats

# What a low rank may leave out, as a share of the polynomials' error. It is applied twice, and so
# adds 1 % to that error, well within the rungs' factor of safety.
_TRUNCATION = 0.1


def corrections(campaign: Campaign, state: Assessment, inputs: Inputs) -> tuple[Correction, ...]:
    made = []
    for k, rung in enumerate(campaign.rungs):
        factors = rung.samples.columns.spread(state.factors[k])
        coefficients = factors * rung.fit.coefficients / campaign.scales
        fields: dict[int, LowRank] = {}
        if campaign.reduction.kinds:
            coefficients, fields = _whole(campaign, k, coefficients, state)
        made.append(
            Correction(
                level=campaign.levels[k],
                basis=inputs.basis(IndexSet(len(inputs), rung.fit.terms)),
                coefficients=coefficients,
                fields=fields,
                samples=len(rung),
                gramian_deviation=gramian_deviation(rung.samples, rung.fit.terms),
                error=float(np.hypot.reduce(state.errors[k])),
            )
        )
    return tuple(made)


def _whole(
    campaign: Campaign, k: int, sketched: Floats, state: Assessment
) -> tuple[Floats, dict[int, LowRank]]:
    """The coefficients of the scalars and the arrays, and those of the fields."""
    rung, reduction = campaign.rungs[k], campaign.reduction
    scalars, slopes = map(rung.samples.columns.shared, (sketched, rung.fit.slopes))
    errors = _TRUNCATION * np.hypot.reduce(state.errors) / len(campaign.rungs) ** 0.5
    numbers, fields, points = [sketched[:, :0]], {}, rung.samples.points
    for position, kind in enumerate(reduction.kinds):
        if kind is None:
            numbers.append(scalars[:, position, None])
            continue
        targets = reduction.whole_differences(position, k, points)
        for back, slope in enumerate(slopes[:, position], 1):
            if slope:
                targets -= slope * reduction.whole_differences(position, k - back, points)
        targets *= state.factors[k, position]
        norm = kind.norm(campaign.levels[k])
        coefficients = _regressed(rung, targets, norm, errors[position])
        if isinstance(kind, WideField):
            fields[position] = norm.expansion(coefficients, errors[position])
        else:
            numbers.append(coefficients)
    return np.hstack(numbers), fields


def _regressed(rung: Rung, targets: Floats, norm: Norm, error: float) -> Floats:
    """Only the amplitudes of the targets' modes are fitted. It uses the targets up."""
    samples, fit = rung.samples, rung.fit
    roots, mean = np.sqrt(samples.weights())[:, None], samples.weights() @ targets
    targets -= mean
    targets *= roots
    amplitudes, modes = norm.low_rank(targets, error)
    fitted = np.zeros((len(fit.terms), len(modes)))
    # From a cold start, single precision takes an iteration only part of the way.
    for _ in range(2 * bool(len(modes))):
        fitted = project(samples, fit.terms, fit.ridge, amplitudes / roots, fitted, 0).coefficients
    coefficients = fitted @ modes
    coefficients[0] += mean
    return coefficients
