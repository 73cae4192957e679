"""Numbers as papers, spreadsheets and old programs spell them."""

import re

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u200e\u200f\u2060")
    | dict(zip("０１２３４５６７８９．＋", "0123456789.+", strict=True))
    | {"’": "'", "′": "'", "…": "..."}
)
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_NO_BREAK_GROUP = re.compile(r"(?<=\d)[\u00a0\u2009\u202f](?=\d)")
_SPELLINGS = {
    ".": re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[,']\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[.']\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}"),
}
_AS_PYTHON = {".": str.maketrans("dD", "ee", ",'"), ",": str.maketrans("dD,", "ee.", ".'")}
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)


def plain_typography(text: str) -> str:
    """The text with ASCII minus signs and spaces."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def parse_number(text: str, decimal: str = ".") -> float | None:
    """The number, which may be NaN or infinite, or None if the text is not one.

    >>> parse_number("−1.234,5", decimal=",")
    -1234.5
    """
    if decimal == "." and "_" not in text:
        try:
            return float(text)
        except ValueError:
            pass
    text = plain_typography(_NO_BREAK_GROUP.sub("'", text)).strip()
    if _SPELLINGS[decimal].fullmatch(text):
        return float(text.translate(_AS_PYTHON[decimal]))
    return float(text) if _NOT_FINITE.fullmatch(text) else None


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def quoted(text: object) -> str:
    """A user's value, made short and safe for a message."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)[:60])
    return f'"{shown}"' if len(str(text)) <= 60 else f'"{shown}..."'
