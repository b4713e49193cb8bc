"""Filling when the disk is tight, the bytes are wrong, or the server's catalogue is ahead."""

import errno

import pytest

from srds.common.model.network import Network
from srds.common.model.settings import Ranking
from srds.common.store.cache import NotCachedError
from srds.common.wire.envelope import decode, encode
from srds.common.wire.fill_messages import AskIndexes, AskParts
from srds.common.wire.messages import Data
from support.commands import MIB, make_library
from support.simulated import fetch_together, sent, simulated

ALONE = Network.from_links({"relay": ["ann"]})
FRAMES = {"frame_bytes": 512 << 10, "window_frames": 4}


def tamper(net, source, kind, change):
    """`change` takes each such message of this node with its payload, and returns both."""

    def tap(sender, _, frames):
        if sender == source and isinstance((read := decode(frames))[0].message, kind):
            frames[:] = encode(read[0].sequence, *change(read[0].message, read[1]))

    net.taps.append(tap)


def restart_with_pin(net, name):
    net.ranking = Ranking(pin=(name,))
    net.start("server")
    net.wait(3)


def test_an_entry_that_grows_needs_room_only_for_the_growth(library):
    make_library(library, [3 * MIB] * 2)
    net = simulated(library, ALONE, FRAMES, cache="50%")
    net.disks["ann"].cache.free_bytes = lambda: 3 * MIB
    restart_with_pin(net, "file-1")
    net.settle()
    assert net.nodes["ann"].summary().cache_bytes == 3 * MIB


def test_an_entry_that_never_matches_its_hash_is_asked_for_ever_less_often(library, monkeypatch):
    make_library(library, [100_000])
    monkeypatch.setattr("srds.common.store.draft.STEP_BYTES", 1000)  # Its check outlasts its lot.
    net, asked_at = simulated(library, ALONE, FRAMES, cache="100%", full=False), []
    tamper(net, "relay", Data, lambda frame, payload: (frame, bytes(len(payload))))
    tamper(net, "ann", AskParts, lambda *ask: asked_at.append(net.now) or ask)
    net.run_until(lambda: len(asked_at) == 5)
    assert asked_at[-1] - asked_at[-2] >= 4
    net.taps.clear()
    net.settle()


@pytest.mark.parametrize(("refusals", "sent_again"), [(1, False), (2, True)])
def test_an_entry_that_shrinks_outlasts_one_answer_without_its_index(library, refusals, sent_again):
    make_library(library, [100_000] * 2)
    net = simulated(library, ALONE, FRAMES, ranking=Ranking(pin=("file-1",)), cache="50%")
    serials = [99] * refusals

    def outdate(ask, payload):
        serial = serials.pop() if serials else ask.catalogue
        return AskIndexes(ask.node, ask.id, serial, ask.entries), payload

    tamper(net, "ann", AskIndexes, outdate)
    net.ranking = Ranking()
    net.start("server")
    net.wait(3)
    net.settle()
    assert sent(net, "placement") == pytest.approx(50_000 * (1 + sent_again), abs=5000)


def test_empty_and_tiny_files_fill_the_caches_of_users_and_relays(library):
    contents = make_library(library, [0, 1, 5, 30_000])
    net = simulated(library, cache="100/3%", relay_cache="20%")
    wants = dict(zip(net.network.users, contents, strict=False))
    for user, name in wants.items():
        assert fetch_together(net, {user: name}) == {user: contents[name]}


def test_running_out_of_descriptors_drops_no_entry(library):
    make_library(library, [1000])
    net = simulated(library, ALONE, FRAMES, cache="100%")
    cache, (entry,) = net.nodes["ann"].store.cache, net.server.edition.catalogue.entries

    def refuse(*_):
        raise OSError(errno.EMFILE, "Too many open files")

    net.disks["ann"].cache.open = refuse
    with pytest.raises(NotCachedError):
        cache.gather(entry.stripe(0).id, [(0, 10)], memoryview(bytearray(10)))
    list(cache.scrub([entry.key]))
    assert entry.key in cache.held and net.disks["ann"].cache.files
