"""Second moments of a loop whose channels deliver at random.

A channel's departure from its mean, (on - keep) g, is white noise of covariance
keep (1 - keep) Cov(g). So the loop is its mean, driven by extra noise whose block-diagonal
covariance Σ solves Σ = T(Σ) + c, and it is mean-square stable exactly when the mean is stable and
T has a spectral radius below 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ...bus.records import Array
from .loop import Blocks, Loop, UnpredictableError
from .response import Response

_MOST_ITERATIONS = 60
_AT_THE_EDGE = "the network is too close to the edge of mean-square stability to tell"


@dataclass(frozen=True, eq=False)
class Moments:
    """X is the covariance of o. `extra` has the blocks of Σ, with the mean's link noise.

    `units` has the natural size of each entry of `extra`.
    """

    X: Array
    extra: Array
    units: Array


@dataclass(frozen=True, eq=False)
class Switching:
    """The equations above. `floor` has variances of further white noise on the state."""

    loop: Loop
    response: Response
    floor: Array | None = None

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks([c for c in self.loop.channels if 0 < c.keep < 1 or c.noise.any()])

    @cached_property
    def spread(self) -> Array:
        return self.blocks.keep * (1 - self.blocks.keep)

    def on_state(self, extra: Array) -> Array:
        """The covariance that noise in the channels adds to the state."""
        return self.loop.gains @ self.blocks.times(extra, self.loop.gains.T)

    def all_on_state(self, extra: Array) -> Array:
        return self.on_state(extra) + (0.0 if self.floor is None else np.diag(self.floor))

    def scattered(self, X: Array) -> Array:
        """The blocks of Σ that a covariance of o gives rise to."""
        return self.spread * self.blocks.of(self.loop.read @ X, self.loop.read)

    def _carried(self, extra: Array) -> Array:
        return self.response.covariance(self.on_state(extra), driven=False)

    def is_stable(self) -> bool:
        """Solve Σ - T(Σ) = D for a definite D: then T contracts if and only if Σ is definite.

        Unlike the real noise, D reaches every mode.
        """
        if not self.spread.any():
            return True
        blocks, identity = self.blocks, 1.0 * self.blocks.diagonal
        units = blocks.units(identity + self.scattered(self._carried(identity)))
        # A residual below 1 leaves the right-hand side definite, so it need not be small.
        solution, _ = settle(self._carried, self.scattered, identity * units, units, 0.3)
        return blocks.least_eigenvalue(solution / units) > 0

    def moments(self, tolerance: float = 1e-9, guess: Array | None = None) -> Moments:
        """Meaningful only if the loop is stable. `guess` is the `extra` of a loop nearby."""
        blocks, loop = self.blocks, self.loop
        fed = self.spread * blocks.of(loop.feed, loop.feed) + blocks.keep * blocks.noise
        extra = fed if guess is None or not self.spread.any() else guess
        X = self.response.covariance(self.all_on_state(extra), driven=True)
        if not self.spread.any():
            return Moments(X, extra, np.ones(extra.shape))
        wanted = fed + self.scattered(X)
        # A gap between two errors that nearly agree is known only to the rounding of each.
        rounding = 1e-5 * self.scattered(np.diag(np.diag(X)))
        units = blocks.units(np.abs(wanted) + rounding)
        change, effect = settle(self._carried, self.scattered, wanted - extra, units, tolerance)
        return Moments(X + effect, extra + change, units)

    def squared_errors(self, moments: Moments) -> Array:
        """The mean square of each row of the error."""
        loop = self.loop
        squares = np.sum(loop.mean_O @ moments.X * loop.mean_O, axis=1)
        squares += np.sum(loop.mean_D**2, axis=1)
        return squares + np.sum(self.blocks.times(moments.extra, loop.J.T) * loop.J.T, axis=0)


def settle(
    carry: Callable[[Array], Array],
    scatter: Callable[[Array], Array],
    source: Array,
    units: Array,
    tolerance: float,
) -> tuple[Array, Array]:
    """Solve x = scatter(carry(x)) + source by GMRES, and give x and carry(x).

    `carry` is the costly part. `tolerance` bounds the norm of the residual, in `units`.
    """
    last: list[Array] = []

    def apply(x: Array) -> Array:
        last[:] = x.copy(), carry(x * units)
        return x - scatter(last[1]) / units

    if not np.isfinite(source / units).all():
        raise UnpredictableError("the error is too large for floating point")
    operator = LinearOperator((len(source),) * 2, apply, dtype=float)  # pyright: ignore
    x, failed = gmres(
        operator, source / units, rtol=1e-12, atol=tolerance, restart=_MOST_ITERATIONS, maxiter=2
    )
    if not (last and np.array_equal(last[0], x)):
        apply(x)
    if failed:
        residual = np.linalg.norm(x - (scatter(last[1]) + source) / units)
        if not residual < max(tolerance, min(1e-7 * float(np.linalg.norm(x)), 1e-3)):
            raise UnpredictableError(_AT_THE_EDGE)
    return x * units, last[1]
