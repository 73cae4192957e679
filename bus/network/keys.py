"""CURVE keys, as the 40 characters of Z85 that ZeroMQ takes."""

import os
import stat
import struct
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from ..errors import InputError

SECRET_FILE = "secret.key"


@dataclass(frozen=True)
class KeyPair:
    public: str
    secret: str = field(repr=False)


def new_keys() -> KeyPair:
    public, secret = zmq.curve_keypair()
    return KeyPair(public.decode(), secret.decode())


def is_key(text: str) -> bool:
    try:
        return len(text) == 40 and len(z85.decode(text.encode("ascii"))) == 32
    except (KeyError, ValueError, struct.error):
        return False


def write_secret(folder: Path, keys: KeyPair) -> None:
    """The file is never readable by others, not even for a moment."""
    file = os.open(folder / SECRET_FILE, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with os.fdopen(file, "w", encoding="ascii") as opened:
        opened.write(keys.secret + "\n")


def read_secret(folder: Path, public: str) -> KeyPair:
    path = folder / SECRET_FILE
    try:
        mode, secret = path.stat().st_mode, path.read_text("ascii", "replace").strip()
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the secret key ({error.strerror}); copy the whole folder, and "
            "run as the user who owns it"
        ) from None
    if mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise InputError(f"{path}: other users have access to this secret key; `chmod 600` it")
    if not is_key(secret) or zmq.curve_public(secret.encode()).decode() != public:
        raise InputError(f"{path}: this is not the folder's own key; copy the whole folder again")
    return KeyPair(public, secret)
