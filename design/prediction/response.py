"""The mean loop as a linear system that white noise drives, solved in the cheaper of two ways."""

import math
from typing import Protocol

from ...bus.records import Array
from .loop import Loop, UnpredictableError
from .spectral import spectral
from .stacked import stacked, stacked_size

# A few seconds of one core, and a few hundred megabytes.
_MOST_WORK = 1.2e11
_MOST_ENTRIES = 10_000_000


class Response(Protocol):
    """A stable mean loop. Q is the covariance of extra noise on the state, W a weight on o."""

    def covariance(self, Q: Array, *, driven: bool) -> Array:
        """The covariance of o under Q, and under w too if `driven`."""
        ...

    def cost_to_go(self, W: Array) -> Array:
        """The derivative of tr(W covariance) by Q."""
        ...

    def slopes(self, Q: Array, W: Array) -> tuple[Array, Array, Array]:
        """`cost_to_go`, and half the derivatives of that trace by `mean_A` and by `mean_B`."""
        ...


def respond(loop: Loop) -> Response | None:
    """None if the mean is not stable. Raises, before any long work, if the loop is too large."""
    # Random loss takes some fifteen solves in place of one.
    most_work = _MOST_WORK / (8 if any(0 < c.keep < 1 for c in loop.channels) else 1)
    if _stacked_work(loop) <= min(_spectral_work(loop), most_work):
        return stacked(loop)
    entries = loop.read.shape[1] * (len(loop.A) + loop.B.shape[1])
    room = int(min(most_work / _work_per_frequency(loop), _MOST_ENTRIES / entries))
    try:
        return spectral(loop, room)
    except UnpredictableError:
        if _stacked_work(loop) <= most_work:
            return stacked(loop)
        raise


def work(loop: Loop) -> float:
    """Roughly the floating-point operations of one `covariance`."""
    return min(_stacked_work(loop), _spectral_work(loop))


def _stacked_work(loop: Loop) -> float:
    return 48.0 * stacked_size(loop) ** 3


def _spectral_work(loop: Loop) -> float:
    if not loop.lines:
        return math.inf
    frequencies = 200 + 3 * max(max(line.taps) for line in loop.lines)
    # Setting up costs as much as several solves, most of it in small matrices.
    return frequencies * (2 * _work_per_frequency(loop) + 200_000)


def _work_per_frequency(loop: Loop) -> float:
    states, observed = len(loop.A), loop.read.shape[1]
    return 4.0 * observed * states * (observed + states)
