"""Rows and columns of a matrix, counted from 0 as in numpy."""

import re
from numbers import Integral
from typing import Any

from ....bus.errors import InputError
from ..numbers import plain_typography, quoted

_AXES = re.compile(r"\s*(\[[^\[\]]*\]|[^,\[\]]+)\s*(?:,\s*(\[[^\[\]]*\]|[^,\[\]]+)\s*)?")
_WHOLE = r"\s*(-?\d{1,18})?\s*"
_SLICE = re.compile(rf"{_WHOLE}:{_WHOLE}(?::{_WHOLE})?")


def split_selection(text: str) -> tuple[str, str | None]:
    """The rows and the columns in text such as "[0, 3], :"."""
    axes = _AXES.fullmatch(text)
    if not axes:
        raise InputError(
            f"cannot read the selection {quoted(f'[{text}]')}; write [rows, columns], as in "
            "[0:2, :], or [[0, 3, 5]] for a list of rows"
        )
    return axes[1], axes[2]


def positions(chosen: Any, length: int, axis: str) -> list[int] | slice:
    """`chosen` is a position, a list of them, a range such as "0:2", or None for all."""
    if chosen is None:
        return slice(None)
    found: Any = chosen if isinstance(chosen, list | tuple | range) else [chosen]
    if isinstance(chosen, str):
        if bounds := _SLICE.fullmatch(plain_typography(chosen)):
            return _range(bounds, length, axis)
        words = plain_typography(chosen).strip("[] ").replace(",", " ").split()
        found = [int(word) if re.fullmatch(_WHOLE, word) else word for word in words]
    if not found or any(isinstance(i, bool) or not isinstance(i, Integral) for i in found):
        raise InputError(
            f"cannot select {axis}s {quoted(chosen)}; give a position from 0, a list of them, "
            'or a range such as "0:2"'
        )
    for position in found:
        if not -length <= int(position) < length:
            raise InputError(f"there is no {axis} {position}; count from 0 to {length - 1}")
    return [int(position) for position in found]


def _range(bounds: re.Match[str], length: int, axis: str) -> slice:
    start, stop, stride = (None if text is None else int(text) for text in bounds.groups())
    # numpy would cut the range short, which hides a slip from counting as MATLAB does.
    outside = any(abs(bound or 0) > length for bound in (start, stop))
    if outside or stride == 0 or not range(length)[start:stop:stride]:
        raise InputError(
            f"the range {bounds[0].strip()} does not fit the {length} {axis}s; count from 0 and "
            f"leave the end out, so that 0:{length} is all of them"
        )
    return slice(start, stop, stride)
