"""What one user asks, however much or senseless, costs the others nothing."""

from srds.common.model.network import Network
from srds.common.model.packing import pack_ranges
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import AskHashes, AskParts
from srds.common.wire.upload_messages import Kept
from srds.server.delivery.holdings import Holders
from support.commands import MIB, make_library
from support.simulated import finish, sent, simulated

TWO = Network.from_links({"relay": ["ann", "bob"]})
FRAMES = {"frame_bytes": 512 << 10, "window_frames": 4}


def test_a_user_who_takes_no_block_hashes_keeps_nobody_from_theirs(library):
    contents = make_library(library, [MIB + 1])
    net = simulated(library, TWO, FRAMES, cache="0")
    ann, (key,) = net.nodes["ann"], net.server.edition.catalogue.by_key
    ann.grant_credit = lambda *_, **__: 1.0
    window = net.server.outlets.windows[0]
    window.allowance = 1  # So that one page is as much as the relay may hold for a user.
    for number in range(70):
        ann.send("relay", AskHashes("ann", number, key, 0))
        net.tick()
    assert finish(net, [net.fetch("bob", "file-1")]) == {"bob": contents["file-1"]}


def test_ranges_past_the_end_of_a_file_do_not_spoil_a_step_of_filling(library):
    make_library(library, [10_000])
    net = simulated(library, TWO, FRAMES, cache="100%")
    before, catalogue = sent(net, "placement"), net.server.edition.catalogue
    (entry,) = catalogue.entries
    part = (entry.key, entry.number, 0, 2**63, pack_ranges([(4000, 2**64 - 1)]))
    net.nodes["ann"].send("relay", AskParts("ann", 1, catalogue.serial, (part,)))
    net.wait(0.5)
    assert 4000 < sent(net, "placement") - before < 4500 and not net.server.problem


def test_a_user_with_many_downloads_displaces_only_its_own(monkeypatch):
    monkeypatch.setattr("srds.server.delivery.holdings._MAX_COPIES", 4)
    holders, stripes = Holders(TWO.users), tuple(StripeId(bytes(16), MIB, n) for n in range(5))
    holders.on_kept(1, Kept("bob", stripes[:1], ()))
    holders.on_kept(0, Kept("ann", stripes, ()))
    assert [holders.keeping((0, 1), one) for one in stripes] == [{1}, set(), set(), {0}, {0}]
    holders.on_kept(0, Kept("ann", stripes[:1], (), anew=True))
    holders.on_kept(1, Kept("bob", (), stripes[:1]))
    assert [holders.keeping((0, 1), one) for one in stripes] == [{0}, set(), set(), set(), set()]
