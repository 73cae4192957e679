"""Readers of users' files."""

from pathlib import Path
from typing import Any

from .matrices import is_matrix_file, read_matrix
from .text import read_text

__all__ = ["is_matrix_file", "read_graph", "read_matrix", "read_text", "read_trace"]


def read_trace(path: Path, column: Any, unit: Any, round_trip: Any) -> Any:
    raise NotImplementedError


def read_graph(value: Any, folder: Path, names: Any) -> Any:
    raise NotImplementedError
