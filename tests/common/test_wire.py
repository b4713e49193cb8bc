import contextlib
import struct

import msgpack
import pytest
from hypothesis import given, settings, strategies
from xxhash import xxh3_64_intdigest

from srds.common.model.packing import FormatError, pack_ranges, unpack_ranges
from srds.common.wire.envelope import MAX_FRAME_BYTES, decode, encode
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import AskParts, PagePart, Pages
from srds.common.wire.messages import (
    Ask,
    Credit,
    Data,
    Item,
    Offer,
    Share,
    WireTerm,
)

KEY = bytes(range(16))
TERM = WireTerm(0, (0,), 3, pack_ranges([(1 << 33, 3)]))
SAMPLES = [
    (Offer(True, 7), b""),
    (Credit(3, {"user-1": 2}, (4,), (5,)), b""),
    (Ask("user-1", 1, 1, KEY, b"layout", 2, 9, pack_ranges([])), b""),
    (Pages("user-1", 1, (PagePart(2, 9),), False), b"ab"),
    (AskParts("user-1", 1, 7, ((KEY, 3, 0, 2, pack_ranges([(0, 5)])),)), b""),
    (
        Data(
            1, (StripeId(KEY, 2 << 20, 3),), ("user-1",), (Item(3, (TERM,), Share(1, 0, 2, 4, 0)),)
        ),
        b"abc",
    ),
]
samples = strategies.sampled_from(SAMPLES)
values = strategies.recursive(
    strategies.none()
    | strategies.integers(-2, 1 << 63)
    | strategies.binary(max_size=17)
    | strategies.text(max_size=3),
    lambda inner: (
        strategies.lists(inner, max_size=4)
        | strategies.dictionaries(strategies.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=6,
)


def framed(body, payload=b"", version=4):
    """With a right checksum, so that the decoder has to look inside."""
    checksum = xxh3_64_intdigest(body, seed=xxh3_64_intdigest(payload))
    return [struct.pack("<BQ", version, checksum) + body, payload]


@pytest.mark.parametrize(("message", "payload"), SAMPLES)
def test_round_trip(message, payload):
    envelope, data = decode(encode(5, message, payload))
    assert (envelope.sequence, envelope.message, data) == (5, message, payload)


def test_the_format_is_the_documented_one():
    body = msgpack.packb([5, ["Offer", True, 7, "", {}, 0.0, 0.0]])
    assert encode(5, Offer(True, 7)) == framed(body)[:1]
    with pytest.raises(FormatError, match=r"wire format 1, .* upgrade srds on that node"):
        decode(framed(body, version=1))


@given(samples, strategies.data())
def test_a_flipped_bit_or_a_cut_is_noticed(sample, data):
    frames = [bytearray(frame) for frame in encode(0, *sample)]
    frame = data.draw(strategies.sampled_from(frames))
    place = data.draw(strategies.integers(0, len(frame) - 1))
    if data.draw(strategies.booleans()):
        frame[place] ^= 1 << data.draw(strategies.integers(0, 7))
    else:
        del frame[place:]
    with pytest.raises(FormatError):
        decode(frames)


@given(strategies.lists(strategies.binary(), max_size=3))
def test_junk_is_refused(frames):
    with pytest.raises(FormatError):
        decode(frames)


@settings(max_examples=300)
@given(samples, values, strategies.data())
def test_any_field_replaced_is_refused_or_survives_a_round_trip(sample, value, data):
    tree = node = msgpack.unpackb(encode(0, *sample)[0][9:])
    while (child := node[place := data.draw(strategies.integers(0, len(node) - 1))]) and isinstance(
        child, list
    ):
        node = child
    node[place] = value
    with contextlib.suppress(FormatError):
        envelope, payload = decode(framed(msgpack.packb(tree), sample[1]))
        assert decode(encode(envelope.sequence, envelope.message, payload))[0] == envelope


def test_an_oversize_frame_is_refused():
    size = MAX_FRAME_BYTES + 1
    with pytest.raises(FormatError, match="larger"):
        decode(encode(0, Pages("u", 1, (PagePart(size, size),), True), bytes(size)))


@given(
    strategies.lists(
        strategies.tuples(strategies.integers(0, 1 << 40), strategies.integers(0, 1 << 20))
    )
)
def test_ranges_round_trip_past_32_bits(ranges):
    assert unpack_ranges(pack_ranges(ranges)) == ranges
