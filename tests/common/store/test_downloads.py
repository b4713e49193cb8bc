"""The downloads: their limit, their memory, and reading them by offsets in the file."""

import random
import struct

import pytest
from msgspec.structs import replace

from srds.common.model.packing import pack
from srds.common.store.cache import NotCachedError
from srds.common.store.catalogue import Entry
from srds.common.store.downloads import Downloads
from srds.common.store.storage import DiskFolder
from srds.sim.memory_disk import MemoryDisk
from support.commands import MIB

DATA = random.Random(0).randbytes(5 * MIB + 7)
ENTRY = Entry(b"file", len(DATA), bytes(range(32)), stripe_bytes=2 * MIB)


def finish(downloads, stripe):
    opened = downloads.open(stripe)
    opened.fetched_bytes = opened.write([(0, stripe.size)], DATA[stripe.offset :][: stripe.size])
    downloads.on_verified(opened, keep=True)


def test_the_limit_holds_in_disk_blocks_for_tiny_files(tmp_path):
    downloads = Downloads(DiskFolder(tmp_path), MIB)
    downloads.borrow(0)
    for number in range(2000):
        finish(downloads, Entry(b"tiny", 400, number.to_bytes(2) * 16).stripe(0))
    assert len(files := list(tmp_path.iterdir())) == 256
    assert sum(path.stat().st_blocks * 512 for path in files) <= MIB
    Downloads(DiskFolder(tmp_path), MIB // 2).borrow(0)
    assert len(list(tmp_path.iterdir())) == 128


def test_borrowed_room_is_given_back_at_once_from_the_oldest_downloads(tmp_path):
    downloads = Downloads(DiskFolder(tmp_path), MIB)
    stripes = [Entry(b"file", MIB, bytes([number]) * 32).stripe(0) for number in range(5)]
    downloads.borrow(3 * MIB)
    for stripe in stripes:
        downloads.room.order.on_requested(stripe.id.key, 1.0, MIB)
        finish(downloads, stripe)
    assert [downloads.is_finished(one.id) for one in stripes] == [False, True, True, True, True]
    downloads.borrow(0)
    assert [downloads.is_finished(one.id) for one in stripes] == [False, False, False, False, True]
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) == MIB


def test_finished_stripes_of_any_size_are_read_by_their_offsets_in_the_file():
    folder = MemoryDisk().downloads
    downloads = Downloads(folder, 1 << 30)
    finish(downloads, ENTRY.stripe(0))
    finish(downloads, ENTRY.stripe(2))
    finish(downloads, replace(ENTRY, stripe_bytes=MIB).stripe(2))
    downloads.open(ENTRY.stripe(1)).write([(MIB, 5)], b"12345")
    downloads, entry = Downloads(folder, 1 << 30), replace(ENTRY, stripe_bytes=4 * MIB)
    assert downloads.whole.ranges(entry, 0, entry.size) == [(0, 3 * MIB), (4 * MIB, MIB + 7)]
    into = memoryview(bytearray(12))
    downloads.gather(entry, [(5 * MIB + 5, 2), (2 * MIB - 4, 99)], into)
    assert into == DATA[-2:] + DATA[2 * MIB - 4 : 2 * MIB + 6]
    for lacking in (3 * MIB - 1, len(DATA) - 1):
        with pytest.raises(NotCachedError):
            downloads.gather(entry, [(lacking, 12)], into)
    folder.files.clear()
    with pytest.raises(NotCachedError):
        downloads.gather(entry, [(0, 12)], into)
    assert downloads.whole.ranges(entry, 0, entry.size)[0] == (2 * MIB, MIB)


def test_when_memory_is_short_a_stripe_moves_to_the_disk_under_its_client(monkeypatch):
    monkeypatch.setattr("srds.common.store.downloads.MEMORY_BYTES", 3 * MIB)
    disk = MemoryDisk()
    downloads, first = Downloads(disk.downloads, 1 << 30), ENTRY.stripe(0)
    downloads.pin(first)
    downloads.open(first).write([(9, 5)], b"12345")
    disk.full = True
    with pytest.raises(OSError, match="No space"):
        downloads.open(ENTRY.stripe(1))
    assert downloads.opened(first).in_memory and not disk.downloads.names()
    disk.full = False
    downloads.open(ENTRY.stripe(1))
    assert not downloads.opened(first).in_memory and downloads.read(first.id, 9, 5) == b"12345"
    assert list(Downloads(disk.downloads, 1 << 30).open(first).known) == [(9, 5)]


def test_a_small_stripe_that_an_earlier_release_left_half_finished_resumes():
    folder, name = MemoryDisk().downloads, f"{ENTRY.key.hex()}-2-0"
    folder.save(f"{name}.part", DATA[: 2 * MIB])
    folder.save(f"{name}.journal", b"SRDJ" + pack((1, ())) + struct.pack("<2Q", 100, 4000))
    opened = Downloads(folder, 1 << 30).open(ENTRY.stripe(0))
    assert list(opened.known) == [(100, 4000)] and opened.read(100, 4000) == DATA[100:4100]
