"""The design methods, their certificates, and exact prediction."""

from .method import Design, Method
from .registry import register_method

__all__ = ["Design", "Method", "register_method"]
