"""Bit borrowing (Algorithm 1, step 3b): a short term is filled from buckets with more holders."""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property

from srds.coding.arrays import Amount, bits_of
from srds.coding.span import Span

_EMPTY = Span()


class Buckets:
    """What one user still has to get through one relay, by the mask of its holders there."""

    def __init__(self, spans: dict[int, Span], divide: Callable[[Amount, int], Amount]) -> None:
        self.spans = spans
        self._divide = divide

    def take(self, holders: int) -> Span:
        return self.spans.pop(holders, _EMPTY)

    def borrow_bits(self, holders: int, amount: Amount) -> list[Span]:
        """Up to `amount` bytes that `holders` all have, from the smallest larger sets first."""
        masks, containing, of_size = self._index
        candidates = -1
        for bit in bits_of(holders):
            candidates &= containing[bit]
            if not candidates:
                return []
        borrowed: list[Span] = []
        for size, members in of_size:
            if size > holders.bit_count() and (found := candidates & members):
                lenders = [masks[bit.bit_length() - 1] for bit in bits_of(found)]
                taken = self._level([mask for mask in lenders if mask in self.spans], amount)
                borrowed += taken
                if not (amount := amount - sum(span.length for span in taken)):
                    break
        return borrowed

    def _level(self, lenders: list[int], amount: Amount) -> list[Span]:
        """Step 3b-iii: take from the longest lenders, so that they are left equally long."""
        lenders.sort(key=lambda mask: self.spans[mask].length, reverse=True)
        lengths = [self.spans[mask].length for mask in lenders]
        if sum(lengths) <= amount:
            return [self.spans.pop(mask) for mask in lenders]
        count, left = 1, lengths[0] - amount
        while count < len(lengths) and left < count * lengths[count]:
            left += lengths[count]
            count += 1
        taken = []
        for mask in reversed(lenders[:count]):
            span, kept = self.spans[mask], self._divide(left, count)
            left, count = left - kept, count - 1
            taken.append(span.cut(0, span.length - kept))
            self.spans[mask] = span.cut(span.length - kept, span.length)
        return taken

    @cached_property
    def _index(self) -> tuple[list[int], dict[int, int], list[tuple[int, int]]]:
        """The buckets, with bit sets over them: those that have each holder, and each size."""
        masks = list(self.spans)
        containing: dict[int, int] = defaultdict(int)
        of_size: dict[int, int] = defaultdict(int)
        for place, mask in enumerate(masks):
            of_size[mask.bit_count()] |= 1 << place
            for bit in bits_of(mask):
                containing[bit] |= 1 << place
        return masks, containing, sorted(of_size.items())
