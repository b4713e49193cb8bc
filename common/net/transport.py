"""The sockets of one node. This is the one module that imports zmq."""

import errno
import math
import os
import socket
import struct
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import cast

import zmq

from srds.common.model.errors import InputError
from srds.common.model.packing import Buffer
from srds.common.net.addresses import Resolver, split_address
from srds.common.net.keys import Keys
from srds.common.wire.bundles import MessageBundle, messages_in
from srds.common.wire.envelope import MAX_FRAME_BYTES

# ZeroMQ's limits count messages. Credit bounds the large ones; these bound a misbehaving peer.
_SEND_QUEUE = 10_000
_RECEIVE_QUEUE = 32
# From one socket between two turns of the node. What it cannot keep up with then waits uncredited,
# which slows the sender, and does not pile up in the node.
_RECEIVE_BATCH, _RECEIVE_BYTES = 16, 512 << 10
_RECEIVE_S = 0.03  # Past this, each socket gives one more message, and the node gets its turn.
_NONCE_BYTES = 8
_NOW = int(zmq.DONTWAIT)
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)
_MORE_NOW = int(zmq.DONTWAIT | zmq.SNDMORE)

Arrival = tuple[str, bytes, Sequence[Buffer]]
"""The sender's name, the route back to it, and its frames."""


class Contact(IntEnum):
    """How far an attempt to reach a node above has got."""

    NO_HOST = auto()
    NO_CONNECTION = auto()
    CONNECTED = auto()
    STRANGER = auto()  # The handshake failed, as it does when the other end has another key.
    REFUSED = auto()
    ADMITTED = auto()
    ANSWERED = auto()


_CONTACTS = {
    int(zmq.EVENT_CONNECTED): Contact.CONNECTED,
    int(zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL): Contact.STRANGER,
    int(zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL): Contact.STRANGER,
    int(zmq.EVENT_HANDSHAKE_FAILED_AUTH): Contact.REFUSED,
    int(zmq.EVENT_HANDSHAKE_SUCCEEDED): Contact.ADMITTED,
}
_WRONG_KEYS = (zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC, zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH)
_EVENT = struct.Struct("=HI")  # A monitor's event, and its detail.
_TCP_INFO = struct.Struct("=52xI")  # Of Linux's `tcp_info`: milliseconds since data last came.


@dataclass
class _Attempt:
    """One connection to a node above. `descriptor` is ZeroMQ's, for as long as that is open."""

    peer: str
    route: bytes
    contact: Contact = Contact.NO_CONNECTION
    descriptor: int | None = None


