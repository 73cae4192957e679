"""The errors that users see. They sit in the lowest layer so that every other can raise them."""

import difflib
from collections.abc import Iterable


class EstimeshError(Exception):
    """Base of every error whose message is meant for the user."""

    exit_code = 1


class RunError(EstimeshError):
    """Raised when a run cannot go on: a process died or hung, or the disk is full."""


class InputError(EstimeshError):
    """Raised for a bad file, key or argument. The message names the place and the remedy."""

    exit_code = 2


class DesignError(EstimeshError):
    """Raised when no design exists or none was found.

    `kind` is "assumption", "infeasible", "solver" or "too-large".
    """

    exit_code = 3

    def __init__(self, message: str, kind: str = "assumption") -> None:
        super().__init__(message)
        self.kind = kind


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or the choices."""
    names = list(known)
    by_lower_case = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f'did you mean "{by_lower_case[nearest[0]]}"?'
    if not names:
        return "there are none to choose from"
    return "choose from " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
