"""Norms of the system dx/dt = A x + B d, z = C x + D d. They are infinite unless A is Hurwitz."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvals, matrix_balance, rsf2csf, schur, solve_triangular
from scipy.linalg.lapack import get_lapack_funcs
from scipy.optimize import minimize_scalar

from ...bus.records import Array

_ROUNDING = 10 * np.finfo(float).eps
_ACCURACY = 1e-9
_MOST_ROUNDS = 50
_POLES_TRIED = 12


def is_hurwitz(A: Array) -> bool:
    """Whether every eigenvalue lies to the left of the axis by more than rounding."""
    if not A.size or not np.isfinite(A).all():
        return not A.size
    A = matrix_balance(A, permute=False)[0]
    poles = np.linalg.eigvals(A)
    return bool(poles.real.max() < -_ROUNDING * np.abs(poles).max())


def h2_norm(A: Array, B: Array, C: Array) -> float:
    """The RMS of z when d is unit white noise."""
    if not is_hurwitz(A):
        return math.inf
    if not (B.any() and C.any()):
        return 0.0
    A, B, C = _balanced(A, B, C)
    S, U = rsf2csf(*schur(A)[:2])
    B, C = U.conj().T @ B, C @ U
    # scipy's Lyapunov solver does the same, but warns on stiff systems that it solves well.
    (sylvester,) = get_lapack_funcs(("trsyl",), (S,))  # pyright: ignore[reportGeneralTypeIssues]
    gramian, scale, _ = sylvester(S, S, -B @ B.conj().T, tranb="C")
    return math.sqrt(max(np.vdot(C, C @ gramian).real / scale, 0.0))


def hinf_norm(A: Array, B: Array, C: Array, D: Array | None = None) -> float:
    """The largest gain from d to z at any frequency."""
    return hinf_peak(A, B, C, D)[0]


def hinf_peak(A: Array, B: Array, C: Array, D: Array | None = None) -> tuple[float, float]:
    """The H∞ norm and the frequency in rad/s where it is reached, which may be infinite.

    The level-set method of Bruinsma and Steinbuch: a Hamiltonian's imaginary eigenvalues are the
    frequencies where the gain crosses a level, and a higher gain lies between two of them.
    """
    if not is_hurwitz(A):
        return math.inf, math.nan
    D = np.zeros((len(C), B.shape[1])) if D is None else D
    best = _largest_gain(D), math.inf
    if not (B.any() and C.any()):
        return best
    A, B, C = _balanced(A, B, C)
    gain, poles = _frequency_response(A, B, C, D)
    resonant = poles[np.argsort(-np.real(poles) / np.abs(poles))[:_POLES_TRIED]]
    spread = np.geomspace(np.abs(poles).min() / 3, np.abs(poles).max() * 3, _POLES_TRIED)
    best = max(best, _climb(gain, np.concatenate([[0], np.abs(np.imag(resonant)), spread])))
    for _ in range(_MOST_ROUNDS if best[0] else 0):
        level = best[0] * (1 + _ACCURACY)
        crossings = _crossings(A, B / math.sqrt(level), C / math.sqrt(level), D / level)
        between = [(crossings[1:] + crossings[:-1]) / 2, np.sqrt(crossings[1:] * crossings[:-1])]
        best = max(best, _climb(gain, np.concatenate([crossings, *between])))
        if best[0] <= level:
            break
    return best


def discrete_norms(A: Array, B: Array, C: Array, D: Array) -> tuple[float, float]:
    """The H2 and H∞ norms of x+ = A x + B d, z = C x + D d.

    The bilinear map to a continuous system keeps both the Gramian and the peak gain.
    """
    if not np.isfinite(A).all() or np.abs(np.linalg.eigvals(A)).max() >= 1 - _ROUNDING:
        return math.inf, math.inf
    inverse = np.linalg.inv(A + np.eye(len(A)))
    A, mapped = (A - np.eye(len(A))) @ inverse, math.sqrt(2) * inverse
    return (
        math.hypot(h2_norm(A, mapped @ B, C), np.linalg.norm(D)),
        hinf_norm(A, mapped @ B, C @ mapped, D - C @ inverse @ B),
    )


def _largest_gain(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


def _balanced(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """The same system in state units that even out the sizes of its entries."""
    into, out = np.linalg.norm(B, axis=1), np.linalg.norm(C, axis=0)
    links = np.block([[A - np.diag(np.diag(A)), into[:, None]], [out, 0]])
    units = matrix_balance(links, permute=False, separate=True)[1][0][:-1]
    B, C = B / units[:, None], C * units
    even = math.sqrt(np.abs(C).max()) / math.sqrt(np.abs(B).max())
    return A * units / units[:, None], B * even, C / even


def _frequency_response(
    A: Array, B: Array, C: Array, D: Array
) -> tuple[Callable[[float], float], Array]:
    """The gain as a function of frequency, and the poles."""
    if B.shape[1] > len(C):
        A, B, C, D = A.T, C.T, B.T, D.T
    S, U = rsf2csf(*schur(A)[:2])
    B, C, poles, shifted = U.conj().T @ B, C @ U, np.diag(S), -S

    def gain(frequency: float) -> float:
        np.fill_diagonal(shifted, 1j * frequency - poles)
        return _largest_gain(C @ solve_triangular(shifted, B, check_finite=False) + D)

    return gain, poles


def _climb(gain: Callable[[float], float], frequencies: Array) -> tuple[float, float]:
    """The highest gain at these frequencies, refined between its two neighbours."""
    frequencies = np.unique(frequencies)
    gains = [gain(frequency) for frequency in frequencies]
    top = int(np.argmax(gains))
    centre = float(frequencies[top])
    low, high = frequencies[[max(top - 1, 0), min(top + 1, len(gains) - 1)]] - centre
    if low == high:
        return gains[top], centre
    # Searching the offset keeps full precision on a peak that is narrow for its frequency.
    options = {"xatol": 1e-6 * (high - low), "maxiter": 25}
    found = minimize_scalar(lambda x: -gain(centre + x), bounds=(low, high), options=options)
    offset = float(found.x)  # pyright: ignore[reportAttributeAccessIssue]
    return max((gains[top], centre), (gain(centre + offset), centre + offset))


def _crossings(A: Array, B: Array, C: Array, D: Array) -> Array:
    """Zero, and every frequency at which a singular value may be 1. Extra ones do no harm."""
    n, (outputs, inputs) = len(A), D.shape
    free = np.block([[A, np.zeros((n, n))], [np.zeros((n, n)), -A.T]])
    into = np.block([[B, np.zeros((n, outputs))], [np.zeros((n, inputs)), -C.T]])
    out = np.block([[np.zeros((inputs, n)), B.T], [C, np.zeros((outputs, n))]])
    through = np.block([[-np.eye(inputs), D.T], [D, -np.eye(outputs)]])
    if _largest_gain(D) < 0.999:
        values = np.linalg.eigvals(free - into @ np.linalg.solve(through, out))
    else:  # `through` is nearly singular, so keep it in a pencil.
        mass = np.diag(np.arange(2 * n + inputs + outputs) < 2 * n).astype(float)
        values = np.asarray(eigvals(np.block([[free, into], [out, through]]), mass))
        values = values[np.isfinite(values)]
    near_axis = np.abs(np.real(values)) <= 1e-3 * np.abs(values) + 1e-7 * np.linalg.norm(A, 1)
    return np.unique(np.append(np.abs(np.imag(values[near_axis])), 0.0))
