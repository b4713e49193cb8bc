"""Send each byte of a file once to all the users who want it.

This plans the filling of caches, and the service's equal requests.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from srds.coding.delivery.steering import Reach, through
from srds.coding.model.arrays import Ranges, bits_of, distinct_rows, overlaid
from srds.coding.model.plan import Mds, Message, Spread, Term
from srds.coding.model.span import RangeList, Span, grouped_spans
from srds.common.model.intervals import Range
from srds.common.model.network import Network

# A term's header has about 30 bytes, and it takes every node some microseconds. Shorter pieces
# are joined, and each user then gets some bytes that it does not want.
_LEAST_PIECE_BYTES = 256
# A code over several relays costs processor time for each share that a user takes. So it must save
# a tenth of the bytes on the server's links, and this many for each such share.
_LEAST_SAVING, _BYTES_PER_SHARE = 0.1, 320


def without(ranges: Ranges, skipped: Sequence[Range]) -> Ranges:
    """What is left of ranges that do not overlap."""
    if not skipped:
        return ranges
    other = np.array(skipped, np.int64)
    edges, inside = overlaid([ranges, (other[:, 0], other[:, 1])])
    kept = inside[:, 0] & ~inside[:, 1]
    return edges[:-1][kept], np.diff(edges)[kept]


def by_takers(wanted: Mapping[int, Ranges]) -> dict[tuple[int, ...], Span]:
    """The bytes that any of these users wants, by who wants them."""
    users = [user for user, (_, lengths) in wanted.items() if lengths.any()]
    if len(users) < 2:
        return {(user,): RangeList(*wanted[user]).whole() for user in users}
    edges, inside = overlaid([wanted[user] for user in users])
    offsets, lengths = edges[:-1], np.diff(edges)
    needed = inside.any(axis=1)
    if lengths[needed].sum() < _LEAST_PIECE_BYTES * needed.sum():
        # Runs of needed stretches, since each range costs every frame's sender some work.
        turns = edges[np.flatnonzero(np.diff(needed, prepend=False, append=False))]
        return {tuple(users): RangeList(turns[::2], turns[1::2] - turns[::2]).whole()}
    masks, labels = distinct_rows(inside)
    return {
        tuple(users[-bit.bit_length()] for bit in bits_of(masks[label])): span
        for label, span in grouped_spans(offsets, lengths, labels).items()
        if masks[label]
    }


class Multicast:
    """Plans for one network of living links. It remembers each link's load from call to call.

    With `may_code`, a piece that is wanted behind many relays may be sent under an MDS code: each
    of them then carries 1/r of it, where r is the least number of relays that its users have.
    """

    def __init__(self, network: Network, *, may_code: bool) -> None:
        self._network, self._reach, self._may_code = network, Reach(network), may_code
        self._seconds = {relay: 0.0 for relay, users in enumerate(network.users_of) if users}

    def messages(self, file: int, wanted: Mapping[int, Ranges]) -> Iterator[Message | Spread]:
        relays_of, speeds = self._network.relays_of, self._network.speeds
        for users, span in by_takers(wanted).items():
            term, relays = Term(file, users, span), {r for user in users for r in relays_of[user]}
            idlest = {r: -self._seconds[r] - span.length / speeds[r] for r in sorted(relays)}
            cover = self._reach.cover(sum(1 << user for user in users), idlest) or []
            needed = min(len(relays_of[user]) for user in users)
            plain_bytes, coded_bytes = span.length * len(cover), span.length * len(relays) / needed
            least = max(_LEAST_SAVING * plain_bytes, _BYTES_PER_SHARE * needed * len(users))
            if self._may_code and needed > 1 and plain_bytes - coded_bytes > least:
                takes = {user: relays_of[user][:needed] for user in users}
                used = tuple(sorted(set().union(*takes.values())))
                yield Spread(used, ((term,),), Mds(needed), takes)
                continue
            for message in through(cover, [term]):
                self._seconds[message.relay] += span.length / speeds[message.relay]
                yield message
