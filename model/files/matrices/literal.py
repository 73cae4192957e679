"""Matrices as text from MATLAB, a paper or its LaTeX source. Nothing here is evaluated."""

import re

import numpy as np

from ....bus.errors import InputError
from ....bus.records import Array
from ..numbers import parse_number, plain_typography, quoted
from .arrays import as_real, check_size

_COMMENT = re.compile(r"(?ms)^[ \t]*%\{[ \t]*\n.*?^[ \t]*%\}|(?:(?<!\d)%|%(?= *[a-zA-Z])|#)[^\n]*")
_CONTINUATION = re.compile(r"\.\.\.[ \t]*\n")
_LATEX = re.compile(r"\\begin\{array\}\{\w*\}|\\(?:begin|end)\{\w+\}|\\left|\\right|\$")
_NAME = re.compile(r"[A-Za-z][\w.{}]*\s*=\s*")
_FACTOR = re.compile(r"([-+\d.eE/]+)\s*\*\s*(?=\[)|([-+\d.eE]+) \*[ ]*\n")
_BRACKETED = re.compile(r"\[(.*)\]\s*(\.?')?", re.DOTALL)
_ROWS_IN_BRACKETS = re.compile(r"\s*\[[^\[\]]*\](?:[\s,]*\[[^\[\]]*\])*[\s,]*")
_DECIMAL_COMMAS = re.compile(r"\d,\d+\s+[-+]?\d|\d\s+[-+]?\d+,\d|\d,0\d")


def parse_literal(text: str) -> Array:
    """Read text such as "A = 1e-3 * [0 1; -2 1/2]';"."""
    text = _CONTINUATION.sub(" ", _COMMENT.sub("", plain_typography(text).replace("\r", "\n")))
    text = _LATEX.sub("", text).replace("\\\\", ";").replace("&", " ").strip().rstrip("; \n")
    if name := _NAME.match(text):
        text = text[name.end() :]
    scale, transpose = 1.0, False
    if factor := _FACTOR.match(text):
        scale, text = _entry(factor[1] or factor[2], "the factor"), text[factor.end() :]
    if bracketed := _BRACKETED.fullmatch(text):
        text, transpose = bracketed[1], bool(bracketed[2])
    if _ROWS_IN_BRACKETS.fullmatch(text):  # As Python prints them, wrapping long rows.
        lines = re.findall(r"\[([^\[\]]*)\]", text)
    else:
        lines = re.split(r"[;\n]", text)
    lines = [line for line in map(str.strip, lines) if line]
    if lines:
        check_size((len(lines), len(lines[0].replace(",", " ").split())))
    matrix = as_real([_row(line, number) for number, line in enumerate(lines, start=1)])
    with np.errstate(over="ignore", invalid="ignore"):
        return scale * (matrix.T if transpose else matrix)


def _row(line: str, number: int) -> list[float]:
    if "," in line and "." not in line and _DECIMAL_COMMAS.search(line):
        raise InputError(
            f"row {number}, {quoted(line)}, seems to have decimal commas; write decimals with a "
            "point, and part the entries by spaces or by commas, not both"
        )
    if re.search(r"(?:^|,)\s*,", line):
        raise InputError(f"row {number}, {quoted(line)}, lacks an entry before a comma; write 0")
    words = line.replace(",", " ").split()
    return [_entry(word, f"row {number}, column {i}") for i, word in enumerate(words, start=1)]


def _entry(word: str, where: str) -> float:
    above, slash, below = word.partition("/")
    number, divisor = parse_number(above), parse_number(below) if slash else 1.0
    if number is not None and divisor:
        return number / divisor
    if word in ("-", "+"):
        remedy = "join the sign to its number"
    elif re.search(r"\d[ij]$", word):
        remedy = "give a real number"
    else:
        remedy = 'write numbers or fractions, as in "0 1; -2 1/3", or a file, as in "model.mat:A"'
    raise InputError(f"{where}: {quoted(word)} is not a number; {remedy}")
