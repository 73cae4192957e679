"""MatrixMarket files. scipy reads "1,5" as 1 without a word, so the lines are checked first."""

import io
import re
from pathlib import Path
from typing import Any

from ....bus.errors import InputError
from ..numbers import plain_typography, quoted
from ..text import parsing
from .arrays import check_size

_WHOLE = r"-?\d{1,18}"
_REAL = r"-?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"


def is_market(text: str) -> bool:
    return text[:100].lstrip().lower().startswith("%%matrixmarket")


def market_matrix(text: str, path: Path) -> Any:
    from scipy.io import mmread

    if not is_market(text):
        raise InputError(f'{path} does not start with "%%MatrixMarket"; restore its first line')
    numbered = enumerate(plain_typography(text).lower().split("\n"), start=1)
    lines = [(number, " ".join(words)) for number, line in numbered if (words := line.split())]
    banner, body = lines[0][1].split()[1:], [line for line in lines if line[1][0] != "%"]
    if "complex" in banner:
        raise InputError(f"{path} holds complex numbers; give real numbers")
    with parsing(path, "a MatrixMarket file"):
        _, layout, field, symmetry = banner
        rows, columns, *stated = map(int, body[0][1].split())
        check_size((rows, columns))
        dense = {"general": rows * columns, "skew-symmetric": rows * (rows - 1) // 2}
        count = stated[0] if layout == "coordinate" else dense.get(symmetry, rows * (rows + 1) // 2)
        if count != len(body) - 1:
            raise ValueError(f"it promises {count} entries and has {len(body) - 1}")
        if min(rows, columns) < 1 or (symmetry != "general" and rows != columns):
            raise ValueError(f"it cannot be {rows}×{columns}")
        value = {"pattern": [], "integer": [_WHOLE]}.get(field, [_REAL])
        entry = re.compile(" ".join([_WHOLE] * 2 * (layout == "coordinate") + value))
        clean = [f"%%MatrixMarket {' '.join(banner)}", body[0][1]]
        for number, line in body[1:]:
            clean.append(line.replace("d", "e").replace(" +", " ").removeprefix("+"))
            if not entry.fullmatch(clean[-1]):
                raise InputError(
                    f"{path}: line {number}, {quoted(line)}, is not an entry of a {field} {layout} "
                    "matrix; write finite numbers with decimal points"
                )
        return mmread(io.BytesIO("\n".join([*clean, ""]).encode()), spmatrix=False)
