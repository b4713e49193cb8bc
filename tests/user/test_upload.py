"""A helper, given the server's requests by hand."""

import pytest

from srds.common.model.network import Network
from srds.common.model.packing import pack_ranges
from srds.common.wire.messages import AskUpload, Data, Item, WireTerm
from srds.common.wire.upload_messages import MAX_OPEN_UPLOADS, Blame, Kept, Upload
from support.commands import make_library
from support.simulated import finish, pass_time, simulated

SIZE, RATE = 40_000, 100_000
LINKS = {"left": ["ann", "bob"], "right": ["ann", "bob"]}


class Helper:
    """Ann caches half of each file. What she sends as a helper ends in `sent`."""

    def __init__(self, library, upload):
        self.contents = make_library(library, [SIZE] * 2)
        self.net = simulated(library, Network.from_links(LINKS), cache="50%")
        self.node, self.sent = self.net.nodes["ann"], []
        self.node.helping.uploader.bytes_per_s = upload
        self.disk, send = self.net.disks["ann"], self.node.send
        names = self.node.replica.catalogue.by_name
        self.stripes = tuple(names[name.encode()].stripe(0).id for name in self.contents)
        self.cached_at = next(self.node.store.cache.ranges(self.stripes[0]))[0]
        self.uncached_at = SIZE // 2 - self.cached_at

        def divert(peer, message, payload=b""):
            if isinstance(message, Upload | Kept):
                self.sent.append((self.net.now, peer, message, bytes(payload)))
            else:
                send(peer, message, payload)

        self.node.send = divert

    def ask(self, ticket, *terms, relay="left", fill=False):
        """For one item. Each term is a file's number, an offset and a length."""
        wire = tuple(WireTerm(n, (0,), size, pack_ranges([(at, size)])) for n, at, size in terms)
        item = Item(max(term.length for term in wire), wire)
        frame = Data(1, self.stripes, ("bob",), (item,), fill=fill)
        self.node.on_message(relay, AskUpload("ann", ticket, frame), memoryview(b""))

    def answers(self, kind=Upload, after_s=1.5):
        pass_time(self.net, after_s)
        return [one for one in self.sent if isinstance(one[2], kind)]

    def download(self, name):
        assert finish(self.net, [self.net.fetch("ann", name)]) == {"ann": self.contents[name]}


@pytest.fixture
def ann(library):
    return Helper(library, RATE)


def test_an_upload_is_the_xor_of_terms_from_the_cache_and_the_downloads(ann):
    terms = (0, ann.uncached_at, 9), (1, ann.cached_at, 4)
    ann.ask(1, *terms)
    ann.answers()
    ann.download("file-1")
    ann.ask(2, *terms)
    ann.ask(3, (0, SIZE - 1, 2))
    one, two = (ann.contents[f"file-{n + 1}"][at : at + size] for n, at, size in terms)
    both = bytes(a ^ b for a, b in zip(one, two.ljust(9, b"\0"), strict=True))
    assert [(m.ticket, data) for *_, m, data in ann.answers()] == [(1, b""), (2, both), (3, b"")]


def test_a_user_without_a_rate_sends_no_bytes_and_no_news(library):
    ann = Helper(library, 0)
    ann.download("file-1")
    ann.ask(1, (0, 0, 9))
    assert [one[2:] for one in ann.answers(Upload | Kept)] == [(Upload(1, 0), b"")]


def test_the_rate_is_a_cap_over_all_relays_and_filling_goes_last(ann):
    for ticket in range(30):
        relay = ("left", "right")[ticket % 2]
        ann.ask(ticket, (0, ann.cached_at, 10_000), relay=relay, fill=ticket < 5)
    sent = ann.answers(after_s=5)
    assert [m.ticket for _, _, m, _ in sent] == [*range(5, 30), *range(5)]
    assert all(relay == ("left", "right")[m.ticket % 2] for _, relay, m, _ in sent)
    assert sent[-1][0] - sent[0][0] == pytest.approx(1.02 * 29 * 10_000 / RATE, rel=0.02)


def test_the_queue_is_bounded_and_ends_with_its_link(ann):
    for ticket in range(MAX_OPEN_UPLOADS + 1):
        ann.ask(ticket, (0, ann.cached_at, 10))
    ann.node.on_link("left", False)
    ann.ask(999, (0, ann.cached_at, 10))
    sizes = {m.ticket: m.payload_bytes for _, _, m, _ in ann.answers()}
    assert sizes == {MAX_OPEN_UPLOADS: 0, 999: 10}


def test_the_server_hears_what_is_kept_and_all_of_it_anew_by_another_relay(ann):
    first, second = ann.stripes
    for name in ann.contents:
        ann.download(name)
        ann.answers()
    ann.node.store.downloads.discard(first)
    ((relay,), news) = {one[1] for one in ann.answers(Kept)}, [one[2] for one in ann.sent]
    assert news[0].anew and news[-1] == Kept("ann", (), (first,))
    assert [stripe for one in news for stripe in one.whole] == [first, second]
    ann.net.kill(relay)
    _, other, last, _ = ann.answers(Kept, after_s=7)[-1]
    assert other != relay and last == Kept("ann", (second,), (), anew=True)


@pytest.mark.parametrize("damaged", ["nothing", "cache", "downloads"])
def test_a_blamed_helper_drops_only_what_is_damaged(ann, damaged):
    ann.download("file-1")
    ann.ask(1, (0, ann.uncached_at, 9), (1, ann.cached_at, 9))
    ann.answers()
    before = [*ann.disk.cache.files.values(), *ann.disk.downloads.files.values()]
    key = ann.stripes[damaged == "cache"].key.hex()  # In the cache, that of the other term.
    files = {} if damaged == "nothing" else getattr(ann.disk, damaged).files
    spoilt = [blob for name, blob in files.items() if name.startswith(key)]
    for blob in spoilt:
        blob.data[999] ^= 1
    ann.node.on_message("left", Blame("ann", "ann", ann.stripes[0].key), memoryview(b""))
    ann.answers()
    after = [*ann.disk.cache.files.values(), *ann.disk.downloads.files.values()]
    assert [blob for blob in before if blob not in after] == spoilt
    assert len(spoilt) == (damaged != "nothing")
