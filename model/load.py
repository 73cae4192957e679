"""Finding, loading and varying scenarios."""

import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from ..bus.errors import InputError, suggest
from .build import from_document
from .files import read_text
from .limits import MAX_SCENARIO_BYTES
from .overrides import apply_overrides
from .scenario import Scenario

_TYPOGRAPHY = str.maketrans({"−": "-", "\u00a0": " ", "“": '"', "”": '"'})


def bundled_scenarios() -> dict[str, Path]:
    folder = Path(str(resources.files("estimesh.scenarios")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_scenario(source: str | Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Load a file or a bundled scenario, with values replaced by dotted key.

    >>> load_scenario("benchmark", {"network.loss": "30%"}).links[0].model.loss
    0.3
    """
    path, place, bundled = Path(source), str(source), bundled_scenarios()
    folder = path.parent  # For a bundled name, that is the current folder.
    if not path.is_file():
        if place in bundled:
            path = bundled[place]
        elif (path / "scenario.toml").is_file():
            folder, path = path, path / "scenario.toml"
        else:
            raise InputError(
                f"{place}: no such file, and no bundled scenario of that name; "
                + suggest(place, bundled)
            )
    return _build(_read_toml(path, place), overrides or {}, path.stem, place, folder.absolute())


def override(scenario: Scenario, overrides: Mapping[str, Any]) -> Scenario:
    """The scenario with values replaced by dotted key, as `--set` does."""
    return _build(scenario.document, overrides, scenario.name, scenario.place, scenario.folder)


def _build(
    document: Mapping[str, Any], overrides: Mapping[str, Any], name: str, place: str, folder: Path
) -> Scenario:
    try:
        document = apply_overrides(document, overrides, folder)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    return from_document(document, name, place, folder)


def _read_toml(path: Path, place: str) -> dict[str, Any]:
    text = read_text(path, MAX_SCENARIO_BYTES)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        problem = error
    try:
        # Text pasted from a paper. A file that is valid as it stands is never touched.
        return tomllib.loads(text.translate(_TYPOGRAPHY))
    except (tomllib.TOMLDecodeError, RecursionError):
        raise InputError(
            f"{place}: not valid TOML: {problem}; text goes in quotes, as in "
            'delay = "20ms", decimals take a point, and a path takes / in place of \\'
        ) from None
