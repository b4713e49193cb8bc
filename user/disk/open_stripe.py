"""One stripe that is being rebuilt or read, whether it lies in memory or on the disk."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from srds.coding.model.codes import recovered_strips
from srds.common.model.intervals import Intervals, Range, chunks, joined
from srds.common.store.cache import NotCachedError
from srds.common.store.catalogue import Stripe
from srds.common.store.digest import BLOCK_BYTES, block_count
from srds.common.store.precode import is_recoverable
from srds.common.wire.fields import StripeId
from srds.common.wire.packing import Buffer, FormatError

# One step of copying takes about a millisecond, so that frames and heartbeats go on.
_STEP_BYTES, _STEP_RANGES = 1 << 20, 2048


@functools.lru_cache(maxsize=256)  # Every frame and every block looks its stripe up by name.
def stripe_name(stripe: StripeId) -> str:
    key, stripe_bytes = stripe.key.hex(), stripe.stripe_bytes
    return f"{key}-{stripe_bytes // BLOCK_BYTES}-{stripe.index}" if stripe_bytes else key


def named_stripe(name: str) -> StripeId | None:
    """The inverse of `stripe_name`, or None for any other name."""
    key, *numbers = name.split("-")
    try:
        blocks, index = map(int, numbers or (0, 0))
        stripe = StripeId(bytes.fromhex(key), blocks * BLOCK_BYTES, index)
    except ValueError:
        return None
    return stripe if len(stripe.key) == 16 and stripe_name(stripe) == name else None


def unfilled(size: int) -> memoryview:
    """Memory that is not cleared first. Only what has been written to it may be read."""
    return np.empty(size, np.uint8).data


class Readable(Protocol):
    """Bytes that any thread may read until they are closed. Reading may raise OSError."""

    def read(self, offset: int, length: int) -> bytes: ...
    def close(self) -> None: ...


@dataclass
class Help:
    """The addresses that one helper supplied, and the other files that were XORed with them."""

    ranges: Intervals = field(default_factory=Intervals)
    coded_with: set[bytes] = field(default_factory=set)


class OpenStripe(ABC):
    """`known` holds the addresses written so far. None is ever written twice, so a block that
    has been checked stays as it was. The stripe is `finished` once every block has been checked.

    `fetched_bytes` came over the network since it was opened, those in `helped` from other users.
    A `resumed` stripe had bytes before that, and nobody remembers where they came from.
    """

    def __init__(self, stripe: Stripe) -> None:
        self.stripe, self.name = stripe, stripe_name(stripe.id)
        self.known = Intervals()
        self.finished = self.resumed = False
        self.fetched_bytes = 0
        self.helped: dict[str, Help] = {}
        self.checked: set[int] = set()
        self._decoding: Iterator[None] | None = None

    @abstractmethod
    def read(self, offset: int, length: int) -> Buffer: ...

    @abstractmethod
    def lend(self) -> Readable:
        """The stripe's bytes for a client, who closes them. They outlive this object."""

    @abstractmethod
    def _put(self, parts: list[tuple[int, memoryview]]) -> None:
        """Store these bytes, each at its address."""

    def write(self, ranges: Iterable[Range], data: Buffer) -> list[Range]:
        """`data` is the content of these ranges, end to end. Returns the ranges that were new."""
        if self.finished:
            return []
        ranges, view, space = joined(ranges), memoryview(data), self.stripe.address_space
        if sum(size for _, size in ranges) > len(view) or max(map(sum, ranges), default=0) > space:
            raise FormatError("a range lies outside its stripe or its frame")
        add, position, new, parts = self.known.add, 0, [], []
        for offset, length in ranges:
            for part in add(offset, length):
                at = position + part[0] - offset
                parts.append((part[0], view[at : at + part[1]]))
                new.append(part)
            position += length
        self._put(parts)
        return new

    def receive(
        self, ranges: list[Range], data: Buffer, helper: str, coded_with: Iterable[bytes]
    ) -> None:
        """Write bytes that came over the network, from this helper or else from the server."""
        before = self.known.total
        new = self.write(ranges, data)
        self.fetched_bytes += self.known.total - before
        if helper and new:
            help_ = self.helped.setdefault(helper, Help())
            help_.coded_with.update(coded_with)
            for offset, length in new:
                help_.ranges.add(offset, length)

    def copy_from(
        self,
        held: Iterable[Range],
        gather: Callable[[list[Range], memoryview], None],
        start: int,
        stop: int,
    ) -> Iterator[None]:
        """Write what is still lacking between `start` and `stop`, as far as it is `held`."""
        if self.stripe.codes:  # Any of its symbols may be needed.
            start, stop = 0, self.stripe.address_space
        lacking = [
            gap
            for offset, length in held
            if (low := max(offset, start)) < (high := min(offset + length, stop))
            for gap in self.known.gaps(low, high - low)
        ]
        with contextlib.suppress(NotCachedError):
            for ranges, size in chunks(lacking, _STEP_BYTES, _STEP_RANGES):
                gather(ranges, data := unfilled(size))
                self.write(ranges, data)
                yield

    def decode(self) -> bool:
        """Recover a little more of the MDS-coded parts, and say whether that was possible."""
        stripe = self.stripe
        if not self._decoding:
            if not stripe.codes or self.known.covers(0, stripe.size):
                return False
            if not is_recoverable(stripe.size, stripe.codes, self.known):
                return False
            self._decoding = self._decoded()
        if next(self._decoding, self) is self:
            self._decoding = None
        return True

    def _decoded(self) -> Iterator[None]:
        def read(offset: int, length: int) -> bytes:
            return bytes(self.read(offset, length))

        for code in self.stripe.codes:
            for strip in recovered_strips(code, code.whole_symbols(self.known), read):
                for address, data in strip:
                    self.write([(address, len(data))], data)
                yield

    def on_checked(self, block: int) -> bool:
        """Note that this block matched its hash, and say whether that finishes the stripe."""
        self.checked.add(block)
        if self.finished or len(self.checked) < block_count(self.stripe.size):
            return False
        self.finished, self._decoding = True, None
        return True
