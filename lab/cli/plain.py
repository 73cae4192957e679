"""Messages on standard error. Needs no library, so that a light install can use it."""

import sys


def printable(text: object) -> str:
    """Text that cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def warn(text: str) -> None:
    print(f"warning: {printable(text)}", file=sys.stderr, flush=True)


def complain(text: object) -> None:
    print(f"error: {printable(text)}", file=sys.stderr, flush=True)
