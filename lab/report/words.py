"""Figures and names as a page shows them."""

import math

from ...bus.records import Array

NO_FIGURE = "–"
NORMS = {"h2": "H₂", "hinf": "H∞"}


def number(value: float | Array | None, digits: int = 4) -> str:
    if value is None or not math.isfinite(value):
        return NO_FIGURE
    if value == 0:
        return "0"
    if 10 ** (digits - 1) <= abs(value) < 1e7:
        return typeset(f"{value:,.0f}")
    return typeset(f"{value:#.{digits}g}".rstrip("."))


def typeset(digits: str) -> str:
    """From Python's "-1e-05" to "−1e−5"."""
    mantissa, _, exponent = digits.partition("e")
    return (f"{mantissa}e{int(exponent)}" if exponent else mantissa).replace("-", "−")


def share(value: float | None) -> str:
    if value is None:
        return NO_FIGURE
    if 0 < value < 0.0005:
        return "<0.1%"
    return f"{value:.1%}".replace(".0%", "%")


def span(seconds: float | None, digits: int = 3) -> str:
    if seconds is None:
        return NO_FIGURE
    unit, factor = ("ms", 1e3) if 0 < seconds < 0.9995 else ("s", 1)
    rounded = float(f"{seconds * factor:.{digits}g}")
    return f"{typeset(f'{rounded:,.12g}')}\u00a0{unit}"


def instant(seconds: float) -> str:
    return f"t\u00a0=\u00a0{seconds:,.8g}\u00a0s"


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}" + "s" * (amount != 1)


def sentence(text: str) -> str:
    """A message of the command line's, as a paragraph."""
    plain_word = text.partition(" ")[0].isalpha()
    return (text[:1].upper() + text[1:] if plain_word else text).rstrip(".") + "."


def isolated(name: str) -> str:
    """Keeps a right-to-left name from reordering the words and arrows around it."""
    return name if name.isascii() else f"\u2068{name}\u2069"


def shortened(name: str, length: int = 24) -> str:
    """Keeps both ends, as long names often differ only in their last characters."""
    if len(name) > length:
        tail = length // 3
        name = f"{name[: length - tail - 1]}…{name[-tail:]}"
    return isolated(name)


def link_name(sender: str, receiver: str, length: int) -> str:
    return f"{shortened(sender, length)} → {shortened(receiver, length)}"
