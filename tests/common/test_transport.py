"""The facts about ZeroMQ that the nodes rely on, on real loopback sockets."""

import contextlib
import math
import socket
import sys
import threading

import pytest
from msgspec.structs import replace

from srds.common.net.addresses import listen
from srds.common.net.keys import make_keys
from srds.common.net.transport import Transport
from support.commands import wait_until
from support.networks import PAPER

KEYS = make_keys(PAPER)


def sends(transport, route, *frames):
    return transport.send(route, frames) and not transport.flush()


class Bench:
    def __init__(self, host="127.0.0.1"):
        listener = listen(f"{host}:0")
        self.port = listener.getsockname()[1]
        self.address = f"{host}:{self.port}"
        self.server = Transport("server", {}, listener, KEYS["server"])
        self.clients, self.arrived = [], []

    def say(self, name, keys, word):
        self.clients.append(client := Transport(name, {"server": self.address}, None, keys))
        assert sends(client, client.dial("server"), word)
        return client

    def heard(self):
        self.arrived += [
            (peer, route, bytes(frames[0])) for peer, route, frames in self.server.poll(0.01)
        ]
        return {word: peer for peer, _, word in self.arrived}

    def close(self):
        for transport in (self.server, *self.clients):
            transport.close()


@pytest.fixture
def bench():
    yield (made := Bench())
    made.close()


def test_an_unlisted_key_and_no_key_are_refused(bench):
    stranger = replace(make_keys(PAPER)["relay-1"], peers=KEYS["relay-1"].peers)
    bench.say("relay-1", stranger, b"unlisted")
    bench.say("relay-1", None, b"plain")
    bench.say("user-1", replace(KEYS["user-1"], peers=KEYS["relay-1"].peers), b"not a neighbour")
    bench.say("relay-2", KEYS["relay-2"], b"listed")
    wait_until(lambda: bench.heard() and bench.server.refused >= 2)
    assert bench.heard() == {b"listed": "relay-2"}


def test_a_listed_node_cannot_pose_as_another(bench):
    bench.say("relay-1", KEYS["relay-2"], b"posing")
    assert wait_until(bench.heard) == {b"posing": ""}


def test_a_stray_http_request_upsets_nothing(bench):
    with socket.create_connection(("127.0.0.1", bench.port)) as stray:
        stray.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n" * 20)
        bench.say("relay-1", KEYS["relay-1"], b"hello")
        assert wait_until(bench.heard) == {b"hello": "relay-1"}


def test_sending_to_a_peer_that_has_gone_fails_instead_of_blocking(bench):
    client = bench.say("relay-1", KEYS["relay-1"], b"hello")
    wait_until(bench.heard)
    route = bench.arrived[0][1]
    assert sends(bench.server, route, b"header", b"payload")
    assert [bytes(f) for f in wait_until(lambda: list(client.poll(0.01)))[0][2]] == [
        b"header",
        b"payload",
    ]
    client.dial("server")
    wait_until(lambda: bench.heard() and not sends(bench.server, route, b"header"))


def test_a_route_is_gone_when_its_peer_hangs_up_without_an_answer(bench):
    client = bench.say("relay-1", KEYS["relay-1"], b"hello")
    wait_until(bench.heard)
    bench.server.close()
    bench.server = Transport("server", {}, None, None)  # Something for the bench to close.
    assert wait_until(lambda: list(client.poll(0.01)) or client.flush()) == [bench.arrived[0][1]]
    assert not client.flush()


def test_small_messages_share_a_frame_and_keep_their_order_among_large_ones(bench):
    client = bench.say("relay-1", KEYS["relay-1"], b"hello")
    wait_until(bench.heard)
    messages = [[b"a"], [b"b", b"small"], [b"c", b"too"], [b"d", bytes(1 << 20)], [b"e"]]
    assert all(bench.server.send(bench.arrived[0][1], frames) for frames in messages)
    bench.server.flush()
    arrived = []
    wait_until(lambda: arrived.extend(client.poll(0.01)) or len(arrived) == len(messages))
    assert [list(map(bytes, frames)) for _, _, frames in arrived] == messages


def test_ipv6_is_chosen_by_the_address():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    bench = Bench("[::1]")
    bench.say("relay-1", KEYS["relay-1"], b"hello")
    assert wait_until(bench.heard) == {b"hello": "relay-1"}
    bench.close()


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this machine has no IPv6")
def test_a_listener_on_every_ipv6_address_accepts_ipv4_too():
    with contextlib.closing(Bench("[::]")) as bench:
        bench.address = f"127.0.0.1:{bench.port}"
        bench.say("relay-1", KEYS["relay-1"], b"hello")
        assert wait_until(bench.heard) == {b"hello": "relay-1"}


def test_a_name_is_looked_up_afresh_and_a_slow_lookup_blocks_nothing(bench, monkeypatch):
    answers, released = ["127.0.0.1", "127.0.0.2"], threading.Event()

    def look_up(*_, **__):
        released.wait(60)
        return [(socket.AF_INET, 0, 0, "", (answers.pop(), 0))]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    client = Transport("relay-1", {"server": f"origin:{bench.port}"}, None, KEYS["relay-1"])
    bench.clients.append(client)
    assert not sends(client, client.dial("server"), b"too early")
    released.set()
    wait_until(lambda: sends(client, client.dial("server"), b"to the old address"))
    wait_until(lambda: sends(client, client.dial("server"), b"to the new one"))
    assert wait_until(bench.heard) == {b"to the new one": "relay-1"}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
def test_bytes_show_before_their_message_is_whole():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        with contextlib.closing(Transport("relay-1", {"server": address}, None, None)) as client:
            route = client.dial("server")

            def quiet_s():
                assert not list(client.poll(0.01))
                return client.quiet_s(route)

            with listener.accept()[0] as server:
                listener.close()
                wait_until(lambda: 0.5 < quiet_s() < math.inf)
                before_s = quiet_s()
                server.sendall(b"\xff")  # The first byte of a greeting.
                wait_until(lambda: quiet_s() < before_s)
            wait_until(lambda: quiet_s() == math.inf)
