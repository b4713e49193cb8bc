"""A verified block that is read again later."""

import random
from types import SimpleNamespace

import pytest

from srds.user.disk.checked_block import CheckedBlob


def test_only_unchanged_bytes_are_given():
    disk = bytearray(random.Random(0).randbytes(300_000))
    file = SimpleNamespace(read=lambda at, length: bytes(disk[at : at + length]))
    blob = CheckedBlob(file, 1000, bytes(disk[1000:]))
    disk[100_000] ^= 1
    for offset, length in ((1000, 60_000), (150_001, 149_999)):
        assert blob.read(offset, length) == disk[offset : offset + length]
    del disk[-1]
    for offset in (99_999, 299_000):
        with pytest.raises(OSError, match="damaged"):
            blob.read(offset, 10)
