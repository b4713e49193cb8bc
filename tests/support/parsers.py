"""The project's own parsers, each as a function of any bytes, with inputs that it accepts.

A function returns whether the input was accepted, and raises if it was mishandled. Checksums and
compression are put round the input, since a fuzzer could not get past them.
"""

import contextlib
import gzip
import struct
import tempfile
import zlib
from pathlib import Path

from xxhash import xxh3_64_intdigest

from srds.common.http.messages import Request
from srds.common.http.password import is_authorized
from srds.common.model.errors import InputError
from srds.common.model.packing import FormatError, pack, pack_ranges, unpack_ranges
from srds.common.store.cache import Cache, NotCachedError
from srds.common.store.cache_entry import HEADER
from srds.common.store.catalogue import Entry, Tier
from srds.common.store.catalogue_file import CatalogueFile
from srds.common.store.changes import Change
from srds.common.store.partial_stripe import PartialStripe
from srds.common.store.record_log import RecordLog
from srds.common.wire import messages
from srds.common.wire.envelope import WIRE_FORMAT, Envelope, decode, encode
from srds.common.wire.fields import StripeId
from srds.common.wire.fill_messages import PagePart, Pages
from srds.logs.access_log import read_logs
from srds.logs.popularity_file import read_popularity
from srds.sim.memory_disk import MemoryDisk, MemoryFolder
from srds.user.gateway.conditions import Version, evaluate

ENTRY = Entry(b"dir/a", 5000, bytes(range(32)))
KEY = ENTRY.key
PARSERS = {}


def parser(*seeds):
    def register(function):
        PARSERS[function.__name__] = function, seeds
        return function

    return register


def _ignore(warning):
    pass


@contextlib.contextmanager
def _as_file(data):
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        yield Path(file.name)


_TERM = messages.WireTerm(0, (0,), 3, pack_ranges([(9, 3)]))
_ITEM = messages.Item(3, (_TERM,), messages.Share(1, 0, 2, 4, 0))


@parser(
    *(
        bytes([payload_bytes]) + pack(Envelope(1, message))
        for message, payload_bytes in [
            (messages.Offer(True, 7), 0),
            (messages.Credit(3, {"u": 2}), 0),
            (messages.Over("u", 1, ("r",), "why"), 0),
            (messages.Ask("u", 1, 1, KEY, b"layout", 2, 9, pack_ranges([(0, 1)])), 0),
            (Pages("u", 1, (PagePart(2, 9),), False), 2),
            (messages.Data(1, (StripeId(KEY, 0, 0),), ("u",), (_ITEM,)), 3),
        ]
    )
)
def frame(data):
    """The payload's length, then the header's body."""
    payload, body = bytes(sum(data[:1])), data[1:]
    checksum = xxh3_64_intdigest(body, seed=xxh3_64_intdigest(payload))
    with contextlib.suppress(FormatError):
        unpack_ranges(data)
    try:
        envelope, _ = decode([struct.pack("<BQ", WIRE_FORMAT, checksum) + body, payload])
    except FormatError:
        return False
    assert decode(encode(envelope.sequence, envelope.message, payload))[0] == envelope
    return True


@parser(b"\1\x08" + pack([0, 5, 10, 3]), b"\2\x0d" + pack([1 << 20, 2, [0, 5], [1, 3]]))
def cache_entry(data):
    """The version, the length of the data, then the index."""
    folder, index = MemoryFolder(MemoryDisk()), zlib.compress(data[2:])
    head = HEADER.pack(b"SRDC", sum(data[:1]), len(index)) + index
    folder.save(f"{KEY.hex()}.00", head + b"D" * sum(data[1:2]) + bytes(16))
    (cache := Cache(folder)).assign(KEY, b"\0", 0)
    accepted = False
    for stripe in (StripeId(KEY, 0, 0), StripeId(KEY, 1 << 20, 0), StripeId(KEY, 1 << 20, 2)):
        with contextlib.suppress(NotCachedError):
            for offset, length in cache.ranges(stripe):
                assert length >= 0
                into = memoryview(bytearray(min(length, 256)))
                cache.gather(stripe, [(offset, length)], into)
                assert set(into) <= set(b"D"), "bytes from outside the entry's data"
                accepted = True
    return accepted


