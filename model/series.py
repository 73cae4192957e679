"""Sampling a sparse plant by power series, which keeps it sparse. Needs |A h| up to about 1."""

import math
from typing import Any

from scipy import sparse

_ROUNDING = 1e-17


def sparse_exponential(A: Any, h: float) -> tuple[Any, list[Any]]:
    """exp(A h), and its moments ∫ exp(A t) P_l(t) dt with orthonormal Legendre polynomials.

    White noise has independent coefficients in that basis, so the moments factor the covariance
    of a step's noise, to rounding. The first is the effect of a constant input.
    """
    powers = [sparse.eye_array(A.shape[0], format="csr")]
    while True:
        term = sparse.csr_array(powers[-1] @ A * (h / len(powers)))
        term.data[abs(term.data) < _ROUNDING] = 0
        term.eliminate_zeros()
        if not term.nnz:
            break
        powers.append(term)
    moments = []
    for order in range(len(powers)):
        if order and abs(powers[order]).max() ** 2 < _ROUNDING:
            break
        weighted = (_moment(k, order) * powers[k] for k in range(order, len(powers)))
        moments.append(h * sum(weighted))
    return sum(powers), moments


def _moment(power: int, order: int) -> float:
    """∫ t^power P_order(t) dt over [0, 1]."""
    below = math.factorial(power - order) * math.factorial(power + order + 1)
    return math.sqrt(2 * order + 1) * math.factorial(power) ** 2 / below
