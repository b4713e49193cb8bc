"""Faults on real processes. Each test but the hopeless ones ends with byte-identical files."""

import contextlib
import resource
import shutil
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import zmq

import srds
from srds.common.wire.envelope import MAX_FRAME_BYTES
from support.by_hand import ByHand, listener
from support.commands import MIB, make_library, wait_until
from support.networks import PAPER

SIZE = 3 * MIB
LINK = SIZE // 3  # What a round puts on each server link, and placement three times that.
WANTS = {f"user-{n}": f"file-{n}" for n in (1, 2, 3)}
# A server that takes longer than this to start is an outage, in which new requests get an error.
SLOW_START = pytest.mark.parametrize("net", [{"link_timeout_s": 15}], indirect=True, ids=[""])


@pytest.fixture
def contents(library):
    return make_library(library, [SIZE] * 3)


@pytest.fixture
def build(library, contents, processes_under):
    with contextlib.ExitStack() as stack:
        yield lambda **options: stack.enter_context(
            contextlib.closing(
                ByHand(library, srds.Network.combination(3, 2), cache="1", **options)
            )
        )


@pytest.fixture
def net(build, request):
    """Its window is long, so that all three downloads are under way when a fault strikes."""
    (made := build(tuning={"window_s": 3} | getattr(request, "param", {}))).start()
    made.wait_ready()
    return made


@pytest.fixture
def delivers(contents):
    def check(net, wants=WANTS):
        assert net.get_together(wants) == {user: contents[name] for user, name in wants.items()}

    return check


def received(net, user, counter):
    return sum(end["received"][counter] for end in net.status(user)["links"])


