"""Which folder may import which, and what the wheel holds."""

import ast
import importlib.util
import subprocess
import sys
import tomllib

import pytest

from support import ROOT

MAY_IMPORT = {
    "bus": set(),
    "agents": {"bus"},
    "model": {"bus"},
    "design": {"bus", "agents", "model"},
    "lab": {"bus", "agents", "model", "design"},
    "scenarios": set(),
}


def imported_by(path):
    package = ".".join(["estimesh", *path.relative_to(ROOT).parts[:-1]])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield importlib.util.resolve_name("." * node.level + (node.module or ""), package)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_those_below_it(folder):
    names = {name for path in (ROOT / folder).rglob("*.py") for name in imported_by(path)}
    ours = {name.split(".")[1] for name in names if name.startswith("estimesh.")}
    assert ours <= MAY_IMPORT[folder] | {folder}
    if folder in ("bus", "agents"):
        others = {name.split(".")[0] for name in names} - sys.stdlib_module_names
        assert others <= {"estimesh", "numpy", "zmq", "msgpack"}


def test_a_node_process_imports_nothing_heavy():
    probe = (
        "import sys, estimesh.agents.processes.__main__, estimesh.agents.processes.lockstep_node;"
        "print(*{'scipy', 'cvxpy', 'networkx', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", probe], text=True).strip() == ""


def test_the_build_lists_every_source_file():
    """`.ci/run` also checks the wheel itself."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    patterns = ["*.py", *settings["package-data"]["*"]]
    for folder in MAY_IMPORT:
        for path in (ROOT / folder).rglob("*"):
            if path.is_file() and "__pycache__" not in path.parts:
                package = ".".join(["estimesh", *path.relative_to(ROOT).parts[:-1]])
                assert package in settings["packages"], path
                assert any(path.match(pattern) for pattern in patterns), path
