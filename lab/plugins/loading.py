"""Loading plugins: those that are installed, and those that the user names. No file names one."""

import functools
import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterable
from importlib.metadata import entry_points
from pathlib import Path

from ...bus.errors import EstimeshError, InputError

ENTRY_POINT_GROUP = "estimesh.plugins"


def load_plugins(named: Iterable[str] = ()) -> None:
    """Each is a .py file or a module. It registers what it has when it is imported."""
    _load_installed()
    for name in named:
        load_module(name, "--plugin")


def load_module(name: str, option: str) -> object:
    """The .py file or the module that the user gave with `option`."""
    place = f"{option} {name}"
    if name.endswith(".py"):
        return _guarded(lambda: _import_file(name, place), place)
    return _guarded(lambda: importlib.import_module(name), place)


@functools.cache
def _load_installed() -> None:
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        _guarded(entry.load, f'the installed plugin "{entry.name}"')


def _import_file(file: str, place: str) -> object:
    name = f"estimesh_plugin_{Path(file).stem.replace('.', '_')}"
    spec = importlib.util.spec_from_file_location(name, file)
    if spec is None or spec.loader is None or not Path(file).is_file():
        raise InputError(f"{place}: no such file; give a .py file or a module's name")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _guarded(load: Callable[[], object], place: str) -> object:
    try:
        return load()
    except EstimeshError:
        raise
    except Exception as error:
        raise InputError(
            f"{place} failed to load ({type(error).__name__}: {error}); mend or remove it"
        ) from error
