"""Polynomial surrogates of parametric PDEs by multilevel weighted least squares."""

from mlls_fem import plots
from mlls_fem.approximation.surrogate import ExtrapolationWarning, Surrogate
from mlls_fem.fitting import fit
from mlls_fem.hierarchy.function_model import FunctionModel
from mlls_fem.hierarchy.model import Model, SolveError
from mlls_fem.hierarchy.rates import Rates
from mlls_fem.hierarchy.umbridge_model import UMBridgeModel
from mlls_fem.methods.adaptive import Adaptive
from mlls_fem.methods.paper.apriori import APriori
from mlls_fem.methods.paper.greedy import Greedy
from mlls_fem.methods.paper.single_level import SingleLevel
from mlls_fem.polynomials.density import Density
from mlls_fem.polynomials.distributions import Beta, LogNormal, Normal, Uniform
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.polynomials.joint import GaussianCopula
from mlls_fem.results.result import Result, load
from mlls_fem.table_fitting import fit_table
from mlls_fem.validation import validate

__version__ = "0.1.0"

__all__ = [
    "APriori",
    "Adaptive",
    "Beta",
    "Density",
    "ExtrapolationWarning",
    "FunctionModel",
    "GaussianCopula",
    "Greedy",
    "IndexSet",
    "LogNormal",
    "Model",
    "Normal",
    "Rates",
    "Result",
    "SingleLevel",
    "SolveError",
    "Surrogate",
    "UMBridgeModel",
    "Uniform",
    "fit",
    "fit_table",
    "load",
    "plots",
    "validate",
]
