"""Designs kept on disk, under a key made of everything that they depend on.

The folder is $ESTIMESH_CACHE_DIR, or the user's cache folder. Deleting any of it is safe, and one
that cannot be read or written only costs time.
"""

import contextlib
import functools
import hashlib
import inspect
import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import platformdirs

from ..agents.gains_file import check_network
from ..bus.errors import InputError
from ..bus.records import from_data, to_data
from ..model.scenario import Scenario
from ..model.tables import Table
from .method import Design, Method, Progress

_MOST_BYTES = 256 * 2**20
_SUFFIX = ".design"
_NOTE = "This design was made earlier, and was read from the cache."


def cache_folder() -> Path:
    return Path(os.environ.get("ESTIMESH_CACHE_DIR") or platformdirs.user_cache_path("estimesh"))


def cached_design(method: Method, scenario: Scenario, options: Table, progress: Progress) -> Design:
    """The options are part of the key, so a design cut short answers only for its own budget."""
    path = cache_folder() / (_key(method, scenario, options) + _SUFFIX)
    if found := _read(path):
        notes = (*found.certificate.notes, _NOTE)
        return replace(found, certificate=replace(found.certificate, notes=notes))
    design = method.design(scenario, options, progress)
    with contextlib.suppress(OSError):
        _write(path, design)
        _trim(path.parent)
    return design


def _key(method: Method, scenario: Scenario, options: Table) -> str:
    parts = (
        _code_hash(inspect.getsourcefile(method.design)),
        method.design.__qualname__,
        np.__version__,
        scenario.fingerprint,
        [(node.name, node.dropout) for node in scenario.nodes],
        sorted(scenario.links, key=lambda link: (link.sender, link.receiver)),
        (scenario.on_loss, scenario.max_age, "max_age" in scenario.document.get("network", {})),
        options.model_dump(),
    )
    return hashlib.sha256(json.dumps(to_data(parts), default=repr).encode()).hexdigest()[:32]


@functools.cache
def _code_hash(method_file: str | None) -> str:
    """Of the method's module and all that a design can import, so that no old result survives."""
    root, total = Path(__file__).parents[1], hashlib.sha256()
    files = [
        f for part in ("bus", "agents", "model", "design") for f in (root / part).rglob("*.py")
    ]
    for file in [*sorted(files), Path(method_file or __file__)]:
        with contextlib.suppress(OSError):
            total.update(file.read_bytes())
    return total.hexdigest()


def _read(path: Path) -> Design | None:
    try:
        checksum, _, content = path.read_bytes().partition(b"\n")
        if checksum != _checksum(content):
            return None
        design = from_data(Design, json.loads(content), str(path))
        check_network(design.nodes, str(path))
    except (OSError, ValueError, InputError):
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return design


def _write(path: Path, design: Design) -> None:
    """A reader who meets half a file finds the checksum wrong, and designs for itself."""
    content = json.dumps(to_data(design)).encode()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(_checksum(content) + b"\n" + content)


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _trim(folder: Path) -> None:
    """Drop the designs that were used longest ago."""
    entries, total = [(file.stat(), file) for file in folder.glob("*" + _SUFFIX)], 0
    for status, file in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            file.unlink()
