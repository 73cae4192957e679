"""Opening users' files, and the one place that turns their bytes into text."""

import codecs
import os
import re
import stat
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...bus.errors import InputError, suggest
from ..limits import MAX_FILE_BYTES
from .numbers import quoted

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "is an old or locked Office file; save it as .xlsx or CSV",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    b"{\\rtf": "is rich text; save it as plain text",
    b"Octave-1-": 'is in Octave\'s binary format; save it with save("-v7", ...)',
    b"version https://git-lfs": "only points to a file in Git LFS; run git lfs pull",
}
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)")
# Western text has a few accented letters among plain ones. Read as Windows-1252, other scripts
# come out as runs of them, or use the five bytes that it leaves undefined.
_NOT_WESTERN = re.compile(r"[\udcc0-\udcff][^\0-\x7f]{3}|[\udc81\udc8d\udc8f\udc90\udc9d]")
_AS_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*[mK]")
_FENCED = re.compile(r"(\s*)```\w*(\n.*\n)```\s*", re.DOTALL)


def file_version(path: Path) -> tuple[int, ...]:
    """A value that changes when the file does."""
    status = _checked_status(path, MAX_FILE_BYTES)
    # The file system's clock is too coarse to tell two writes in quick succession apart.
    fresh = abs(time.time() - status.st_mtime) < 0.05
    content = zlib.crc32(read_bytes(path)) if fresh else 0
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns, content


def _checked_status(path: Path, limit: int) -> os.stat_result:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: no such file; {_where_else(path)}") from None
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path} is {kind}; give an ordinary file")
    check_bytes(status.st_size, str(path), limit)
    return status


def check_bytes(size: int, what: str, limit: int = MAX_FILE_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"{what} is {size / 2**20:,.1f} MiB, more than the limit of {limit / 2**20:g} MiB; "
            "save only the part that is needed"
        )


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES, count: int = -1) -> bytes:
    """The file's first `count` bytes, or all of them."""
    _checked_status(path, limit)
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise _unreadable(path, error) from None


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises for a damaged file into a message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = quoted(str(error) or type(error).__name__)
        raise InputError(
            f"{path} is damaged, or is not {kind} ({cause}); save or copy it again"
        ) from None


def unpacked_sizes(path: Path) -> dict[str, int]:
    """The size of each member of a zip archive. Python never unpacks more than this."""
    with parsing(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        return {member.filename: member.file_size for member in archive.infolist()}


def read_text(path: Path, limit: int = MAX_FILE_BYTES, *, any_script: bool = False) -> str:
    """The file's text, with plain newlines.

    A legacy code page is read as Windows-1252, and refused if it is plainly another one.
    `any_script` lets it pass, for files whose numbers matter and whose words do not.
    """
    data = read_bytes(path, limit)
    for start, problem in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"{path} {problem}")
    marked = (name for mark, name in _MARKS.items() if data.startswith(mark))
    encoding = next(marked, None) or _unmarked_utf16(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path}: byte {error.start} is not valid {encoding.upper()}, which the file "
                "starts in; save it again as UTF-8"
            ) from None
        text = _legacy_text(data, path, any_script or b"\0" in data)
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is damaged; save it again as UTF-8 text")
    # Marks turn up inside files that were joined, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # What comes along when text is copied from a terminal or a README.
    text = _COLOUR_CODE.sub("", text) if "\x1b" in text else text
    return fenced[1] + fenced[2] if (fenced := _FENCED.fullmatch(text)) else text


def _unmarked_utf16(data: bytes) -> str | None:
    start = data[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) // 8 or min(even, odd) > max(even, odd) // 8:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _legacy_text(data: bytes, path: Path, any_script: bool) -> str:
    if declared := _DECLARED.match(data):
        try:
            return data.decode(declared[1].decode())
        except (LookupError, ValueError):
            pass  # An editor saved it again and left the declaration as it was.
    # What is valid UTF-8 stays so: a file edited on two systems may have both.
    text = data.decode("utf-8", errors="surrogateescape")
    if not any_script and (foreign := _NOT_WESTERN.search(text)):
        line = len(text[: foreign.end()].splitlines())
        raise InputError(
            f"{path}: line {line} is not UTF-8, and its code page cannot be told; "
            "save the file as UTF-8"
        )
    return text.translate(_AS_WESTERN)


def _where_else(path: Path) -> str:
    try:
        alike = [p.name for p in path.parent.iterdir() if p.suffix.lower() == path.suffix.lower()]
    except OSError:
        alike = []
    return suggest(path.name, sorted(alike)) if alike else "paths start at the scenario's folder"


def _unreadable(path: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    return InputError(
        f"{str(path)[:300]!r} cannot be read ({cause}); check the path and its rights"
    )
