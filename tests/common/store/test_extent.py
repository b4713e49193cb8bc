"""Verified bytes that are read again later."""

import random

import pytest

from srds.common.store.extent import Extent


def test_only_unchanged_bytes_are_given():
    disk = bytearray(random.Random(0).randbytes(300_000))
    extent = Extent(1000, bytes(disk[1000:]), lambda at, length: bytes(disk[at : at + length]))
    assert extent.take() == disk[1000:] and not extent.data
    disk[100_000] ^= 1
    for offset, length in ((1000, 60_000), (150_001, 149_999)):
        assert extent.read_again(offset, length) == disk[offset : offset + length]
    del disk[-1]
    for offset in (99_999, 299_000):
        with pytest.raises(OSError, match="damaged"):
            extent.read_again(offset, 10)
