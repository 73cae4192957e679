"""Readers of users' files. Each raises InputError with the place, the cause and the remedy."""

from .graphs import Edge, read_graph
from .matrices import is_matrix_file, read_matrix
from .text import read_text
from .traces import read_trace

__all__ = ["Edge", "is_matrix_file", "read_graph", "read_matrix", "read_text", "read_trace"]
