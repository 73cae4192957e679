"""Matrices, written in place or kept in files."""

from pathlib import Path
from typing import Any

import numpy as np

from ....bus.records import Array
from .arrays import as_real, check_finite
from .literal import parse_literal


def is_matrix_file(value: Any) -> bool:
    return False


def read_matrix(value: Any, folder: Path) -> Array:
    matrix = parse_literal(value) if isinstance(value, str) else as_real(value)
    check_finite(matrix)
    return np.array(matrix, order="C")