@parser(b"SRDJ" + pack((1, ())) + struct.pack("<4Q", 0, 100, 4000, 1000))
def journal(data):
    folder = MemoryFolder(MemoryDisk())
    folder.save(f"{KEY.hex()}.part", bytes(ENTRY.size))
    folder.save(f"{KEY.hex()}.journal", data)
    known = list(PartialStripe(folder, ENTRY.stripe(0), in_memory=False).known)
    assert all(0 <= offset < offset + length <= ENTRY.size for offset, length in known)
    assert list(PartialStripe(folder, ENTRY.stripe(0), in_memory=False).known) == known
    return bool(known)


@parser(
    pack(Change(2, 0, 5, 1, 0, (Tier(0, {}, {"u": bytes(8)}),), (ENTRY,), (b"b",))),
    pack({"format": 1, "serial": 5, "stamps": {"u": bytes(8)}, "entries": [ENTRY]}),
)
def catalogue(data):
    """As a record of today's log, and as a whole file of the first format."""
    new, old = MemoryFolder(MemoryDisk()), MemoryFolder(MemoryDisk())
    RecordLog(new, "catalogue", b"SRDL\2" + bytes(32)).append(data)
    old.save("catalogue", bytes(64) + data)
    entries = [entry for state in (new, old) for entry in CatalogueFile(state, None).load().entries]
    for entry in entries:
        assert b".." not in entry.name.split(b"/") and len(entry.layout_id) == 8
        assert entry.stripe_at(entry.size).size >= 0
    return bool(entries)


_NGINX = b'10.0.0.1 - - [06/May/2014:13:00:00 +0200] "GET /a%20b?x HTTP/1.1" 200 512 "-" "curl"\n'
_SQUID = b"1399381200.123 45 10.0.0.1 TCP_MISS/200 512 GET http://h/a - HIER_DIRECT/h text/plain\n"
_CSV = b"time,client,file,bytes\n2014-05-06 13:00:00,1,a,512\n2014-05-06T13:00:01Z,2,b,1.5e3\n"


@parser(_NGINX, _SQUID, _CSV, gzip.compress(_NGINX, mtime=0), _CSV.decode().encode("utf-16"))
def access_log(data):
    with _as_file(data) as path, contextlib.suppress(InputError):
        log = read_logs([path], _ignore)
        assert (log.sent_bytes > 0).all() and (abs(log.times) < 1e15).all()
        return True
    return False


@parser(b"file,requests\na,5\nb/c,2\n", b'Requests;File\r\n7;"a;b"\r\n', _NGINX)
def popularity(data):
    with _as_file(data) as path, contextlib.suppress(InputError):
        assert all(0 <= count < 1e19 for count in read_popularity(path, _ignore).values())
        return True
    return False


_HEADERS = [
    *(b"range", b"if-range", b"if-match", b"if-none-match"),
    *(b"if-modified-since", b"if-unmodified-since", b"authorization"),
]


@parser(
    b'/files/a/./b\nbytes=0-5, -7\n"tag"\n*',
    b'http://h/files/../x\nbytes=9-\n\n\nW/"other"\nSun, 06 Nov 1994 08:49:37 GMT\n\nBasic eDp5',
    b"/files/%2e%2e\nbytes=1-2\nSunday, 06-Nov-94 08:49:37 GMT\n\n\n\nSun Nov  6 08:49:37 2044",
)
def http_request(data):
    """The target, then a line for each of those headers."""
    target, *values = data.split(b"\n")
    request = Request.of("GET", target, [f for f in zip(_HEADERS, values, strict=False) if f[1]])
    assert b"/./" not in request.path and b"//" not in request.path
    assert not is_authorized(request.headers.get("authorization", ""), "\0\n")
    status, ranges = evaluate("GET", request.headers, Version('"tag"', 784_111_777, 1000))
    assert (status == 206) == bool(ranges) and status in (200, 206, 304, 412, 416)
    assert all(0 <= start < stop <= 1000 for start, stop in ranges)
    return status in (206, 304)
