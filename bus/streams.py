"""Named random streams, so that no result depends on order, block size or engine."""

import hashlib
from collections.abc import Callable, Sequence

import numpy as np

from .records import Array


class Streams:
    """One stream of the given name for each seed. Draws have the seeds on their last axis."""

    def __init__(self, seeds: Sequence[int], *name: str) -> None:
        digest = hashlib.sha256("\0".join(name).encode()).digest()
        key = int.from_bytes(digest[:16], "little")
        self._generators = [np.random.Generator(np.random.PCG64([key, seed])) for seed in seeds]

    def uniform(self, *shape: int) -> Array:
        return self._draw(np.random.Generator.random, shape)

    def normal(self, *shape: int) -> Array:
        return self._draw(np.random.Generator.standard_normal, shape)

    def _draw(self, sample: Callable[..., object], shape: tuple[int, ...]) -> Array:
        values = np.empty((len(self._generators), *shape))
        for generator, row in zip(self._generators, values, strict=True):
            sample(generator, out=row)
        return np.ascontiguousarray(np.moveaxis(values, 0, -1))
