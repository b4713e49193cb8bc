"""Divide XORs among senders in given proportions, without cutting very short parts."""

from collections.abc import Hashable, Iterator, Sequence
from fractions import Fraction

from srds.coding.model.arrays import Amount
from srds.coding.model.plan import Term, longest

Sum = tuple[Term, ...]

LEAST_CUT_BYTES = 512  # Below this, describing and reading a range costs more than its bytes.
_LEAST_SHARE = 1e-4  # Pricing gives every option some share. Less than this counts as none.
# Fewer cuts cost less processor time at every node, so a long sum is cut no finer than this part
# of it, or than this many bytes if that is less.
_LEAST_PART, _LONG_CUT_BYTES = 1 / 24, 4096
_EXACT_GRID = 55_440  # Exact cuts are multiples of this part of a length. 1 to 12 all divide it.


class Dealer:
    """Divides sums among takers, which are sources or ways to send. If rounding gives a taker less
    than its share in one call, the next call makes up for it."""

    def __init__(self, exact: bool) -> None:
        self._exact = exact
        self._owed: dict[Hashable, float] = {}

    def deal(
        self, sums: Sequence[Sum], takers: Sequence[Hashable], shares: Sequence[float]
    ) -> Iterator[tuple[int, Sum]]:
        """Every byte of the sums once, in cuts, each with its taker's place in `takers`."""
        if len(takers) == 1 or not sums:
            yield from ((0, terms) for terms in sums)
            return
        lengths = list(map(longest, sums))
        total, owed = sum(lengths), self._owed
        least = min(max(LEAST_CUT_BYTES, int(max(lengths) * _LEAST_PART)), _LONG_CUT_BYTES)
        least = 0 if self._exact else least
        due = []
        for place, (taker, share) in enumerate(zip(takers, shares, strict=True)):
            if share >= _LEAST_SHARE or share == max(shares):
                due.append((owed.pop(taker, 0) + share * total, place))
        for amount, place in due:
            owed[takers[place]] = owed.get(takers[place], 0) + amount
        # The largest share comes last, and takes whatever the rounding of the others leaves.
        *smaller, largest = sorted(due)
        smaller = [(amount, place) for amount, place in smaller if amount > least]
        scale = total / max(total, largest[0] + sum(amount for amount, _ in smaller))
        quotas = [(self._rounded(amount * scale, total), place) for amount, place in smaller]
        quotas = [(total, largest[1]), *reversed(quotas)]
        for terms, length in zip(sums, lengths, strict=True):
            start: Amount = 0
            while start < length:
                quota, place = quotas.pop()
                if quotas and quota <= least:
                    continue
                stop = length if start + quota + least >= length else start + quota
                yield place, terms if stop - start == length else _cut(terms, start, stop)
                owed[takers[place]] -= stop - start
                quotas.append((quota - (stop - start), place))
                start = stop

    def _rounded(self, amount: float, total: Amount) -> Amount:
        if not self._exact:
            return int(amount)
        return total * Fraction(round(amount / total * _EXACT_GRID), _EXACT_GRID)


def _cut(terms: Sum, start: Amount, stop: Amount) -> Sum:
    """Unlike `cut_terms`, this keeps every term in its place."""
    return tuple([Term(file, users, span.cut(start, stop)) for file, users, span in terms])
