"""Read the library's files, and notice when one no longer has the content that was catalogued."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from srds.common.model.errors import SrdsError, with_cure
from srds.common.model.intervals import Range
from srds.common.model.lru import Lru
from srds.common.model.text import quoted
from srds.common.store.catalogue import Stripe
from srds.common.store.digest import BLOCK_BYTES, HASH_BYTES, block_count, combine, hash_block
from srds.common.store.storage import Blob, DiskBlob, DiskFolder, Fingerprint, load

_OPEN_FILES = 128  # Well below the usual limit of 1,024 descriptors, even with their parity.


class Refusal(NamedTuple):
    """Why a file cannot be sent now, for people. A `final` refusal is not worth waiting out, and
    a file that is `coming` is worth any wait."""

    reason: str
    final: bool = False
    coming: bool = False


class SourceChangedError(SrdsError):
    """A file is not as it was hashed, or has a `cause` that keeps it from being opened."""

    def __init__(self, source: "Source", cause: OSError | None = None) -> None:
        what = f"cannot be opened: {with_cure(cause)}" if cause else "changed while it was in use"
        super().__init__(f"the source file {quoted(source.name)} {what}")
        self.source = source


class Source(Struct, frozen=True, gc=False):
    """A library file as it was when it was hashed. `parity` holds that of each stripe in turn,
    and `hashes` is the folder in which its block hashes are kept."""

    name: bytes
    path: bytes
    fingerprint: Fingerprint
    parity: Path | None = None
    digest: bytes = b""
    hashes: DiskFolder | None = None

    @property
    def size(self) -> int:
        return self.fingerprint[0]

    def open(self) -> Blob:
        """Whatever file of the right size has the name now. Check what is read from it."""
        try:
            blob = DiskBlob(os.open(self.path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY))
        except OSError as error:
            raise SourceChangedError(self, error) from None
        if blob.fingerprint()[0] != self.size:
            blob.close()
            raise SourceChangedError(self)
        return blob

    @contextlib.contextmanager
    def reading(self) -> Iterator[Blob]:
        """The open file. A failure to read it is a SourceChangedError."""
        with contextlib.closing(self.open()) as blob:
            try:
                yield blob
            except OSError as error:
                if error.errno in (errno.EIO, errno.ESTALE, errno.EISDIR):
                    raise SourceChangedError(self) from None
                raise

    @contextlib.contextmanager
    def unchanged(self) -> Iterator[Blob]:
        """The open file, which must still have its fingerprint when the block ends."""
        with self.reading() as blob:
            yield blob
            if blob.fingerprint() != self.fingerprint:
                raise SourceChangedError(self)

    def stored_hashes(self) -> bytes:
        """Its block hashes, or nothing if they are not kept or are damaged."""
        hashes = load(self.hashes, self.digest.hex()) if self.hashes else b""
        return hashes if combine([hashes]) == self.digest else b""

    def hash_again(self) -> bytes:
        """Its block hashes, from reading all of it. Raises SourceChangedError."""
        with self.reading() as blob:
            blocks = range(block_count(self.size))
            hashes = b"".join([hash_block(blob, block, self.size) for block in blocks])
        if combine([hashes]) != self.digest:
            raise SourceChangedError(self)
        return hashes


class ContentCheck:
    """Vouches for what was read from an open source. While the file has its fingerprint, that
    costs nothing. After a `touch` or a snapshot, each block that was read is hashed instead."""

    def __init__(self, source: Source, blob: Blob) -> None:
        self._source, self._blob = source, blob
        self._hashes = b""
        self._good_blocks: set[int] = set()
        self._good_for = source.fingerprint

    def confirm(self, ranges: Iterable[Range]) -> None:
        """Raise SourceChangedError unless these bytes of the file are the catalogued ones."""
        source = self._source
        try:
            if (fingerprint := self._blob.fingerprint()) == source.fingerprint:
                return
            if fingerprint != self._good_for:
                self._good_for, self._good_blocks = fingerprint, set()
            for offset, length in ranges:
                for block in range(offset // BLOCK_BYTES, block_count(offset + length)):
                    if block not in self._good_blocks and not self._is_good(block):
                        raise SourceChangedError(source)
                    self._good_blocks.add(block)
        except OSError:
            raise SourceChangedError(source) from None

    def _is_good(self, block: int) -> bool:
        source = self._source
        found = hash_block(self._blob, block, source.size)
        if source.size <= BLOCK_BYTES:
            return combine([found]) == source.digest
        self._hashes = self._hashes or source.stored_hashes()
        return self._hashes.startswith(found, block * HASH_BYTES)


class _OpenSource:
    def __init__(self, source: Source) -> None:
        self.source, self.blob = source, source.open()
        self.check = ContentCheck(source, self.blob)
        try:
            self.parity = DiskBlob(os.open(source.parity, os.O_RDONLY)) if source.parity else None
        except OSError:
            self.blob.close()
            raise

    def close(self) -> None:
        self.blob.close()
        if self.parity:
            self.parity.close()


class SourceReader:
    """Keeps recently used files open. Call `confirm` before sending what was read."""

    def __init__(self) -> None:
        self._open = Lru[int, _OpenSource](_OPEN_FILES, self._release)
        self._unconfirmed: dict[_OpenSource, list[Sequence[Range]]] = {}

    def gather(
        self, source: Source, stripe: Stripe, ranges: Iterable[Range], into: memoryview
    ) -> None:
        """Fill `into` with these addresses of the stripe."""
        start, size, position = stripe.offset, stripe.size, 0
        try:
            file = self._open.get(id(source)) or self._open.put(id(source), _OpenSource(source))
            if not file.parity:
                read = [(start + at, length) for at, length in ranges] if start else list(ranges)
                file.blob.gather(read, into)
            else:
                read = []
                for offset, length in ranges:
                    if plain := min(length, max(size - offset, 0)):
                        read.append((start + offset, plain))
                        file.blob.gather(read[-1:], into[position:])
                    if plain < length:
                        at = stripe.parity_offset + offset + plain - size
                        file.parity.gather([(at, length - plain)], into[position + plain :])
                    position += length
        except OSError:
            self._open.discard(id(source))
            raise SourceChangedError(source) from None
        self._unconfirmed.setdefault(file, []).append(read)

    def confirm(self) -> None:
        """Raise SourceChangedError unless all that was read since the last call is right."""
        for file in list(self._unconfirmed):
            try:
                self._confirm(file)
            except SourceChangedError:
                self._open.discard(id(file.source))
                raise

    def close(self) -> None:
        self._unconfirmed.clear()
        self._open.clear()

    def _confirm(self, file: _OpenSource) -> None:
        if reads := self._unconfirmed.pop(file, None):
            file.check.confirm(one for ranges in reads for one in ranges)

    def _release(self, file: _OpenSource) -> None:
        with contextlib.closing(file):
            self._confirm(file)
