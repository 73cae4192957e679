"""The design methods, their certificates, and exact prediction."""

from ..model.tables import Table as Options
from .method import Design, Method
from .registry import register_method

__all__ = ["Design", "Method", "Options", "register_method"]
