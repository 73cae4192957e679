"""The methods by name. A module is imported only when it is used, as cvxpy is slow to load."""

import importlib

from ..bus.errors import InputError, suggest
from .method import Method

# Each of these modules has a `METHOD`.
_MODULES = {
    "tuned": "tuned",
    "h2": "h2",
    "h2-lmi": "h2_lmi",
    "hinf": "hinf",
    "min-energy": "min_energy",
    "decentralized": "decentralized",
    "cooperative": "cooperative",
    "centralized": "centralized",
    "given": "given",
}
ADDED_METHODS: dict[str, Method] = {}


def method_names() -> list[str]:
    return [*_MODULES, *ADDED_METHODS]


def register_method(name: str, method: Method) -> None:
    """Make a method of your own available as `design.method = name`."""
    if name in _MODULES:
        raise InputError(f'"{name}" is a built-in method; register yours under another name')
    ADDED_METHODS[name] = method


def find_method(name: str, where: str) -> Method:
    if name in ADDED_METHODS:
        return ADDED_METHODS[name]
    if name not in _MODULES:
        raise InputError(
            f'{where}: there is no method "{name}"; {suggest(name, method_names())} '
            "(a plugin's method needs --plugin)"
        )
    return importlib.import_module(f".methods.{_MODULES[name]}", __package__).METHOD
