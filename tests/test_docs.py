"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from estimesh.agents.algorithm import ALGORITHMS
from estimesh.design.registry import ADDED_METHODS
from estimesh.lab.cli.arguments import make_parser
from estimesh.model import load_scenario
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


@each_page
@pytest.mark.filterwarnings("error::UserWarning")
def test_examples_run(page):
    for text in blocks(page, "toml"):
        if "[plant]" in text:
            Path("example.toml").write_text(text, "utf-8")
            assert load_scenario("example.toml").nodes
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if command := re.match(r"(?:uv run )?estimesh ([^|&>]*)", line):
            assert make_parser().parse_args(shlex.split(command[1], comments=True)).handler
    namespace = {"__name__": "example"}
    try:
        for code in blocks(page, "python"):
            exec(compile(code, str(page), "exec"), namespace)
    finally:
        ALGORITHMS.clear()
        ADDED_METHODS.clear()


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
