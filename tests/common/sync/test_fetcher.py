"""When an ask is sent, when it is over, and when it may be repeated."""

import random
from types import SimpleNamespace

import pytest

from srds.common.model.packing import FormatError
from srds.common.store.block_hashes import BlockHashes
from srds.common.store.catalogue import Entry
from srds.common.store.digest import BLOCK_BYTES, HASH_BYTES, combine, hash_pages
from srds.common.sync.fetcher import Ending, Fetcher, Priority, Want
from srds.common.sync.hash_fetcher import HashFetcher
from srds.common.wire.messages import MAX_OPEN_ASKS, Over
from srds.common.wire.pages import PageWriter
from srds.sim.memory_disk import MemoryDisk

BOTH = ("relay-1", "relay-2")


class Asking:
    """A fetcher with two sources. Its first ask has the id 7."""

    def __init__(self):
        self.sent, self.ended = [], []
        self.node = SimpleNamespace(
            now=1.0, send=lambda *both: self.sent.append(both), beat_soon=lambda: None
        )
        self.fetcher = Fetcher(self.node, 7)
        self.fetcher.sources |= dict.fromkeys(BOTH, 1)

    def want(self, label, priority=Priority.WAITING, **fields):
        want = self.fetcher.add(Want(lambda _: label, self.ended.append, priority, "a", **fields))
        self.fetcher.work()
        return want


@pytest.fixture
def asking():
    return Asking()


def test_an_ask_is_over_once_every_living_path_has_said_so(asking):
    want = asking.want("ask", fruitful=True)
    assert asking.sent == [(path, "ask") for path in BOTH]
    asking.fetcher.on_over("relay-1", Over("user", 7, BOTH, "", served=True))
    assert not asking.ended and asking.fetcher.open_ids("relay-1") == (7,)
    asking.fetcher.set_sources({"relay-1": 1}, from_server=True)
    assert asking.ended == [want] and want.ending is Ending.SERVED


@pytest.mark.parametrize(
    ("fruitful", "over", "ending"),
    [
        (True, Over("user", 7, BOTH, ""), Ending.INTERRUPTED),
        (False, Over("user", 7, BOTH, "", served=True), Ending.REFUSED),
        (True, Over("user", 7, BOTH, "it is being changed"), Ending.REFUSED),
        (False, Over("user", 7, BOTH, "it is unreadable", final=True), Ending.HOPELESS),
    ],
)
def test_the_worst_that_a_relay_tells_counts_and_a_refusal_pauses(asking, fruitful, over, ending):
    want = asking.want("first", fruitful=fruitful)
    asking.fetcher.on_over("relay-1", over)
    asking.fetcher.on_over("relay-2", Over("user", 7, BOTH, "", served=True))
    assert want.ending is ending
    asking.want("second")
    assert (len(asking.sent) == 2) == bool(want.reason) == (ending is not Ending.INTERRUPTED)
    asking.node.now += 1
    asking.fetcher.work()
    assert asking.sent[-1] == ("relay-2", "second")


def test_reading_ahead_leaves_room_for_clients_who_wait(asking):
    ahead = [asking.want(number, Priority.AHEAD) for number in range(MAX_OPEN_ASKS)]
    assert len(asking.fetcher.open_ids("relay-1")) == MAX_OPEN_ASKS // 2
    asking.fetcher.hurry(ahead[-1])
    asking.want("filling", Priority.BACKGROUND)
    assert [label for _, label in asking.sent[-4::2]] == [MAX_OPEN_ASKS - 1, "filling"]


class Hashing(Asking):
    """It wants the hashes of a file of 3 GiB, which come in three pages."""

    def __init__(self):
        super().__init__()
        self.data, disk = random.Random(0).randbytes(3072 * HASH_BYTES), MemoryDisk()
        self.entry = Entry(b"file", 3072 * BLOCK_BYTES, combine([self.data]))
        self.hashes = BlockHashes(disk.hashes, disk.downloads)
        on_end = lambda key, refusal: self.ended.append(refusal)  # noqa: E731
        HashFetcher("ann", self.fetcher, self.hashes, on_end).want_now(self.entry)

    def answer(self, data, limit_bytes):
        self.fetcher.work()
        path, ask = self.sent[-1]
        frame, payload = PageWriter(ask, hash_pages(data, ask.first_block)).next_frame(limit_bytes)
        self.fetcher.on_pages(path, frame, memoryview(payload))
        return path, ask.first_block


def test_hashes_go_on_by_another_path_from_the_last_whole_page():
    one = Hashing()
    assert one.answer(one.data, 40_000) == ("relay-1", 0)
    one.fetcher.set_sources({"relay-2": 1}, from_server=True)
    assert one.answer(one.data, 1 << 20) == ("relay-2", 1024)
    assert one.hashes.get(one.entry) == one.data and one.ended == [""]


def test_wrong_hashes_are_never_used():
    one = Hashing()
    with pytest.raises(FormatError):
        one.answer(one.data[::-1], 1 << 20)
    assert not one.hashes.has(one.entry) and "do not match" in one.ended[0]
