"""The sockets of real time. None of them blocks, and every queue has a limit.

A node binds one PULL socket, and each of its senders connects a PUSH socket to it. The frame that
every link carries at every step is its heartbeat: if TCP cannot get one acknowledged in time, the
connection is dropped with its backlog and made anew. ZeroMQ's own heartbeats stay off, because
libzmq 4.3 can abort when they meet a full queue (its issues 3937 and 4364).
"""

import contextlib
import errno
import select
import socket as system
import threading
import time
from collections.abc import Collection, Iterator
from typing import Self

import zmq

from ..errors import RunError
from .addresses import Address
from .keys import KeyPair

# A TCP address, or the endpoint of a socket file.
Endpoint = Address | str

QUEUE_FRAMES = 256

_PATIENCE_SECONDS = 1.0
_PATIENCES_TO_RENEW = 3
_SEND_BUFFER_BYTES = 2**15
# The size limit also applies to the handshake, and to what encryption adds.
_PROTOCOL_BYTES = 1024
# As plain numbers, since arithmetic on pyzmq's flags is slow.
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)


class _AllowList:
    def __init__(self, keys: Collection[str]) -> None:
        self._keys = {key.encode() for key in keys}
        self.refused = 0

    def callback(self, domain: str, key: bytes) -> bool:
        self.refused += key not in self._keys
        return key in self._keys


class Sockets:
    """Makes one process's sockets, and closes them. With no `keys` nothing is encrypted."""

    def __init__(self, keys: KeyPair | None, count: int) -> None:
        self._keys = keys
        self._context = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 2 * count + 16)
        self._open: set[zmq.Socket[bytes]] = set()
        self._allow_lists: list[_AllowList] = []
        self._authenticator = None
        self.others: list[system.socket] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # In this order, as a socket with no authenticator lets everyone in.
        for socket in list(self._open):
            self.close(socket)
        if self._authenticator:
            self._authenticator.stop()
        self._context.destroy(linger=0)
        for other in self.others:
            other.close()

    @property
    def refused(self) -> int:
        """Connections that came with a key which is on no allow-list."""
        return sum(allowed.refused for allowed in self._allow_lists)

    def open(self, kind: int, endpoint: Endpoint, server_key: str | None) -> zmq.Socket[bytes]:
        try:
            socket = self._context.socket(kind)
        except zmq.ZMQError as error:
            raise RunError(
                f"cannot open a socket for {endpoint}: {error.strerror}; raise `ulimit -n`"
            ) from None
        self._open.add(socket)
        socket.linger = 0
        socket.sndhwm = socket.rcvhwm = QUEUE_FRAMES
        socket.maxmsgsize = _PROTOCOL_BYTES
        socket.ipv6 = isinstance(endpoint, Address) and ":" in endpoint.host
        # Clears away the connections of peers that have vanished.
        socket.tcp_keepalive, socket.tcp_keepalive_cnt = 1, 3
        socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = 2
        if self._keys and server_key:
            socket.curve_serverkey = server_key.encode()
            socket.curve_publickey = self._keys.public.encode()
            socket.curve_secretkey = self._keys.secret.encode()
        return socket

    def close(self, socket: zmq.Socket[bytes]) -> None:
        self._open.discard(socket)
        socket.close()

    def bind(
        self, kind: int, endpoint: Endpoint, allowed: Collection[str] | None, largest: int = 0
    ) -> zmq.Socket[bytes]:
        """Only holders of the `allowed` keys can connect, or anyone if that is None."""
        socket = self.open(kind, endpoint, None)
        socket.maxmsgsize = largest + _PROTOCOL_BYTES
        if self._keys and allowed is not None:
            socket.zap_domain = self._guard(allowed).encode()
            socket.curve_secretkey = self._keys.secret.encode()
            socket.curve_server = True
        if isinstance(endpoint, Address) and endpoint.ip is None:
            # A host's own name often resolves to loopback there, where no neighbour would get in.
            endpoint = Address("0.0.0.0", endpoint.port)
        try:
            socket.bind(_url(endpoint))
        except zmq.ZMQError as error:
            raise RunError(f"cannot listen on {endpoint}: {_why(error, endpoint)}") from None
        return socket

    def _guard(self, allowed: Collection[str]) -> str:
        if self._authenticator is None:
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
        self._allow_lists.append(_AllowList(allowed))
        domain = f"socket{len(self._allow_lists)}"
        self._authenticator.configure_curve_callback(domain, self._allow_lists[-1])
        return domain


def _url(endpoint: Endpoint) -> str:
    return f"tcp://{endpoint}" if isinstance(endpoint, Address) else endpoint


