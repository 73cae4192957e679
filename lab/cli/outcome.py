"""What a command hands back."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Outcome:
    """`data` is what --json prints; without that flag, `show` prints for a person."""

    data: object
    show: Callable[[], None]
    exit_code: int = 0
