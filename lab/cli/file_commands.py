"""`estimesh examples`, `init`, `report` and `convert`."""

import shlex
import tomllib
from argparse import Namespace
from pathlib import Path

from ...bus.errors import InputError, suggest
from ...model.load import bundled_scenarios
from ...model.schema import DEFAULT_METHOD
from ..results.folders import safe_file_name, writing_to
from .display import say, table
from .outcome import Outcome


def examples(arguments: Namespace) -> Outcome:
    listed = []
    for name, path in bundled_scenarios().items():
        document = tomllib.loads(path.read_text(encoding="utf-8"))
        method = document.get("design", {}).get("method", DEFAULT_METHOD)
        listed.append({"name": name, "method": method, "description": document["description"]})

    def show() -> None:
        table(("name", "method", "description"), [list(row.values()) for row in listed], names=3)
        say("\nRun one with `estimesh run NAME`, or copy it out with `estimesh init NAME`.")

    return Outcome({"examples": listed}, show)


def _free_file(path: Path, force: bool) -> Path:
    if path.exists() and not force:
        raise InputError(f"{path}: exists already; choose another --out, or add --force")
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    return path


def init(arguments: Namespace) -> Outcome:
    source, bundled = arguments.source, bundled_scenarios()
    name = arguments.name or (source.stem if source else "power-grid")
    if not source and arguments.nodes is not None:
        raise InputError("--nodes divides your own model among nodes; add --from FILE")
    if not source and name not in bundled:
        raise InputError(f'there is no bundled scenario "{name}"; {suggest(name, bundled)}')
    stem = safe_file_name(name.removesuffix(".toml"))
    path = _free_file(arguments.out or Path(f"{stem}.toml"), arguments.force)
    if source:
        from ...model.starter import starter_scenario

        text = starter_scenario(source, arguments.nodes, path)
    else:
        text = bundled[name].read_text(encoding="utf-8")
    with writing_to(path):
        path.write_text(text, encoding="utf-8")
    hint = f"Wrote {path}. Edit it, then: estimesh run {shlex.quote(str(path))}"
    return Outcome({"file": path}, lambda: say(hint))


def report(arguments: Namespace) -> Outcome:
    from ..report import write_report

    with writing_to(arguments.folder):
        path = write_report(arguments.folder)
    return Outcome({"file": path}, lambda: say(f"Report: {path}"))


def convert(arguments: Namespace) -> Outcome:
    from ..results.run import Run

    run = Run(arguments.folder)
    path = _free_file(arguments.out, arguments.force)
    run.export(path)
    return Outcome({"file": path}, lambda: say(f"Wrote {path}"))
