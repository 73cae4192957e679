"""CSV and plain text, with the delimiter and the decimal mark found from the content."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from ....bus.errors import InputError
from ..numbers import is_number, plain_typography, quoted
from .sheet import DECIMAL_REMEDY, Row, Sheet, decimal_mark, trimmed

_SAMPLE_LINES = 300
_SPACES, _ONE_COLUMN = " ", "\0"
_COMMENT = re.compile(r"\s*(?:%+|//|#+(?!N/A|NUM!|DIV/|VALUE!|REF!|NAME\?|[,;\t#]))")
_STATED_DELIMITER = re.compile(r'"?sep=(.)"?[ ,;]*\n')
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_ONE_DECIMAL = re.compile(r"[-+]?\d+(?:,(\d+)(?:[eE][-+]?\d+)?)?")


def text_sheet(
    text: str,
    place: str,
    decimal: str | None = None,
    *,
    named: bool = False,
    least_columns: int = 1,
) -> Sheet:
    """`named` says that a heading names the columns, and so tells how many there are."""
    if stated := _STATED_DELIMITER.match(text):
        delimiter, text = stated[1], text[stated.end() - 1 :]
    else:
        lines = (line for line in _lines(text) if line.strip(" \t,;\n") and not _is_comment(line))
        sample = [line.strip().rstrip(";") for line in itertools.islice(lines, _SAMPLE_LINES)]
        delimiter = _delimiter(sample)
        if (
            delimiter == ","
            and least_columns == 1
            and _is_one_column(sample, place, decimal, named)
        ):
            delimiter, decimal = _ONE_COLUMN, ","
    above = itertools.takewhile(lambda line: _is_comment(line) or line.isspace(), _lines(text))
    comments = "".join(_COMMENT.sub("", line, count=1) for line in above)
    sheet = Sheet(
        place,
        partial(_rows, text, delimiter, place, named),
        comments=tuple(itertools.islice(_rows(comments, delimiter, place), _SAMPLE_LINES)),
    )
    if decimal is None and (delimiter == ";" or ('"' if delimiter == "," else ",") in text):
        decimal = decimal_mark(sheet, "," if delimiter == ";" else ".")
    return replace(sheet, decimal=decimal or ".")


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def _is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def _delimiter(sample: list[str]) -> str:
    """The first delimiter that most lines have. Titles are outvoted, the last line counts twice."""
    bare = [re.sub(r'"[^"]*"', "0", line) for line in sample]
    body = [line for line in bare if re.search(r"(?<![^\s,;|])[-+−]?[.,]?\d", line)]
    body = body if 2 * len(body) >= len(bare) else bare
    body = [re.sub(r"\t(?=[,;])|(?<=[,;])\t", "", line) for line in body + body[-1:]]

    def most(marks: Iterator[bool]) -> bool:
        return 2 * sum(marks) > len(body)

    def spaced_numbers(text: str) -> bool:
        words = re.split(r"[ \t]+", text.strip())
        return len(words) > 1 and all(map(is_number, words))

    for delimiter in "\t;|,":
        if most(delimiter in line for line in body):
            if delimiter == "," and most(map(spaced_numbers, body)):
                return _SPACES  # The commas are decimal marks.
            cells = (cell for line in body for cell in line.split(delimiter))
            return _SPACES if delimiter == "\t" and any(map(spaced_numbers, cells)) else delimiter
    if most(len(line.split()) > 1 for line in body):
        return _SPACES
    # Rows that end in gaps may lack their delimiters.
    return next((d for d in "\t;," if any(d in line for line in body)), _ONE_COLUMN)


def _is_one_column(sample: list[str], place: str, decimal: str | None, named: bool) -> bool:
    """Lines such as "0,5" are one column of decimals, or two of whole numbers."""
    lines = [plain_typography(line) for line in sample]
    heading = list(itertools.takewhile(lambda line: not _ONE_DECIMAL.fullmatch(line), lines))
    body = [line for line in lines[len(heading) :] if re.search(r"\d|,", line)]
    matches = [match for line in body if (match := _ONE_DECIMAL.fullmatch(line))]
    fractions = [match[1] for match in matches if match[1]]
    if not fractions or len(matches) < len(body) or (heading and "," in heading[-1]):
        return False
    if decimal:
        return decimal == ","
    if (named and heading) or any(re.match(r"-0,\d|.*,0\d", line) for line in body):
        return True
    if heading or len(fractions) < len(body) or any(re.search(r"\d\d[1-9]$", f) for f in fractions):
        example = next(line for line in body if "," in line)
        raise InputError(
            f"{place}: {quoted(example)} could be one number with a decimal comma, or two "
            f"numbers; {DECIMAL_REMEDY}"
        )
    return False


def _rows(text: str, delimiter: str, place: str, named: bool = False) -> Iterator[Row]:
    lines = ("" if _is_comment(line) else line for line in _lines(text))
    if delimiter in (_SPACES, _ONE_COLUMN):
        # A gap in a single column is written as a pair of quotes. So is the row below a title.
        after_title = False
        for number, line in enumerate(lines, start=1):
            cells = _words(line.partition(" #")[0].strip().rstrip(";,"), delimiter)
            if cells == [""]:
                cells = [] if after_title else ["nan"]
            if cells:
                after_title = number == 1 and not named and not is_number(cells[0])
                yield Row(number, cells)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if cells and delimiter != ";":
                cells[-1] = cells[-1].rstrip("; ")
            if (row := trimmed(start, cells)).cells:
                yield row
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{place}: line {start} has an endless cell; close its quotes") from None


def _words(line: str, delimiter: str) -> list[str]:
    if delimiter == _ONE_COLUMN:
        return [line.strip('"').strip()] if line else []
    return [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
