"""All that a real-time process is told. A deployment keeps it in node.json and plant.json."""

from dataclasses import dataclass

from ...bus.network.addresses import parse_address
from ...bus.network.sockets import Endpoint, Sender, Sockets
from ..inbox import Timing
from ..node import NodePlan
from ..plant import PlantModel

# More steps than any clock will reach.
ENDLESS = 2**62


@dataclass(frozen=True)
class Peer:
    """The other end of a link.

    `tag` is the link's, in hexadecimal, and `key` is the peer's public key. `delay` is how long
    the real link is expected to take. Only a receiver has an `address`.
    """

    name: str
    tag: str
    key: str | None = None
    delay: float = 0.0
    address: str = ""


@dataclass(frozen=True, eq=False)
class NodeSetup:
    """`senders` and `receivers` are in the order of the gains' links."""

    deployment: str
    address: str
    key: str | None
    subscriber_key: str | None
    plant: Peer
    senders: tuple[Peer, ...]
    receivers: tuple[Peer, ...]
    plan: NodePlan


@dataclass(frozen=True)
class Feed:
    """The rows of y that go to one node."""

    receiver: Peer
    rows: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class PlantSetup:
    deployment: str
    key: str | None
    feeds: tuple[Feed, ...]
    timing: Timing
    seed: int
    model: PlantModel


def connect(sockets: Sockets, peer: Peer, local: str | None = None) -> Sender:
    return Sender(sockets, endpoint(peer.address, local), peer.key, peer.delay)


def endpoint(address: str, local: str | None = None) -> Endpoint:
    """Under a launcher, addresses are names of socket files after the prefix `local`."""
    return local + address if local else parse_address(address, "address")