def _why(error: zmq.ZMQError, endpoint: Endpoint) -> str:
    if isinstance(endpoint, Address) and error.errno == errno.EADDRINUSE:
        return f"port {endpoint.port} is in use; stop what is using it, or choose another port"
    if isinstance(endpoint, Address) and error.errno in (errno.EADDRNOTAVAIL, errno.ENODEV):
        return f"this host has no address {endpoint.host}; start it on the host that has"
    return zmq.strerror(error.errno or 0)


class Listener:
    """Where all of a node's frames come in."""

    def __init__(
        self, sockets: Sockets, endpoint: Endpoint, allowed: Collection[str] | None, largest: int
    ) -> None:
        self._socket = sockets.bind(zmq.PULL, endpoint, allowed, largest)
        self._secure = bool(self._socket.curve_server)
        self._bell, self._rope = system.socketpair()
        self._rope.setblocking(False)
        sockets.others += [self._bell, self._rope]
        self._watched = [self._socket.fileno(), self._bell.fileno()]

    def ring(self) -> None:
        """End a wait from another thread."""
        with contextlib.suppress(OSError):
            self._rope.send(b"!")

    def wait(self, seconds: float) -> None:
        """Until something arrives, or at most this long."""
        if self._has_frame():
            return
        # Not ZeroMQ's own poll, which counts in whole milliseconds.
        if self._watched[1] in select.select(self._watched, [], [], seconds)[0]:
            self._bell.recv(4096)

    def _has_frame(self) -> bool:
        return bool(int(self._socket.get(_EVENTS)) & _READABLE)

    def arrivals(self, most: int) -> Iterator[tuple[bytes, str | None]]:
        """The waiting frames, each with the public key that its connection has proved."""
        for _ in range(most):
            if not self._has_frame():
                return
            message = self._socket.recv(zmq.NOBLOCK, copy=False)
            key = None
            if self._secure:
                with contextlib.suppress(zmq.ZMQError):
                    key = str(message.get("User-Id"))  # pyright: ignore[reportArgumentType]
            yield message.bytes, key


class Sender:
    """One outgoing link, on which a frame takes about `delay` seconds.

    While there is no connection, frames are dropped and not queued.
    """

    def __init__(self, sockets: Sockets, endpoint: Endpoint, key: str | None, delay: float) -> None:
        self._sockets, self._endpoint, self._key = sockets, endpoint, key
        self._patience = min(_PATIENCE_SECONDS + 4 * delay, 600.0)
        self._socket: zmq.Socket[bytes] | None = None
        self._resolved: Endpoint | None = None
        self._lookup: threading.Thread | None = None
        self._renew()

    def send(self, frame: bytes) -> None:
        if self._socket is not None:
            with contextlib.suppress(zmq.Again):
                self._socket.send(frame, zmq.NOBLOCK)
                self._worked = time.monotonic()
                return
        self._mend()

    def is_connected(self) -> bool:
        if self._socket is not None and self._socket.poll(0, zmq.POLLOUT):
            return True
        self._mend()
        return False

    def _mend(self) -> None:
        if self._socket is None and self._resolved:
            self._connect(self._resolved)
        elif time.monotonic() - self._worked > _PATIENCES_TO_RENEW * self._patience:
            # ZeroMQ gives up for good after a refused handshake, and a name may have moved.
            self._renew()

    def _renew(self) -> None:
        self._worked = time.monotonic()
        if self._socket is not None:
            self._sockets.close(self._socket)
        self._socket = self._resolved = None
        endpoint = self._endpoint
        if isinstance(endpoint, str) or endpoint.ip:
            self._connect(endpoint)
        elif not (self._lookup and self._lookup.is_alive()):
            # ZeroMQ would look the name up in the thread that carries all other links' frames.
            self._lookup = threading.Thread(target=self._look_up, args=[endpoint], daemon=True)
            self._lookup.start()

    def _look_up(self, address: Address) -> None:
        with contextlib.suppress(OSError, UnicodeError):
            self._resolved = Address(system.gethostbyname(address.host), address.port)

    def _connect(self, endpoint: Endpoint) -> None:
        self._worked = time.monotonic()
        self._socket = socket = self._sockets.open(zmq.PUSH, endpoint, self._key)
        socket.immediate = True
        socket.tcp_maxrt = socket.connect_timeout = int(1000 * self._patience)
        if isinstance(endpoint, Address):
            socket.sndbuf = _SEND_BUFFER_BYTES
        socket.connect(_url(endpoint))


def wait_for_connections(senders: Collection[Sender], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while [s for s in senders if not s.is_connected()] and time.monotonic() < deadline:
        time.sleep(0.01)