class Transport:
    """A ROUTER for the nodes below and a DEALER for each node above. With `keys`, over CURVE.

    A route is a routing id: random bytes, then the dialling node's name. Under CURVE the name
    that counts is the one listed for the sender's key.

    `contacts` says how far the last finished attempt on each node above got. `turned_away` counts
    the handshakes from below that failed over keys, and `refused` those with an unlisted key.
    """

    def __init__(
        self,
        name: str,
        addresses: Mapping[str, str],
        listener: socket.socket | None,
        keys: Keys | None,
    ) -> None:
        self.refused = self.turned_away = 0
        self.hung_up = False  # A node below has closed its connection.
        self.contacts: dict[str, Contact] = {}
        self._name, self.addresses, self._keys = name, addresses, keys
        self._resolver = Resolver()
        self._context = zmq.Context()
        self._poller = zmq.Poller()
        self._bundles: dict[bytes, MessageBundle] = {}  # By route.
        self._closed_routes: list[bytes] = []  # Routes whose peer has hung up.
        self._dealers: dict[bytes, zmq.Socket[bytes]] = {}
        self._dialled: dict[zmq.Socket[bytes], _Attempt] = {}
        self._monitored: dict[zmq.Socket[bytes], zmq.Socket[bytes]] = {}  # By their monitors.
        self._router: zmq.Socket[bytes] | None = None
        self._gate: zmq.Socket[bytes] | None = None
        self._wake_reader, self._wake_writer = os.pipe()
        os.set_blocking(self._wake_writer, False)
        self._poller.register(self._wake_reader, zmq.POLLIN)
        if listener:
            self._bind(listener)

    @property
    def is_authenticated(self) -> bool:
        return self._keys is not None

    def reconfigure(self, addresses: Mapping[str, str], keys: Keys | None) -> list[str]:
        """Take other nodes above. Returns those whose connection no longer fits, and is closed."""

        def means(peer: str) -> tuple[object, ...]:
            own = self._keys
            return self.addresses.get(peer), own and own.secret, own and own.peers.get(peer)

        before = {peer: means(peer) for peer in self.addresses}
        self.addresses, self._keys = addresses, keys
        ended = [peer for peer in before if means(peer) != before[peer]]
        for peer in ended:
            self._hang_up(peer)
            self.contacts.pop(peer, None)
        return ended

    def dial(self, peer: str) -> bytes:
        self._hang_up(peer)
        named, port = split_address(self.addresses[peer])
        route = b"r" + os.urandom(_NONCE_BYTES - 1) + self._name.encode()
        if not (host := self._resolver.fresh(peer, named)):
            if peer in self._resolver.unknown:
                self.contacts[peer] = Contact.NO_HOST
            return route  # Sending on it fails, and the node dials again.
        try:
            dealer = self._monitored_socket(zmq.DEALER, sum(_CONTACTS) | zmq.EVENT_DISCONNECTED)
        except zmq.ZMQError as error:
            if error.errno not in (errno.EMFILE, errno.ENFILE):
                raise
            return route
        dealer.routing_id = route
        dealer.ipv6 = ":" in host
        dealer.reconnect_ivl_max = 1000
        if self._keys:
            dealer.curve_secretkey, dealer.curve_publickey = self._keys.secret, self._keys.public
            dealer.curve_serverkey = self._keys.peers[peer]
        try:
            dealer.connect(f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}")
        except zmq.ZMQError as error:
            raise InputError(f"cannot connect to {self.addresses[peer]!r}: {error}") from None
        self._dealers[route], self._dialled[dealer] = dealer, _Attempt(peer, route)
        return route

    def send(self, route: bytes, frames: Sequence[Buffer]) -> bool:
        """A small message waits for `flush`, which tells if it could not be sent."""
        bundle, suits = self._bundles.get(route), MessageBundle.suits(frames)
        must_go_first = bundle and not (suits and bundle.has_room_for(frames))
        if must_go_first and not self._send_now(route, [self._bundles.pop(route).packed()]):
            return False
        if not suits:
            return self._send_now(route, frames)
        if route not in self._bundles:
            self._bundles[route] = MessageBundle()
        self._bundles[route].add(frames)
        return True

    def flush(self) -> list[bytes]:
        """Returns the routes that are gone or full."""
        bundles, self._bundles = self._bundles, {}
        gone, self._closed_routes = self._closed_routes, []
        return gone + [
            route for route, one in bundles.items() if not self._send_now(route, [one.packed()])
        ]

    def _send_now(self, route: bytes, frames: Sequence[Buffer]) -> bool:
        target = self._dealers.get(route)
        try:
            if target is None:
                if (target := self._router) is None:
                    return False
                target.send(route, _MORE_NOW)
            if len(frames) > 1:
                target.send(frames[0], _MORE_NOW)
            # A copy costs less than the thread that pyzmq wakes to release a lent buffer.
            target.send(frames[-1], _NOW)
        except zmq.ZMQError:
            return False
        return True

    def quiet_s(self, route: bytes) -> float:
        """ZeroMQ shows only whole messages, so the kernel is asked."""
        dealer = self._dealers.get(route)
        descriptor = self._dialled[dealer].descriptor if dealer else None
        if descriptor is None or sys.platform != "linux":
            return math.inf
        try:
            with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as copy:
                info = copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            return float(_TCP_INFO.unpack(info)[0]) / 1000
        except (OSError, struct.error):
            return math.inf

    def wake(self) -> None:
        """End a `poll` early. Any thread may call this."""
        try:
            os.write(self._wake_writer, b"\0")
        except BlockingIOError:
            return

    def poll(self, timeout_s: float) -> Iterator[Arrival]:
        events = self._poller.poll(int(timeout_s * 1000 + 0.999))
        until = time.monotonic() + _RECEIVE_S
        for ready, _ in events:
            if ready == self._wake_reader:
                os.read(self._wake_reader, 4096)
            elif self._gate and ready is self._gate:
                self._admit(self._gate)
            elif ready in self._monitored:
                self._note_event(ready)
            else:
                yield from self._drain(ready, until)

    def close(self) -> None:
        for watched in self._monitored.values():
            watched.monitor(None)
        self._context.destroy(linger=0)
        os.close(self._wake_reader)
        os.close(self._wake_writer)

    def _hang_up(self, peer: str) -> None:
        for dealer, attempt in list(self._dialled.items()):
            if attempt.peer == peer:
                self.contacts[peer] = attempt.contact
                del self._dialled[dealer], self._dealers[attempt.route]
                self._close(dealer)

    def _socket(self, kind: int) -> "zmq.Socket[bytes]":
        made: zmq.Socket[bytes] = self._context.socket(kind)
        made.linger, made.sndhwm, made.rcvhwm = 0, _SEND_QUEUE, _RECEIVE_QUEUE
        # Frames a little too large are dropped and counted; past this the peer is disconnected.
        made.maxmsgsize = 2 * MAX_FRAME_BYTES
        self._poller.register(made, zmq.POLLIN)
        return made

    def _monitored_socket(self, kind: int, events: int) -> "zmq.Socket[bytes]":
        made = self._socket(kind)
        try:
            monitor = made.get_monitor_socket(events, f"inproc://{os.urandom(8).hex()}")
        except zmq.ZMQError:
            self._close(made)
            raise
        self._monitored[monitor] = made
        self._poller.register(monitor, zmq.POLLIN)
        return made

    def _close(self, watched: "zmq.Socket[bytes]") -> None:
        watched.monitor(None)  # First, since ZeroMQ would wait for ever to tell a closed monitor.
        for closing in [watched, *(m for m, other in self._monitored.items() if other is watched)]:
            self._monitored.pop(closing, None)
            self._poller.unregister(closing)
            closing.close(linger=0)

    def _note_event(self, monitor: "zmq.Socket[bytes]") -> None:
        event, detail = _EVENT.unpack(monitor.recv_multipart()[0])
        if not (attempt := self._dialled.get(self._monitored[monitor])):
            self.hung_up |= event == zmq.EVENT_DISCONNECTED
            self.turned_away += event != zmq.EVENT_DISCONNECTED and detail in _WRONG_KEYS
        elif event == zmq.EVENT_DISCONNECTED:
            attempt.descriptor = None
            # ZeroMQ would connect again, and then both ends would wait for the other to speak.
            if attempt.contact >= Contact.ADMITTED:
                self._closed_routes.append(attempt.route)
        else:
            # If ZeroMQ connects again after an answer, the new connection has no session.
            if event == zmq.EVENT_CONNECTED and attempt.contact < Contact.ANSWERED:
                attempt.descriptor = detail
            attempt.contact = max(attempt.contact, _CONTACTS[event])

    def _bind(self, listener: socket.socket) -> None:
        self._router = router = self._monitored_socket(
            zmq.ROUTER, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_DISCONNECTED
        )
        router.router_mandatory = router.router_handover = 1
        if self._keys:
            # Without this gate, bound first, CURVE admits anyone who knows the public key.
            self._gate = self._socket(zmq.REP)
            self._gate.bind("inproc://zeromq.zap.01")
            router.curve_server, router.curve_secretkey = 1, self._keys.secret
            router.zap_domain = b"srds"
        listener.setblocking(False)
        router.use_fd = listener.detach()
        router.bind("tcp://127.0.0.1:*")  # The address is the listener's; ZeroMQ ignores this one.

    def _admit(self, gate: "zmq.Socket[bytes]") -> None:
        """Answer one ZAP request (ZeroMQ RFC 27), naming the peer by its key."""
        version, request, *_, key = gate.recv_multipart()
        listed = self._keys.peers if self._keys else {}
        name = next((name for name, public in listed.items() if public == key), "")
        self.refused += not name
        self.turned_away += not name
        gate.send_multipart([version, request, b"200" if name else b"400", b"", name.encode(), b""])

    def _drain(self, source: "zmq.Socket[bytes]", until: float) -> Iterator[Arrival]:
        size = 0
        for _ in range(_RECEIVE_BATCH):
            frames = [source.recv(_NOW, copy=False)]
            while frames[-1].more:
                del frames[4:]  # Too many already: the decoder will refuse them.
                frames.append(source.recv(copy=False))
            if source is self._router:
                route = frames.pop(0).bytes
                claimed = route[_NONCE_BYTES:].decode(errors="replace")
                peer = str(frames[0].get("User-Id")) if self._keys else claimed
                peer = peer if peer == claimed else ""
            else:
                attempt = self._dialled[source]
                attempt.contact = self.contacts[attempt.peer] = Contact.ANSWERED
                peer, route = attempt.peer, attempt.route
            for message in messages_in([frame.buffer for frame in frames]):
                yield peer, route, message
            size += len(frames[-1])
            is_enough = size >= _RECEIVE_BYTES or time.monotonic() > until
            if is_enough or not cast(int, source.get(_EVENTS)) & _READABLE:
                return
