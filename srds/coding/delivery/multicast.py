"""Send each byte of a file once to all the users who want it, which no XOR of unlike terms does.

`Multicast` plans the filling of caches, and the service's equal requests. `multicast_routing` and
`once_per_file` are plans for a whole round, which `optimal` compares with its others.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from srds.coding.delivery.reach import reach_in, through
from srds.coding.model.arrays import Bools, Ints, Ranges, bits_of, distinct_rows, mask_of, overlaid
from srds.coding.model.demand import Demand, Want
from srds.coding.model.plan import Mds, Message, Plan, Spread, Term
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


def _by_takers(wanted: Mapping[int, Ranges], least_bytes: int = 0) -> dict[tuple[int, ...], Span]:
    """The bytes that any of these users wants, by who wants them. If those pieces would be
    shorter than `least_bytes` on average, every user takes all of them instead."""
    users = [user for user, (_, lengths) in wanted.items() if lengths.any()]
    if len(users) < 2:
        return {(user,): RangeList(*wanted[user]).whole() for user in users}
    edges, inside = overlaid([wanted[user] for user in users])
    offsets, lengths = edges[:-1], np.diff(edges)
    needed = inside.any(axis=1)
    if lengths[needed].sum() < least_bytes * needed.sum():
        return {tuple(users): _union(edges, inside)}
    masks, labels = distinct_rows(inside)
    return {
        tuple(users[-bit.bit_length()] for bit in bits_of(masks[label])): span
        for label, span in grouped_spans(offsets, lengths, labels).items()
        if masks[label]
    }


def _union(edges: Ints, inside: Bools) -> Span:
    """All the bytes of `overlaid` ranges. Ranges that touch become one, since each range costs
    every frame's sender some work."""
    turns = edges[np.flatnonzero(np.diff(inside.any(axis=1), prepend=False, append=False))]
    return RangeList(turns[::2], turns[1::2] - turns[::2]).whole()


def _under_mds_code(network: Network, term: Term) -> Spread:
    """Each user takes a share from as many relays as the least connected of them has."""
    needed = min(len(network.relays_of[user]) for user in term.users)
    takes = {user: network.relays_of[user][:needed] for user in term.users}
    relays = tuple(sorted(set().union(*takes.values())))
    return Spread(relays, ((term,),), Mds(needed), takes)


class Multicast:
    """Plans for one network of living links. It remembers each link's load from call to call.

    With `may_code`, a piece that is wanted behind many relays may be sent under an MDS code: each
    of them then carries 1/r of it, where r is the least number of relays that its users have.
    """

    def __init__(self, network: Network, *, may_code: bool) -> None:
        self._network, self._reach, self._may_code = network, reach_in(network), may_code
        self._seconds = {relay: 0.0 for relay, users in enumerate(network.users_of) if users}

    def messages(self, file: int, wanted: Mapping[int, Ranges]) -> Iterator[Message | Spread]:
        relays_of, speeds = self._network.relays_of, self._network.speeds
        for users, span in _by_takers(wanted, _LEAST_PIECE_BYTES).items():
            term, relays = Term(file, users, span), {r for user in users for r in relays_of[user]}
            idlest = {r: -self._seconds[r] - span.length / speeds[r] for r in sorted(relays)}
            cover = self._reach.cover(mask_of(users), idlest) or []
            needed = min(len(relays_of[user]) for user in users)
            plain_bytes, coded_bytes = span.length * len(cover), span.length * len(relays) / needed
            least = max(_LEAST_SAVING * plain_bytes, _BYTES_PER_SHARE * needed * len(users))
            if self._may_code and needed > 1 and plain_bytes - coded_bytes > least:
                yield _under_mds_code(self._network, term)
                continue
            for message in through(cover, [term]):
                self._seconds[message.relay] += span.length / speeds[message.relay]
                yield message


def multicast_routing(demand: Demand, *, by_piece: bool = False) -> Plan:
    """`routing`, except that a range crosses a server link once however many users it is for.

    A user splits all that it lacks evenly over its relays or, with `by_piece`, each piece.
    """
    taken: dict[tuple[int, int], dict[int, Ranges]] = defaultdict(dict)
    for want in demand.wants:
        relays = demand.network.relays_of[want.user]
        offsets, lengths = want.ranges()
        starts, total = lengths.cumsum() - lengths, int(lengths.sum())
        low = np.zeros_like(lengths)
        for part, relay in enumerate(relays, 1):
            if by_piece:
                high = lengths * part // len(relays)
            else:
                high = np.clip(total * part // len(relays) - starts, 0, lengths)
            taken[relay, want.file][want.user] = offsets + low, high - low
            low = high
    messages: list[Message | Spread] = []
    for (relay, file), ranges in taken.items():
        for users, span in _by_takers(ranges).items():
            messages.append(Message(relay, (Term(file, users, span),)))
    return Plan(messages)


def once_per_file(demand: Demand) -> dict[int, Spread]:
    """For each file, what any of its requesters lacks, under an MDS code over their relays."""
    spreads = {}
    for file, wants in _by_file(demand).items():
        users = tuple(want.user for want in wants)
        span = _union(*overlaid([want.ranges() for want in wants]))
        layout = demand.layouts[file]
        if layout.codes:
            # Users pick different symbols, and together those can outweigh the file itself.
            rows = (layout.offsets < layout.size) & ~layout.holders[:, list(users)].all(axis=1)
            plain = _union(*overlaid([(layout.offsets[rows], layout.lengths[rows])]))
            span = min(plain, span, key=lambda option: option.length)
        spreads[file] = _under_mds_code(demand.network, Term(file, users, span))
    return spreads


def _by_file(demand: Demand) -> dict[int, list[Want]]:
    wants = defaultdict(list)
    for want in demand.wants:
        if len(want.rows):
            wants[want.file].append(want)
    return wants
