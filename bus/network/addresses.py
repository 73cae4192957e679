"""Where a node listens: HOST:PORT."""

import ipaddress
import re
from dataclasses import dataclass

from ..errors import InputError

LOOPBACK = "127.0.0.1"

_FORM = re.compile(r"(?:tcp://)?(?:(?:\[(?P<six>[^\]]+)\]|(?P<host>[^:]+)):)?(?P<port>[0-9]{1,5})")
_HOST_NAME = re.compile(r"(?![0-9.]+$)[A-Za-z0-9][A-Za-z0-9_.-]{0,252}")


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        """None if the host is a name."""
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        return self.ip is not None and self.ip.is_loopback


def parse_address(text: str, place: str) -> Address:
    """HOST:PORT, [IPv6]:PORT, or a bare PORT on loopback."""
    if found := _FORM.fullmatch(text):
        host = found["six"] or found["host"] or LOOPBACK
        host = {"localhost": LOOPBACK, "*": "0.0.0.0"}.get(host.lower(), host)
        address = Address(host, int(found["port"]))
        if 0 < address.port < 2**16 and (address.ip or _HOST_NAME.fullmatch(host)):
            return address
    raise InputError(
        f'{place}: "{text}" is not an address; write HOST:PORT with a port from 1 to 65535, '
        "such as left.local:7400"
    )
