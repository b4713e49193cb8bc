"""Compression for the catalogue's pages and for origins' heads, which repeat a few words."""

import zlib

from srds.common.model.packing import Buffer, FormatError

# What a short page or head is likely to have. It is part of the wire format.
_USUAL = (
    b"accept-ranges:bytes\ncache-control:public, max-age=\ncontent-encoding:gzip\nexpires:"
    b"server:nginx\nserver:Apache\nvary:Accept-Encoding\ncontent-type:text/html; charset=utf-8\n"
    b"Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec Mon, Tue, Wed, Thu, Fri, Sat, Sun, "
    b'content-type:application/octet-stream\ncontent-length:\netag:"\nlast-modified: GMT\ndate:'
    b"\xa6format\x04\xa4base\xcf\xa6serial\xcf\xa7numbers\xacstripe_bytes\xce\x00\x20\x00\x00"
    b"\xa7entries\x91\x9a\xa5heads\x91\xdc\x00\x10\xc4\x10\xa9signature\xc4\x40"
)
_QUICK, _THOROUGH, _SHORT_BYTES = 3, 9, 32 << 10
_MAX_BYTES = 64 << 20


def squeeze(data: bytes) -> bytes:
    level = _THOROUGH if len(data) <= _SHORT_BYTES else _QUICK
    squeezer = zlib.compressobj(level, wbits=-zlib.MAX_WBITS, zdict=_USUAL)
    return squeezer.compress(data) + squeezer.flush()


def expand(data: Buffer) -> bytes:
    expander = zlib.decompressobj(-zlib.MAX_WBITS, _USUAL)
    try:
        expanded = expander.decompress(data, _MAX_BYTES)
    except zlib.error as error:
        raise FormatError(f"it cannot be decompressed: {error}") from None
    if not expander.eof:
        raise FormatError("it is cut short, or too large when it is decompressed")
    return expanded
