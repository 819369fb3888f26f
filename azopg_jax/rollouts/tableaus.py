"""Diffrax's Butcher tableaus, which the linear and the nonlinear kernels both step by."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from diffrax import ButcherTableau

ORDERS = {"tsit5": 5, "dopri5": 5, "dopri8": 8, "kvaerno5": 5}


def tableau_of(solver: str) -> "ButcherTableau":
    import diffrax  # It is slow to load, and the compiled kernel may be in the cache.

    return getattr(diffrax, solver.capitalize()).tableau


def lower_triangle(tableau: "ButcherTableau") -> Float[np.ndarray, "later stages"]:
    return np.array([np.pad(row, (0, tableau.num_stages - len(row))) for row in tableau.a_lower])
