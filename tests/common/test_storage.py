"""Reading many ranges of a real file."""

import contextlib
import os
import random

import pytest

from srds.common.store.storage import DiskFolder

CONTENT = random.Random(1).randbytes(1 << 20)


@pytest.fixture
def blob(tmp_path):
    with contextlib.closing(DiskFolder(tmp_path / "new").open("file", create=True)) as made:
        made.write(0, CONTENT)
        yield made


@pytest.mark.parametrize(("count", "within", "calls"), [(500, 50_000, 1), (20, 1_000_000, 20)])
def test_ranges_come_in_their_order_and_close_ones_in_one_call(
    blob, monkeypatch, count, within, calls
):
    rng, made = random.Random(2), []
    ranges = [(rng.randrange(within), rng.randint(1, 40)) for _ in range(count)]
    for name in ("pread", "preadv"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *given, real=real: made.append(1) or real(*given))
    blob.gather(ranges, memoryview(into := bytearray(sum(size for _, size in ranges))))
    assert into == b"".join(CONTENT[at : at + size] for at, size in ranges)
    assert len(made) == calls


@pytest.mark.parametrize("count", [1, 50])
def test_a_range_beyond_the_end_is_an_error(blob, count):
    ranges = [(len(CONTENT) - 1 - 10 * n, 2) for n in range(count)]
    with pytest.raises(OSError, match="shorter"):
        blob.gather(ranges, memoryview(bytearray(2 * count)))