def test_a_relay_is_killed_and_the_rest_takes_the_others(net, delivers):
    sprung = net.taps["relay-1"].after(LINK // 2, lambda _: net.kill("relay-1"))
    delivers(net)
    assert sprung.is_set()
    assert received(net, "user-1", "payload") < 1.1 * 2 * LINK
    assert [n["name"] for n in net.status()["nodes"] if not n["healthy"]] == ["relay-1"]


@pytest.mark.slow
def test_a_relay_is_killed_under_a_solved_and_precoded_placement(library, contents, delivers):
    with contextlib.closing(ByHand(library, PAPER, scheme="best")) as net:
        net.start()
        net.wait_ready()
        sprung = net.taps["relay-1"].after(LINK // 4, lambda _: net.kill("relay-1"))
        delivers(net, {f"user-{n}": f"file-{n % 3 + 1}" for n in range(1, 7)})
        assert sprung.is_set()


def test_the_server_is_killed_and_nothing_is_sent_twice(net, delivers):
    sprung = net.taps["relay-1"].after(LINK // 2, lambda _: net.restart("server"))
    delivers(net)
    assert sprung.is_set()
    assert received(net, "user-1", "payload") < 1.1 * 2 * LINK
    assert net.sent("placement_bytes") == 0


@pytest.mark.slow
def test_a_user_is_killed_and_resumes(net, delivers):
    net.taps["relay-2"].bytes_per_s = 2 * MIB  # The user's two links need not keep pace.

    def kill_with_one_stripe_kept(_):
        """That stripe is two thirds of the file. The other is in memory, and is lost."""
        downloads = net.folder / "state/user-1/downloads"
        wait_until(lambda: any(path.stat().st_size == 2 * MIB for path in downloads.glob("*")))
        net.kill("user-1")

    sprung = net.taps["relay-1"].after(LINK * 5 // 6, kill_with_one_stripe_kept)
    with ThreadPoolExecutor() as pool:
        doomed = pool.submit(net.get, "user-1", "file-1")
        delivers(net, {"user-2": "file-2", "user-3": "file-3"})
        assert sprung.wait(30) and doomed.exception()
    net.start("user-1")
    delivers(net, {"user-1": "file-1"})
    assert received(net, "user-1", "payload") < 0.4 * 2 * LINK
    assert received(net, "user-1", "placement") == 0


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["server", "relay-1", "user-1"])
def test_a_node_is_killed_during_placement(build, delivers, victim):
    net = build()
    sprung = net.taps["relay-1"].after(LINK // 2, lambda _: net.restart(victim))
    net.start(*reversed([name for name in net.roles if name != "server"]), "server")
    assert sprung.wait(60)
    net.wait_ready()
    assert sum(tap.passed for tap in net.taps.values()) < 1.15 * 3 * SIZE
    delivers(net)


@pytest.mark.slow
def test_a_bit_flips_in_a_cache_and_another_cache_is_lost(net, delivers):
    sound = {
        path: path.read_bytes() for user in ("user-1", "user-2") for path in net.cache_files(user)
    }
    for path in net.cache_files("user-1"):
        with open(path, "r+b") as file:
            file.seek(5000)
            file.write(bytes([sound[path][5000] ^ 1]))
    shutil.rmtree(net.folder / "state/user-2/cache")
    delivers(net)
    net.restart("user-1")  # Its check at start-up finds any damage that the round did not touch.
    wait_until(
        lambda: all(path.exists() and path.read_bytes() == data for path, data in sound.items()),
        period_s=0.2,
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--insecure"]], ids=["curve", "plain"])
def test_a_bit_flips_in_a_frame(build, delivers, options):
    def flip(chunk):
        chunk[len(chunk) // 2] ^= 4

    (net := build(options=options)).start()
    net.wait_ready()
    sprung = net.taps["relay-1"].after(LINK // 4, flip)
    delivers(net)
    assert sprung.is_set()


@pytest.mark.slow
def test_junk_is_dropped_and_counted_while_transfers_go_on(build, delivers):
    (net := build(options=["--insecure"])).start()
    net.wait_ready()
    junk = [
        [b""],
        [b"junk"],
        [b"\x01" + bytes(8)],
        [b"a", b"b", b"c"],
        [bytes(MAX_FRAME_BYTES + 1)],
    ]
    with ThreadPoolExecutor() as pool, zmq.Context() as context:
        transfers = pool.submit(delivers, net)
        for node in ("server", "relay-1"):
            address = net.data[node].getsockname()
            with socket.create_connection(address) as stray, context.socket(zmq.DEALER) as dealer:
                stray.sendall(b"GET / HTTP/1.0\r\n\r\n" + bytes(range(256)))
                dealer.linger, dealer.routing_id = (
                    0,
                    b"12345678" + net.network.below(node)[0].encode(),
                )
                dealer.connect("tcp://{}:{}".format(*address))
                for frames in junk:
                    dealer.send_multipart(frames)
                wait_until(
                    lambda node=node: (
                        next(n for n in net.status()["nodes"] if n["name"] == node)[
                            "dropped_frames"
                        ]
                        >= len(junk)
                    )
                )
        transfers.result()


@pytest.mark.slow
def test_a_link_is_cut_and_comes_back(net, delivers):
    def cut(_):
        for tap in net.taps.values():
            tap.cut = True

    sprung = net.taps["relay-1"].after(LINK // 2, cut)
    with ThreadPoolExecutor() as pool:
        transfers = pool.submit(delivers, net)
        assert sprung.wait(30)
        wait_until(lambda: not any(link["up"] for link in net.status()["links"]), period_s=0.1)
        for tap in net.taps.values():
            tap.cut = False
        transfers.result()


@pytest.mark.slow
@SLOW_START
def test_the_server_returns_at_a_new_address(net, delivers):
    """The taps stand for its name, which now leads elsewhere."""
    assert net.kill("server", signal.SIGTERM) == 0
    net.data["server"].close()
    net.data["server"] = listener()
    for tap in net.taps.values():
        tap.target = net.data["server"].getsockname()
    net.start("server")
    delivers(net)
    net.wait_ready()


@pytest.mark.slow
def test_hopeless_requests_get_a_clear_error(build, library):
    net = build(tuning={"request_timeout_s": 3})
    net.start()
    net.wait_ready()
    net.kill("user-3")
    net.start(
        "user-3",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (MIB, MIB)),
        stderr=subprocess.DEVNULL,
    )
    assert net.get("user-3", "file-3").body == (library / "file-3").read_bytes()  # From memory.

    with ThreadPoolExecutor() as pool, open(library / "file-2", "ab", buffering=0) as source:
        pending = pool.submit(net.get, "user-2", "file-2")
        wait_until(lambda: source.write(b"more") and pending.done(), period_s=0.002)
    reply = pending.result()
    assert reply.status == 503 and b"'file-2'" in reply.body and b"chang" in reply.body

    net.kill("relay-1")
    net.kill("relay-2")
    reply = net.get("user-1", "file-1")
    assert reply.status == 503 and b"no relay" in reply.body
    assert net.kill("user-1", signal.SIGTERM) == 0  # Even while it is trying to connect.
