"""Fetching the list of a file's block hashes, page by page."""

import random

from srds.common.store.catalogue import Entry
from srds.common.store.digest import BLOCK_BYTES, HASH_BYTES, combine
from srds.user.transfer.block_hashes import BlockHashes

PAGE = 1024 * HASH_BYTES


def listed(blocks):
    data = random.Random(0).randbytes(blocks * HASH_BYTES)
    return data, BlockHashes(Entry(b"file", blocks * BLOCK_BYTES, combine([data])), b"")


def round_trip(hashes, data, now, answering=("a", "b")):
    """Whether each answer, in the reverse order of the asks, was progress."""
    return [
        hashes.on_page(first, data[first * HASH_BYTES :][:PAGE], now)
        for path, first in reversed(hashes.due(("a", "b"), now))
        if path in answering
    ]


def test_the_list_of_100_gib_takes_five_round_trips_and_each_page_comes_once():
    data, hashes = listed(100 * 1024 + 1)
    answers = [one for trip in range(5) for one in round_trip(hashes, data, trip * 0.6)]
    assert hashes.data == data and (sum(answers), len(answers)) == (101, 102)


def test_pages_that_a_path_loses_are_asked_for_again():
    data, hashes = listed(4 * 1024)
    for now in range(10):
        round_trip(hashes, data, now, answering=("a",))
    assert hashes.data == data


def test_a_wrong_list_is_never_used_and_is_progress_only_once():
    data, hashes = listed(2 * 1024)
    answers = [one for now in range(20) for one in round_trip(hashes, data[::-1], now)]
    assert not hashes.ready and sum(answers) == 2 < len(answers)
