"""The small tables that say how to read a file.

model.tables depends on these readers, so they check their own tables.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...bus.errors import InputError, suggest
from .numbers import quoted

# A key's allowed types or words, and how a message describes them.
Rule = tuple[tuple[type | str, ...], str]

FLAG: Rule = ((bool,), "true or false")
NUMBER: Rule = ((int, float), "a number")
FILE_RULES: dict[str, Rule] = {
    "file": ((str, Path), "a path in quotes"),
    "decimal": ((".", ","), '"." or ","'),
    "header": FLAG,
    "index": FLAG,
    "transpose": FLAG,
}


def checked_options(value: Any, rules: Mapping[str, Rule]) -> dict[str, Any]:
    """The table's keys. A path alone stands for {file = path}."""
    given = value if isinstance(value, Mapping) else {"file": value}
    options = {key: item for key, item in given.items() if item is not None}
    for key, item in options.items():
        if key not in rules:
            raise InputError(f"unknown key {quoted(key)}; {suggest(str(key), rules)}")
        allowed, description = rules[key]
        types = tuple(kind for kind in allowed if isinstance(kind, type))
        fits = bool in types if isinstance(item, bool) else isinstance(item, types)
        if not fits and not (isinstance(item, str) and item in allowed):
            raise InputError(f"{key} is {quoted(item)}; give {description}")
    if "file" not in options:
        raise InputError('the table names no file; add one, such as file = "data.csv"')
    return options
