"""The lines of a file of any size, however it was compressed or encoded."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from srds.common.model.errors import InputError, Warn
from srds.common.model.text import quoted
from srds.common.model.typed_text import encoding_of

_CHUNK_BYTES = 1 << 18
_MAX_LINE = 1 << 16
_OTHER_KINDS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet: unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet: save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it first",
}


def lines_of(
    path: Path, warn: Warn, advance: Callable[[int], object] = lambda _: None
) -> Iterator[str]:
    """Bytes that are not UTF-8 become surrogates, as in file names. `advance` is told of every
    so many bytes read."""
    try:
        with open(path, "rb") as file, _unpacked(file) as stream:
            position = 0
            for lines in _batches(path, _chunks(path, stream, warn)):
                yield from lines
                if file.seekable():
                    advance(file.tell() - position)
                    position = file.tell()
    except OSError as error:
        raise InputError(f"cannot read {quoted(path)}: {error.strerror or error}") from None


def _unpacked(file: io.BufferedReader) -> contextlib.AbstractContextManager[IO[bytes]]:
    head = file.peek(6)
    if head.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)  # type: ignore[return-value]
    if head.startswith(b"BZh") and head[4:6] == b"1A":
        return bz2.BZ2File(file)
    if head.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(file)
    return contextlib.nullcontext(file)


def _chunks(path: Path, stream: IO[bytes], warn: Warn) -> Iterator[bytes]:
    assert isinstance(stream, io.BufferedIOBase)
    chunk, begun = bytearray(), False
    try:
        while part := stream.read1(_CHUNK_BYTES):
            # A log that was emptied under its writer starts with a hole.
            chunk += part if begun or not part.startswith(bytes(4)) else part.lstrip(b"\0")
            begun = begun or bool(chunk)
            if len(chunk) >= _CHUNK_BYTES:
                yield bytes(chunk)
                chunk.clear()
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        if not begun:
            raise InputError(f"{quoted(path)} is damaged: {error}") from None
        warn(f"{quoted(path)} is cut short or damaged, so only its start was read: {error}")
    yield bytes(chunk)


def _batches(path: Path, chunks: Iterator[bytes]) -> Iterator[list[str]]:
    decoder, rest = None, ""
    for chunk in chunks:
        if not decoder:
            for mark, kind in _OTHER_KINDS.items():
                if chunk.startswith(mark):
                    raise InputError(f"{quoted(path)} is {kind}")
            encoding = encoding_of(path, chunk)
            errors = "surrogateescape" if encoding == "utf-8" else "replace"
            text = codecs.getincrementaldecoder(encoding)(errors)
            decoder = io.IncrementalNewlineDecoder(text, translate=True)
        *lines, rest = (rest + decoder.decode(chunk).replace("\ufeff", "")).split("\n")
        rest = rest[:_MAX_LINE]
        yield [line[:_MAX_LINE] for line in lines]
    yield [rest.rstrip("\x1a")]
