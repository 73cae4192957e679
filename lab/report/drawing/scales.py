"""Axes: where a value lies, from 0 to 1, and where the ticks go."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ....bus.records import Array
from ..words import typeset

# Within these, differences and logarithms stay finite.
_LARGEST, _SMALLEST = 1e300, 1e-300
# Values that differ by more than this factor get a logarithmic axis.
_WIDE = 40


@dataclass(frozen=True)
class Tick:
    position: float
    text: str
    hint: str = ""


@dataclass(frozen=True)
class Scale:
    """`low` and `high` are powers of ten if `log`."""

    low: float
    high: float
    label: str = ""
    ticks: Sequence[Tick] = ()
    log: bool = False

    def at(self, values: ArrayLike) -> Array:
        """What lies far outside, infinity too, stays just outside. NaN stays NaN."""
        values = np.asarray(values, dtype=float)
        if self.log:
            values = np.log10(values.clip(_SMALLEST))
        return ((values - self.low) / (self.high - self.low)).clip(-1, 2)

    def place(self, value: float) -> float:
        return float(self.at(value).clip(0, 1))


def finite(parts: Iterable[ArrayLike | None]) -> Array:
    """All the finite numbers among these arrays and figures."""
    flat = [np.ravel(np.asarray(part, dtype=float)) for part in parts if part is not None]
    values = np.concatenate([np.zeros(0), *flat])
    return values[np.isfinite(values)].clip(-_LARGEST, _LARGEST)


def linear(values: Array, label: str, *, margin: float = 0.06, ticks: int = 5) -> Scale:
    """Holds the values with a margin, which does not reach below a least value of zero."""
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    if high - low <= max(1e-12 * abs(high), _SMALLEST):
        reach = abs(high) / 10 if abs(high) > 1e-290 else 1.0
        low, high = (low - reach if low else 0.0), high + reach
    reach = (high - low) * margin
    low, high = (low - reach if low else 0.0), high + reach
    decade = math.floor(math.log10((high - low) / ticks))
    spacings = (
        (digit * 10.0**power, power) for power in (decade, decade + 1) for digit in (1, 2, 5)
    )
    spacing, power = next(pair for pair in spacings if (high - low) / pair[0] <= ticks + 1.5)
    size = math.floor(math.log10(max(abs(low), abs(high))))
    style = f",.{max(-power, 0)}f" if -4 <= size < 7 else f".{max(size - power, 0)}e"
    steps = range(math.ceil(low / spacing - 1e-9), math.floor(high / spacing + 1e-9) + 1)
    marks = [
        Tick((k * spacing - low) / (high - low), typeset(f"{k * spacing:{style}}") if k else "0")
        for k in steps
    ]
    return Scale(low, high, label, marks)


def logarithmic(values: Array, label: str) -> Scale:
    """Holds the positive values, of which there must be one."""
    powers = np.log10(values[values > 0].clip(_SMALLEST))
    reach = max(float(np.ptp(powers)) * 0.06, 0.05)
    low, high = max(float(powers.min()) - reach, -300), min(float(powers.max()) + reach, 301)
    stride = math.ceil((high - low) / 6)
    digits = (1, 2, 5) if high - low < 2.2 else (1,)
    marks = []
    for power in range(math.floor(low / stride) * stride, math.ceil(high), stride):
        for digit in digits:
            position = (power + math.log10(digit) - low) / (high - low)
            text = f"{digit * 10.0**power:,g}" if -4 <= power <= 5 else f"{digit}e{power}"
            if 0 <= position <= 1:
                marks.append(Tick(position, typeset(text)))
    return Scale(low, high, f"{label}, log scale", marks, log=True)


def is_wide(values: Array) -> bool:
    least = values.min(initial=np.inf)
    return bool(least > 0 and values.max(initial=0) > _WIDE * max(least, _SMALLEST))


def magnitudes(values: Array, label: str) -> Scale:
    """For errors: from zero, or logarithmic if a few large ones would flatten the rest."""
    if is_wide(values[values > 0]):
        return logarithmic(values, label)
    return linear(np.append(values, 0.0), label)


def categories(
    names: Sequence[str], label: str = "", *, most: int = 100, hints: Sequence[str] = ()
) -> Scale:
    """Category k reaches from k to k + 1. At most `most` are named."""
    marks = [
        Tick((k + 0.5) / len(names), names[k], hints[k] if hints else "")
        for k in range(0, len(names), math.ceil(len(names) / most))
    ]
    return Scale(0, len(names), label, marks)
