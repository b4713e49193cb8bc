"""The decoder on frames made by hand."""

import pytest

from srds.common.model.packing import FormatError, pack_ranges
from srds.common.store.cache import NotCachedError
from srds.common.wire.fields import StripeId
from srds.common.wire.messages import Data, Item, Share, WireTerm
from srds.user.decoding.decoder import Decoder

MINE, HELD, LOST = STRIPES = tuple(StripeId(bytes([n]) * 16, 0, 0) for n in range(3))


class CountingCache:
    """Holds one stripe, in which each byte is its own address."""

    def gather(self, stripe, ranges, into):
        if stripe != HELD:
            raise NotCachedError
        into[:] = b"".join(bytes(range(at, at + length)) for at, length in ranges)


def term(stripe, *ranges, lane=0):
    length = sum(size for _, size in ranges)
    return WireTerm(
        STRIPES.index(stripe), (int(stripe != MINE),), length, pack_ranges(ranges), lane
    )


def decode(decoder, *items):
    frame = Data(1, STRIPES, ("me", "other"), tuple(Item(len(d), *rest) for d, *rest in items))
    payload = memoryview(b"".join(bytes(data) for data, *_ in items))
    return [(ranges, list(data)) for _, ranges, data in decoder.decode(frame, payload, {MINE.key})]


@pytest.fixture
def decoder():
    return Decoder("me", CountingCache(), 1 << 20)


def test_only_a_term_that_cannot_be_uncovered_is_left_out(decoder):
    assert decode(
        decoder,
        ([7 ^ 1, 8 ^ 4], (term(MINE, (0, 2)), term(HELD, (1, 1), (4, 9)))),
        ([0], (term(MINE, (2, 1)), term(LOST, (0, 1)))),
        ([5 ^ 3, 6], (term(HELD, (3, 1)), term(MINE, (9, 2)))),
        ([4], (term(MINE, (20, 1)),)),
    ) == [([(0, 2)], [7, 8]), ([(9, 2), (20, 1)], [5, 6, 4])]


def test_sums_with_coefficients_come_once_the_shares_determine_them(decoder):
    terms = term(MINE, (0, 1)), term(MINE, (5, 1), lane=1), term(HELD, (9, 1), lane=1)
    first, second = 3, 6 ^ 9
    assert not decode(decoder, ([first ^ second], terms, Share(1, 0, 1, 2, 0, 2, bytes([1, 1]))))
    last = [first ^ second << 1], terms, Share(1, 1, 1, 2, 0, 2, bytes([1, 2]))
    assert decode(decoder, last) == [([(0, 1), (5, 1)], [3, 6])]


@pytest.mark.parametrize("rows", [b"", b"\1\0\0", b"\1\0" * 3, b"\1\0" * 2000])
def test_coefficients_that_do_not_fit_their_share_are_refused(decoder, rows):
    with pytest.raises(FormatError):
        decode(decoder, (bytes(2000), (term(MINE, (0, 1)),), Share(1, 0, 1, 2, 0, 2, rows)))


def test_a_term_longer_than_its_ranges_is_refused(decoder):
    with pytest.raises(FormatError, match="longer than its ranges"):
        decode(decoder, ([1, 2], (WireTerm(0, (0,), 2, pack_ranges([(0, 1)])),)))


@pytest.mark.parametrize(("indexes", "total"), [((0, 9), 4), ((2, 3), 2), ((2, 3), 1)])
def test_shares_that_their_code_does_not_have_are_refused(decoder, indexes, total):
    items = [([1, 2], (term(MINE, (0, 4)),), Share(7, index, 2, total, 0)) for index in indexes]
    with pytest.raises(FormatError, match="one code"):
        decode(decoder, *items)
