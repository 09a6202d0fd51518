"""Polynomial surrogates of parametric PDEs by multilevel weighted least squares."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mlls_fem import plots
    from mlls_fem.approximation.surrogate import ExtrapolationWarning, Surrogate
    from mlls_fem.estimation import estimate
    from mlls_fem.fitting import fit
    from mlls_fem.hierarchy.function_model import FunctionModel
    from mlls_fem.hierarchy.model import Model, SolveError
    from mlls_fem.hierarchy.rates import Rates
    from mlls_fem.hierarchy.umbridge_model import UMBridgeModel
    from mlls_fem.methods.adaptive import Adaptive
    from mlls_fem.methods.paper.apriori import APriori
    from mlls_fem.methods.paper.greedy import Greedy
    from mlls_fem.methods.paper.single_level import SingleLevel
    from mlls_fem.methods.statistics.kinds import Exceedance, Mean, Quantile, Std
    from mlls_fem.polynomials.density import Density
    from mlls_fem.polynomials.distributions import Beta, LogNormal, Normal, Uniform
    from mlls_fem.polynomials.index_sets import IndexSet
    from mlls_fem.polynomials.joint import GaussianCopula
    from mlls_fem.results.answer import Answer
    from mlls_fem.results.result import Result
    from mlls_fem.results.saved import load
    from mlls_fem.table_fitting import fit_table
    from mlls_fem.validation import validate

__version__ = "0.1.0"

__all__ = [
    "APriori",
    "Adaptive",
    "Answer",
    "Beta",
    "Density",
    "Exceedance",
    "ExtrapolationWarning",
    "FunctionModel",
    "GaussianCopula",
    "Greedy",
    "IndexSet",
    "LogNormal",
    "Mean",
    "Model",
    "Normal",
    "Quantile",
    "Rates",
    "Result",
    "SingleLevel",
    "SolveError",
    "Std",
    "Surrogate",
    "UMBridgeModel",
    "Uniform",
    "estimate",
    "fit",
    "fit_table",
    "load",
    "plots",
    "validate",
]

# A name is imported at its first use, so that a run loads only what it needs.
_MODULES = {
    "ExtrapolationWarning": "approximation.surrogate",
    "Surrogate": "approximation.surrogate",
    "estimate": "estimation",
    "fit": "fitting",
    "FunctionModel": "hierarchy.function_model",
    "Model": "hierarchy.model",
    "SolveError": "hierarchy.model",
    "Rates": "hierarchy.rates",
    "UMBridgeModel": "hierarchy.umbridge_model",
    "Adaptive": "methods.adaptive",
    "APriori": "methods.paper.apriori",
    "Greedy": "methods.paper.greedy",
    "SingleLevel": "methods.paper.single_level",
    "Exceedance": "methods.statistics.kinds",
    "Mean": "methods.statistics.kinds",
    "Quantile": "methods.statistics.kinds",
    "Std": "methods.statistics.kinds",
    "Density": "polynomials.density",
    "Beta": "polynomials.distributions",
    "LogNormal": "polynomials.distributions",
    "Normal": "polynomials.distributions",
    "Uniform": "polynomials.distributions",
    "IndexSet": "polynomials.index_sets",
    "GaussianCopula": "polynomials.joint",
    "Result": "results.result",
    "Answer": "results.answer",
    "load": "results.saved",
    "fit_table": "table_fitting",
    "validate": "validation",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "plots":
            return importlib.import_module(f"{__name__}.plots")
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
