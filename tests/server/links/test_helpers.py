"""Neighbours' uploads, from the server's ask to the relay's check of the answer."""

import pytest

from srds.common.model.network import Network
from srds.common.wire.envelope import decode, encode
from srds.common.wire.upload_messages import Upload
from srds.sim.memory_network import Shape
from support.commands import MIB, make_library
from support.simulated import finish, sent, simulated

DEFAULTS = {"frame_bytes": 512 << 10, "window_frames": 4}
FOUR = Network.from_links({"relay": ["ann", "bob", "cy", "di"]}).with_defaults(upload="8Mbit/s")
RATE = 1e6


def helped(library, cache="50%"):
    net = simulated(library, FOUR, DEFAULTS, cache=cache, full=False)
    net.shapes["server", "relay"] = Shape(RATE)
    net.settle()
    return net


def timed(net, user, name, contents):
    fetch = net.fetch(user, name)
    assert finish(net, [fetch]) == {user: contents[name]}
    return fetch.total_s


def test_a_lone_download_uses_every_uplink_and_is_counted(library):
    contents = make_library(library, [6 * MIB])
    net = helped(library)
    assert timed(net, "ann", "file-1", contents) < 0.4 * 3 * MIB / RATE  # All four at once: 0.25.
    net.wait(1.1)
    links = net.server.status().links
    uploaded = [link.payload_bytes for link in links if link.source in ("bob", "cy", "di")]
    assert min(uploaded) > 0.6 * MIB
    assert sum(uploaded) + sent(net, "payload") == pytest.approx(3 * MIB, abs=10)


def test_a_neighbours_download_is_a_source(library):
    contents = make_library(library, [2 * MIB])
    net = helped(library, cache="0")
    for user in ("ann", "bob", "cy"):
        timed(net, user, "file-1", contents)
        net.wait(1.1)
    assert sent(net, "payload") == 2 * MIB


def test_a_replaced_disk_refills_without_the_servers_link(library):
    make_library(library, [MIB] * 3)
    net = helped(library)
    before = sent(net, "placement")
    net.disks["ann"].cache.files.clear()
    net.start("ann")
    net.wait(1)
    net.settle()
    assert len(net.nodes["ann"].store.cache.held) == 3 and sent(net, "placement") - before < 10_000


@pytest.mark.parametrize("trouble", ["slow", "stopped", "dead"])
def test_a_helper_in_trouble_costs_a_pause(library, trouble):
    contents = make_library(library, [4 * MIB] * 2)
    net = helped(library)
    if trouble == "slow":
        net.uplinks["bob"] = RATE / 10
    elif trouble == "stopped":
        net.slow["bob"] = 10**9
    else:
        net.kill("bob")
    assert timed(net, "ann", "file-1", contents) < 4
    assert timed(net, "ann", "file-2", contents) < 1.2


def test_a_helper_that_keeps_lying_is_left_out_and_named(library):
    contents = make_library(library, [MIB] * 4)
    net = helped(library)

    def lie(source, target, frames):
        envelope, payload = decode(frames)
        if source == "bob" and isinstance(envelope.message, Upload):
            frames[:] = encode(envelope.sequence, envelope.message, bytes(len(payload)))

    net.taps.append(lie)
    placed = sent(net, "placement")
    for name in contents:
        timed(net, "ann", name, contents)
        net.wait(6)
    assert [node.name for node in net.server.status().nodes if node.left_out] == ["bob"]
    assert sent(net, "placement") == placed


def test_a_relay_forwards_only_what_the_server_asked_for(library):
    make_library(library, [1000])
    net = helped(library)
    received = net.nodes["ann"].links["relay"].received.wire
    net.nodes["bob"].send("relay", Upload(0, 4), b"junk")
    net.wait(1)
    assert net.nodes["ann"].links["relay"].received.wire == received


def test_a_refill_from_slow_neighbours_holds_up_no_other_filling(library):
    make_library(library, [MIB])
    network = Network.from_links({"relay": list(FOUR.users)}).with_defaults(upload="40kbit/s")
    net = simulated(library, network, DEFAULTS, cache="50%")
    net.disks["ann"].cache.files.clear()
    net.start("ann")
    net.wait(1)
    make_library(library, {"new": 1000})
    net.run_until(lambda: len(net.nodes["bob"].store.cache.held) == 2, limit_s=15)
    assert not net.nodes["ann"].store.cache.held


def test_a_helper_that_has_just_evicted_a_download_is_still_used(library):
    contents = make_library(library, [MIB] * 2)
    net = helped(library, cache="0")
    for name in contents:
        timed(net, "bob", name, contents)
    net.wait(1.1)
    downloads = net.disks["bob"].downloads
    key = net.server.edition.catalogue.by_name[b"file-1"].key
    for name in [name for name in downloads.names() if name.startswith(key.hex())]:
        downloads.remove(name)
    timed(net, "ann", "file-1", contents)
    assert net.server.outlets.helpers[1].rests_until < 0
    before = net.nodes["bob"].links["relay"].sent.payload
    timed(net, "ann", "file-2", contents)
    assert net.nodes["bob"].links["relay"].sent.payload - before > MIB / 3


def test_a_helper_that_never_has_what_it_is_asked_for_gets_a_rest(library):
    contents = make_library(library, [8 * MIB])
    net = helped(library)

    def empty(source, target, frames):
        envelope, _ = decode(frames)
        if source == "bob" and isinstance(envelope.message, Upload):
            frames[:] = encode(envelope.sequence, Upload(envelope.message.ticket, 0))

    net.taps.append(empty)
    assert timed(net, "ann", "file-1", contents) < 4
    assert net.server.outlets.helpers[1].rests_until > 0
