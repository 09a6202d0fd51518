"""The rates of the paper's assumptions A1 to A3."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Rates:
    """With n = refinement**level: errors n^-beta, work n^gamma, and spaces V_m of dimension
    m^sigma that approximate to m^-alpha."""

    alpha: float
    sigma: float
    beta_s: float
    beta_w: float
    gamma: float
    refinement: float = 2.0
