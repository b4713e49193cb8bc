"""A user's transfers in the in-memory network: waits, writes, passing stripes and bad helpers."""

import pytest
from msgspec.structs import replace

from srds.common.model.network import Network
from srds.common.model.packing import pack_ranges, unpack_ranges
from srds.common.wire.messages import Ask, Data, Item, WireTerm
from srds.common.wire.upload_messages import Blame
from srds.sim.memory_disk import MemoryBlob
from srds.user.errors import DiskFullError, FetchError
from support.commands import MIB, make_library
from support.simulated import finish, pass_time, sent, simulated

PAIR = Network.from_links({"relay": ["ann", "bob"]})
FRAMES = {"frame_bytes": 512 << 10, "window_frames": 4}


def start(library, sizes, tuning=None, cache="0", **options):
    contents = make_library(library, sizes)
    return simulated(library, PAIR, FRAMES | (tuning or {}), cache=cache, **options), contents


def got(net, name="file-1", *span):
    return finish(net, [net.fetch("ann", name, *span)])["ann"]


def overhear(node, kind):
    """The messages of this kind that the node sends from now on."""
    heard, send = [], node.send

    def noting(peer, message, payload=b""):
        heard.extend([message] * isinstance(message, kind))
        send(peer, message, payload)

    node.send = noting
    return heard


def test_a_paused_and_a_seeking_client_each_have_their_own_fate(library):
    net, contents = start(library, [8 * MIB], {"request_timeout_s": 3})
    data = contents["file-1"]
    assert got(net, "file-1", 0, 6 * MIB) == data[: 6 * MIB]
    paused, slow = (net.fetch("ann", "file-1", 0, 6 * MIB) for _ in range(2))
    paused.pause_at = slow.pause_at = MIB
    net.kill("server")
    pass_time(net, 7)
    seeking = net.fetch("ann", "file-1", 7 * MIB, 8 * MIB)
    while seeking.result is None:
        slow.resume(len(slow.data) + MIB)
        pass_time(net, 1)
    assert isinstance(seeking.result, FetchError) and seeking.total_s < 4
    for fetch in (paused, slow):
        fetch.resume()
        assert finish(net, [fetch]) == {"ann": data[: 6 * MIB]}


def test_a_hash_list_that_takes_longer_than_the_timeout_is_waited_for(library):
    net, contents = start(library, [12 * MIB], {"request_timeout_s": 1})
    net.background_s = 3
    fetch = net.fetch("ann", "file-1", 0, 10)
    assert finish(net, [fetch]) == {"ann": contents["file-1"][:10]} and fetch.total_s > 3


@pytest.mark.parametrize(
    ("cache", "limit", "stripes"), [("50%", "1GiB", 3), ("50%", "5MiB", 0), ("100%", "1GiB", 0)]
)
def test_a_stripe_is_written_once_and_only_if_it_is_to_be_kept(
    library, monkeypatch, cache, limit, stripes
):
    net, contents = start(library, [6 * MIB], {"downloads": limit}, cache)
    written, write = [], MemoryBlob.write
    monkeypatch.setattr(MemoryBlob, "write", lambda *a: (written.append(len(a[2])), write(*a)))
    assert got(net) == contents["file-1"]
    assert sorted(written) == [2 * MIB] * stripes


def test_a_full_disk_fails_only_a_stripe_that_is_too_long_for_memory(library, monkeypatch):
    monkeypatch.setattr("srds.common.store.downloads.SMALL_STRIPE_BYTES", 1000)
    net, contents = start(library, [1000, 1001])
    net.disks["ann"].full = True
    assert got(net) == contents["file-1"] and isinstance(got(net, "file-2"), DiskFullError)


def test_downloads_are_still_of_use_when_the_file_is_cut_anew(library, monkeypatch):
    net, contents = start(library, [5 * MIB])
    assert got(net, "file-1", 0, 4 * MIB) == contents["file-1"][: 4 * MIB]
    monkeypatch.setattr("srds.server.library.placements.stripe_bytes_for", lambda _: 0)
    net.start("server")
    net.run_until(lambda: not net.nodes["ann"].replica.catalogue.by_name[b"file-1"].stripe_bytes)
    net.settle()
    assert got(net) == contents["file-1"] and sent(net, "payload") == MIB


