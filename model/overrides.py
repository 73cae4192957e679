"""`--set KEY=VALUE`: changing a scenario's tables by dotted key."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..bus.errors import InputError, suggest
from .files import read_matrix
from .schema import GRAPH_KEYS, NOISE_KEYS


def parse_value(text: str) -> Any:
    """The value as TOML, or else as text."""
    try:
        parsed = tomllib.loads(f"value = {text}")
    except tomllib.TOMLDecodeError:
        return text.strip()
    return parsed["value"] if len(parsed) == 1 else text


def parse_setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f'--set "{text}": write KEY=VALUE, such as --set network.loss=30%')
    return key.strip(), parse_value(value)


def split_key(key: str) -> list[str]:
    """The parts of a dotted key. A part that has a dot of its own goes in quotes, as in TOML."""
    if '"' not in key:
        return key.split(".")
    try:
        table, parts = tomllib.loads(f"{key} = 0"), []
    except tomllib.TOMLDecodeError:
        raise InputError('not a dotted key, such as node."bus 1".noise_std') from None
    while isinstance(table, dict):
        ((part, table),) = table.items()
        parts.append(part)
    return parts


def apply_overrides(
    document: Mapping[str, Any], settings: Mapping[str, Any], folder: Path
) -> dict[str, Any]:
    """A copy of the tables with the settings made. A value of None removes its key."""
    changed = dict(document)
    for key, value in settings.items():
        try:
            changed = _with_value(changed, split_key(key), value, "", folder)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    return changed


def _with_value(holder: Any, path: list[str], value: Any, parent: str, folder: Path) -> Any:
    if not path:
        return value
    part, rest = path[0], path[1:]
    if isinstance(holder, str) and part.isdecimal():
        holder = read_matrix(holder, folder)
    if isinstance(holder, np.ndarray):
        holder = holder.tolist()
    if isinstance(holder, list | tuple):
        chosen = _positions(holder, part, parent)
        if (parent, part) == ("node", "*") and rest and rest[0] in NOISE_KEYS:
            chosen -= {i for i in chosen if isinstance(holder[i], Mapping) and "C" not in holder[i]}
        return [
            _with_value(item, rest, value, parent, folder) if position in chosen else item
            for position, item in enumerate(holder)
        ]
    if not isinstance(holder, Mapping):
        raise InputError(f'{parent} is a single value with no "{part}"; set it as a whole')
    table = dict(holder)
    for rivals in (NOISE_KEYS, GRAPH_KEYS):
        if part in rivals and not rest and parent in ("node", "network", "link"):
            table = {name: item for name, item in table.items() if name not in rivals}
    table[part] = _with_value(table.get(part, {}), rest, value, part, folder)
    return {name: item for name, item in table.items() if item is not None}


def _positions(items: list[Any] | tuple[Any, ...], part: str, parent: str) -> set[int]:
    """A list's entries go by name, by position from 0, or all at once as "*"."""
    names = [str(item["name"]) for item in items if isinstance(item, Mapping) and "name" in item]
    if part in names and len(names) == len(items):
        return {names.index(part)}
    if part == "*":
        return set(range(len(items)))
    if part.isdecimal() and int(part) < len(items):
        return {int(part)}
    remedy = suggest(part, names) if names else f"use a position from 0 to {len(items) - 1}, or *"
    raise InputError(f'there is no {parent} "{part}"; {remedy}')
