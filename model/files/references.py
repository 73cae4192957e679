"""References to a file and to a part of it, such as "model.mat:C[0:2, :]"."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

_SUFFIX = re.compile(
    r"\.(?:mat|np[yz]|mtx|mm|gz|[ct]sv|txt|dat|asc|prn|out|xls[xm]?|ods|h5|hdf5|m)(?=$|:|\s*\[)",
    re.IGNORECASE,
)
_PART = re.compile(r"(?::(?P<name>[^\[]*))?\s*(?:\[(?P<selection>.*)\])?")
_COMMENTED_NUMBERS = re.compile(r"(?:\w+\s*=)?[-+\d\s.,;eE\[\]]*[\s;\]][%#]")


@dataclass(frozen=True)
class Reference:
    """`name` is a variable or a sheet, and `selection` is the text between the brackets."""

    path: Path
    name: str = ""
    selection: str | None = None

    def __str__(self) -> str:
        return f"{self.path}:{self.name}" if self.name else str(self.path)


def looks_like_reference(text: str) -> bool:
    text = text.strip()
    return "\n" not in text and bool(_SUFFIX.search(text)) and not _COMMENTED_NUMBERS.match(text)


def parse_reference(text: str | Path, folder: Path) -> Reference:
    """A file's name may have colons and brackets of its own, so a file that exists wins."""
    if isinstance(text, Path):
        return Reference(folder / text)
    text = text.strip()
    ends = [match.end() for match in _SUFFIX.finditer(text)]
    ends += [len(text), *(match.start() for match in re.finditer(r"[:\[]", text))]
    readings = [
        Reference(_located(text[:end], folder), (part["name"] or "").strip(), part["selection"])
        for end in ends[:100]
        if (part := _PART.fullmatch(text, end))
    ]
    found = (reading for reading in readings if os.path.isfile(reading.path))
    return next(found, readings[0] if readings else Reference(folder / text))


def _located(name: str, folder: Path) -> Path:
    """A scenario may come from Windows, or name the home folder."""
    spellings = (name, name.replace("\\", "/"), os.path.expanduser(name))
    return folder / next((s for s in spellings if os.path.exists(folder / s)), name)
