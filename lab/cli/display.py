"""Tables and progress bars. Every piece of text goes in as plain text, never as markup."""

import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar
from rich.table import Table
from rich.text import Text

from ...design.method import Progress, no_progress
from .plain import printable

NO_FIGURE = "-"


def _console() -> Console:
    # A pipe has no width to fit into.
    return Console(highlight=False, width=None if sys.stdout.isatty() else 200)


def say(text: str = "", style: str = "") -> None:
    console, text = _console(), printable(text)
    if console.is_terminal:  # Between words only, so that a path can be copied whole.
        wrapper = textwrap.TextWrapper(
            console.width, break_long_words=False, break_on_hyphens=False
        )
        text = "\n".join(map(wrapper.fill, text.split("\n")))
    console.print(Text(text, style), soft_wrap=True)


def figure(value: float | None, digits: int = 4) -> str:
    return NO_FIGURE if value is None else f"{value:#.{digits}g}".rstrip(".")


def percent(value: float | None) -> str:
    return NO_FIGURE if value is None else f"{value:.1%}"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return NO_FIGURE
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]], *, names: int = 1) -> None:
    """The first `names` columns are text, the rest figures. A column with no figure is left out."""
    cells = [[printable(cell) for cell in row] for row in rows]
    kept = [i for i in range(len(header)) if any(row[i] != NO_FIGURE for row in cells)]
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for i in kept:
        justify = "left" if i < names else "right"
        shown.add_column(Text(printable(header[i])), justify=justify, overflow="fold")
    for row in cells:
        shown.add_row(*(Text(row[i]) for i in kept))
    console = _console()
    with console.capture() as drawn:
        console.print(shown)
    print("", *(line.rstrip() for line in drawn.get().splitlines()), sep="\n")


@contextmanager
def progress_bar(title: str) -> Iterator[Progress]:
    """On standard error, and only if that is a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield no_progress
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[text]}", markup=False),
    )
    with Bar(*columns, console=console, transient=True, refresh_per_second=5) as bar:
        task = bar.add_task(printable(title), total=None, text="")
        yield lambda done, text: bar.update(task, total=1, completed=done, text=printable(text))
