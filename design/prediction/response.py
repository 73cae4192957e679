"""The mean loop as a linear system that white noise drives, solved in the cheaper of two ways."""

from typing import Protocol

from ...bus.records import Array
from .loop import Loop, UnpredictableError
from .stacked import stacked, stacked_size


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
    """None if the mean is not stable."""
    lossy = any(0 < channel.keep < 1 for channel in loop.channels)
    if stacked_size(loop) > (600 if lossy else 1200):
        raise UnpredictableError("the network is too large to predict, with its delays")
    return stacked(loop)
