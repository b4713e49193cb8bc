"""What to try when a block does not match its hash."""

import math
from collections import Counter

from srds.common.store.catalogue import Stripe
from srds.common.store.digest import block_count, block_range
from srds.common.store.partial_stripe import PartialStripe
from srds.common.sync.blame import Contribution, Suspects
from srds.common.wire.fields import StripeId

_MAX_MISMATCHES = 4  # The first, and one for each of three more tries.
_SCRUB_AGAIN_S = 30.0


class Repair:
    """For one file. A stripe that is wrong is fetched again, each time with less trust:

    1. Without helpers, if it had any. Their bytes say nothing against this user's cache.
    2. After a check of the cache entries that were `used` in decoding.
    3. If that explains nothing, with `distrust`: without any cache at all.

    While the server is away there are only helpers, so the first step avoids each in turn.
    """

    def __init__(self, key: bytes) -> None:
        self.used = {key}
        self.distrust = False
        self._mismatches: Counter[StripeId] = Counter()
        self._suspects: dict[StripeId, Suspects] = {}
        self._avoided: dict[StripeId, list[str]] = {}
        self._scrubbed_at = -math.inf

    def is_unaided(self, stripe: StripeId) -> bool:
        return stripe in self._suspects or stripe in self._mismatches

    def suspect_helpers(self, wrong: PartialStripe, block: int) -> bool:
        """Whether helpers may be why this block is wrong. If so, note what each of them sent."""
        stripe, suspects = wrong.stripe, Suspects()
        # In a coded stripe, any symbol may have spoilt it.
        for one in range(block_count(stripe.size)) if stripe.codes else [block]:
            suspects.add(wrong, block_range(one, stripe.size))
        suspects.add(wrong, _parity(stripe))
        if suspects.by_span:
            self._suspects[stripe.id] = suspects
        return bool(suspects.by_span)

    def avoided(self, stripe: StripeId) -> str:
        return self._avoided.get(stripe, [""])[-1]

    def avoid_another(self, stripe: StripeId) -> bool:
        """Whether the stripe's suspects have one that has not been avoided yet."""
        tried = self._avoided.setdefault(stripe, [""])
        spans = self._suspects[stripe].by_span.values()
        untried = [one.helper for written in spans for one in written if one.helper not in tried]
        tried += untried[:1]
        return bool(untried)

    def culprits(self, right: PartialStripe, block: int) -> list[Contribution]:
        """Now that this block is right: what helpers had sent in its place."""
        stripe = right.stripe
        if not (suspects := self._suspects.get(stripe.id)):
            return []
        if found := suspects.culprits(right, block_range(block, stripe.size)):
            suspects.by_span.pop(_parity(stripe), None)  # The mismatch is explained.
        elif suspects.by_span.keys() == {_parity(stripe)}:
            # Parity is not fetched again to compare. But if only one helper sent any, that was it.
            senders = suspects.by_span.pop(_parity(stripe))
            found = senders if len(senders) == 1 else []
        return found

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


def _parity(stripe: Stripe) -> tuple[int, int]:
    return stripe.size, stripe.address_space - stripe.size
