"""A reader's states, and how far ahead of it the user asks."""

from types import SimpleNamespace

import pytest

from srds.common.store.catalogue import Entry
from srds.user.errors import FetchError
from srds.user.transfer.reader import Reader
from support.commands import MIB

ENTRY = Entry(b"film", 200 * MIB + 5, bytes(32), stripe_bytes=2 * MIB)
ROOM = 1 << 30


def reading(start=0, stop=ENTRY.size, ranged=False, party=0):
    reader, results = Reader(ENTRY, start, stop, ranged=ranged, party=party), []
    reader.read(results.append, 0.0)
    return reader, results


def hand_over(reader):
    reader.hand_over(SimpleNamespace(length=MIB - reader.position % MIB))


def read_on(reader, blocks, starved):
    for _ in range(blocks):
        if starved:
            reader.lack()
        hand_over(reader)
        reader.read(lambda _: None, 0.0)
        reader.asked_to = reader.horizon(ENTRY, ROOM)


def test_a_range_asks_for_one_block_until_its_client_reads_on():
    reader, _ = reading(10 * MIB + 1, ranged=True)
    assert reader.horizon(ENTRY, ROOM) == 11
    hand_over(reader)
    assert reader.horizon(ENTRY, ROOM) == 11
    reader.read(lambda _: None, 0.0)
    assert reader.horizon(ENTRY, ROOM) == 14


@pytest.mark.parametrize(("starved", "least", "most"), [(False, 1, 3), (True, 24, 33)])
def test_only_a_client_that_outruns_the_network_is_read_far_ahead_of(starved, least, most):
    reader, _ = reading(ranged=True)
    read_on(reader, 100, starved)
    assert least <= reader.asked_to - reader.block <= most


def test_little_disk_means_one_stripe_and_a_party_the_whole_file():
    assert reading()[0].horizon(ENTRY, 0) == 2
    assert reading(party=6)[0].horizon(ENTRY, ROOM) == 201


def test_an_error_while_the_client_is_busy_is_kept_for_its_next_read():
    reader, results = reading()
    hand_over(reader)
    reader.close(error := FetchError("gone"))
    reader.read(results.append, 0.0)
    assert results[1:] == [error]


def test_a_move_that_is_not_in_the_table_is_refused():
    reader, results = reading()
    with pytest.raises(ValueError, match="READING cannot READ"):
        reader.read(results.append, 0.0)