def test_a_stripe_that_passes_within_reach_is_taken_and_not_asked_for(library):
    net, contents = start(library, [16 * MIB], {"downloads": "56MiB"})
    ann, data = net.nodes["ann"], contents["file-1"]
    asks, fetch = overhear(ann, Ask), net.fetch("ann", "file-1")
    fetch.pause_at = 1
    net.run_until(lambda: fetch.data)
    assert (asks[0].stop_block, asks[0].reach_block) == (8, 14)
    for index in (6, 7):
        stripe = ann.replica.catalogue.by_name[b"file-1"].stripe(index)
        term = WireTerm(0, (0,), stripe.size, pack_ranges([(0, stripe.size)]))
        frame = Data(1, (stripe.id,), ("ann",), (Item(stripe.size, (term,)),))
        ann.on_message("relay", frame, memoryview(data)[stripe.offset :][: stripe.size])
    fetch.resume()
    assert finish(net, [fetch]) == {"ann": data}
    asked = [block for ask in asks for block in range(ask.first_block, ask.stop_block)]
    assert asked == [*range(12), 14, 15]


def helped_by(net, asks, spoil):
    """Until Ann asks for no help, her frames come from "honest" and "liar" in turn."""
    relay, frames = net.nodes["relay"], []
    send = relay.send

    def helped(peer, message, payload=b""):
        if peer == "ann" and isinstance(message, Data) and not asks[-1].unaided:
            frames.append(message := replace(message, helper=("honest", "liar")[len(frames) % 2]))
            if spoil and message.helper == "liar":
                payload = bytes(len(payload))
        send(peer, message, payload)

    relay.send = helped


@pytest.mark.parametrize("fault", ["the liar", "her own cache"])
def test_wrong_bytes_with_helpers_cost_only_the_one_at_fault(library, fault):
    net, contents = start(library, [100_000] * 2, {"frame_bytes": 10_000}, "50%")
    ann = net.nodes["ann"]
    asks, blames = overhear(ann, Ask), overhear(ann, Blame)
    helped_by(net, asks, spoil=fault == "the liar")
    entries = dict(net.disks["ann"].cache.files)
    if fault == "her own cache":  # Of the file that she cancels.
        other = ann.replica.catalogue.by_name[b"file-2"].key.hex()
        next(blob for name, blob in entries.items() if name.startswith(other)).data[999] ^= 1
    fetches = [net.fetch("ann", "file-1", party=2), net.fetch("bob", "file-2", party=2)]
    assert finish(net, fetches) == {"ann": contents["file-1"], "bob": contents["file-2"]}
    pass_time(net, 0.5)
    assert [(ask.unaided, ask.distrust) for ask in asks] == [(False, False), (True, False)]
    assert [blame.helper for blame in blames] == ["liar"] * (fault == "the liar")
    kept = [net.disks["ann"].cache.files.get(name) is blob for name, blob in entries.items()]
    assert sum(kept) == (2 if fault == "the liar" else 1)


@pytest.mark.parametrize("hashes", ["kept", "lost", "damaged"])
def test_a_hit_never_waits_for_a_frozen_server(library, hashes):
    net, contents = start(library, [3 * MIB], cache="100%")
    (blob,) = net.disks["ann"].hashes.files.values()
    blob.data[9] ^= hashes == "damaged"
    if hashes == "lost":
        net.disks["ann"].hashes.files.clear()
    net.cut.add(frozenset(("server", "relay")))
    net.start("ann")
    fetch = net.fetch("ann", "file-1")
    assert finish(net, [fetch]) == {"ann": contents["file-1"]} and fetch.total_s < 0.2
    assert not net.disks["ann"].downloads.names()


def test_hashes_move_out_of_the_downloads_and_leave_with_their_file(library):
    net, _ = start(library, [3 * MIB], {"absent_s": 0})
    got(net)
    disk = net.disks["ann"]
    ((name, blob),) = disk.hashes.files.items()
    disk.downloads.save(f"{name}-hashes", bytes(blob.data[5:]))  # As release 0.3.0 has them.
    disk.hashes.files.clear()
    net.start("ann")
    assert disk.hashes.files[name].data == blob.data and len(disk.downloads.names()) == 2
    (library / "other").write_bytes(b"other")
    (library / "file-1").unlink()
    net.run_until(lambda: not disk.hashes.names() and not disk.downloads.names())


def test_what_is_cached_of_a_moving_file_is_told_for_each_stripe(library, monkeypatch):
    net, contents = start(library, [5 * MIB], cache="50%")
    ann = net.nodes["ann"]
    cache = ann.store.cache
    monkeypatch.setattr(cache, "is_moving", lambda key: True)
    asks = overhear(ann, Ask)
    assert got(net) == contents["file-1"]
    told = [(ask.first_block, ask.stop_block, unpack_ranges(ask.received)) for ask in asks]
    assert [(first, stop, sum(n for _, n in ranges)) for first, stop, ranges in told] == [
        (0, 4, MIB),
        (4, 5, MIB // 2),
    ]
