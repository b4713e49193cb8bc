"""What to try when a block does not match its hash, and whom to blame for it."""

import math
from collections import Counter
from dataclasses import dataclass, field

from blake3 import blake3

from srds.common.model.intervals import Intervals, Range
from srds.common.store.digest import block_count, block_range
from srds.common.wire.fields import StripeId
from srds.user.disk.memory_stripe import MemoryStripe
from srds.user.disk.open_stripe import OpenStripe

_MAX_MISMATCHES = 4  # The first, and one for each of three more tries.
_SCRUB_AGAIN_S = 30.0


@dataclass
class _Suspect:
    """A helper of a stripe that was wrong. `sent` has, by block, its ranges and their hash."""

    coded_with: set[bytes]
    sent_parity: bool
    sent: dict[int, tuple[list[Range], bytes]] = field(default_factory=dict)


class Repair:
    """For one file. A stripe that is wrong is fetched again, each time with less trust:

    1. Without helpers, if it had any. Their bytes say nothing against this user's cache.
    2. After a check of the cache entries that were `used` in decoding.
    3. If that explains nothing, with `distrust`: without any cache at all.
    """

    def __init__(self, key: bytes) -> None:
        self.used = {key}
        self.distrust = False
        self._mismatches: Counter[StripeId] = Counter()
        self._suspects: dict[StripeId, dict[str, _Suspect]] = {}
        self._scrubbed_at = -math.inf

    def is_unaided(self, stripe: StripeId) -> bool:
        return stripe in self._suspects or stripe in self._mismatches

    def suspect_helpers(self, opened: OpenStripe, block: int) -> bool:
        """Whether helpers may be why this block is wrong. If so, note what each of them sent."""
        stripe, blocks = opened.stripe, range(block, block + 1)
        if stripe.codes and isinstance(opened, MemoryStripe):  # Any symbol may have spoilt it.
            blocks = range(block_count(stripe.size))
        suspects = {}
        for helper, help_ in opened.helped.items():
            parity = _within(help_.ranges, stripe.size, stripe.address_space - stripe.size)
            suspect = _Suspect(help_.coded_with, bool(parity))
            for one in blocks:
                if ranges := _within(help_.ranges, *block_range(one, stripe.size)):
                    suspect.sent[one] = ranges, _hash(opened, ranges)
            if suspect.sent or stripe.codes:
                suspects[helper] = suspect
        if suspects:
            self._suspects[stripe.id] = suspects
        return bool(suspects)

    def culprits(self, opened: OpenStripe, block: int) -> dict[str, set[bytes]]:
        """Now that this block is right: the helpers who had sent other bytes for it, each with
        the files that its bytes were XORed with."""
        if not (suspects := self._suspects.get(opened.stripe.id)):
            return {}
        found = [
            helper
            for helper, suspect in suspects.items()
            if (sent := suspect.sent.pop(block, None)) and _hash(opened, sent[0]) != sent[1]
        ]
        if not found and not any(suspect.sent for suspect in suspects.values()):
            # Parity is not fetched again to compare. But if only one helper sent any, that was it.
            senders = [helper for helper, suspect in suspects.items() if suspect.sent_parity]
            found = senders if len(senders) == 1 else []
        for suspect in suspects.values() if found else ():
            suspect.sent_parity = False  # The mismatch is explained.
        return {helper: suspects.pop(helper).coded_with for helper in found}

    def on_mismatch(self, stripe: StripeId) -> bool:
        """For a mismatch that no helper had a part in. Returns whether another try is allowed."""
        self._suspects.pop(stripe, None)  # The fault is here or at a relay, and was so before.
        self._mismatches[stripe] += 1
        return self._mismatches[stripe] < _MAX_MISMATCHES

    def wants_scrub(self, stripe: StripeId, now: float) -> bool:
        """Stripes that were read ahead share a fault, and one check of the caches will do."""
        due = self._mismatches[stripe] > 1 or now - self._scrubbed_at > _SCRUB_AGAIN_S
        self._scrubbed_at = now if due else self._scrubbed_at
        return due

    def on_match(self, stripe: StripeId) -> set[bytes]:
        """The cache entries to refill: a stripe was wrong with them, and is right without."""
        if not (self.distrust and stripe in self._mismatches):
            return set()
        self.distrust = False
        return self.used


def _within(ranges: Intervals, offset: int, length: int) -> list[Range]:
    return Intervals(ranges.gaps(offset, length)).gaps(offset, length)


def _hash(opened: OpenStripe, ranges: list[Range]) -> bytes:
    return blake3(b"".join([opened.read(*one) for one in ranges])).digest()
