"""`multi-server`: zero forcing, with the server's links as the antennas (arXiv:1503.00265).

Each user has a vector with a coefficient for each of its relays, and hears what the links carry as
one sum under that vector. An XOR for t + 1 users is sent along a beam: a vector over the links that
L - 1 other users hear as zero. So t + L users are served at once, where a shared link serves t + 1.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from math import comb
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from srds.coding.delivery.baselines import shared_link_sums
from srds.coding.delivery.srds import srds
from srds.coding.model import field
from srds.coding.model.arrays import Bools, mask_of
from srds.coding.model.demand import Demand
from srds.coding.model.plan import Linear, Loads, Message, Plan, Spread, Term

MAX_PIECES = 100_000  # In one round.
_DRAWS = 64  # Of each vector. If none will do, as can happen in a small field, L is lowered.
_MAX_RELAY_SETS = 20_000  # Searched for L.

Users = tuple[int, ...]


class _Level(NamedTuple):
    """The subfiles that t of the asking users hold, and the L at which they are sent."""

    t: int
    streams: int
    subfiles: int
    longest: int
    total_length: int


def multi_server(demand: Demand) -> Plan:
    levels, users = _levels(demand), len(demand.wants)
    if not (excess := _excess(demand, levels)):
        return _zero_forcing(demand, levels)
    if demand.exact and all(lv.subfiles == users * comb(users - 1, lv.t) for lv in levels):
        note = f"{excess}, so the loads are its closed form, for subfiles as long as the longest"
        padded = any(lv.total_length < lv.subfiles * lv.longest for lv in levels)
        return Plan([], approximate=padded, note=note, unlisted=_closed_form(demand, levels))
    return replace(srds(demand), note=f"{excess}, so this round uses srds")


def too_many_pieces(demand: Demand) -> str:
    """Why this round cannot be sent by zero forcing, or nothing if it can."""
    return _excess(demand, _levels(demand))


def independent_users(relays_of: Sequence[Sequence[int]]) -> int:
    """The largest L such that every j <= L of these users have j relays or more between them.

    That is the fewest relays that hold more users than their number, which are found among the
    unions of users' relays. A search that grows too long stops at a smaller L.
    """
    own = [mask_of(relays) for relays in relays_of]
    of_size: dict[int, set[int]] = defaultdict(set)
    for relays in own:
        of_size[relays.bit_count()].add(relays)
    searched = 0
    for size in range(1, len(own)):
        searched += len(of_size[size])
        if searched > _MAX_RELAY_SETS:
            return size
        for relays in of_size[size]:
            unions = [relays | other for other in own]
            if unions.count(relays) > size:
                return size
            for union in unions:
                if union != relays:
                    of_size[union.bit_count()].add(union)
    return len(own)


def _levels(demand: Demand) -> list[_Level]:
    users = [want.user for want in demand.wants]
    counts, longest, totals = (defaultdict[int, int](int) for _ in range(3))
    for want in demand.wants:
        sets, set_of = demand.holders_among(want, users)
        lengths = np.zeros(len(sets), want.layout.lengths.dtype)
        np.add.at(lengths, set_of, want.layout.lengths[want.rows])
        holders = np.fromiter(map(int.bit_count, sets), int, len(sets))
        for t in np.unique(holders[lengths > 0]).tolist():
            counts[t] += int(np.count_nonzero(lengths[holders == t]))
            longest[t] = max(longest[t], int(lengths[holders == t].max()))
            totals[t] += int(lengths[holders == t].sum())
    most = independent_users([demand.network.relays_of[user] for user in users])
    return [
        _Level(t, min(most, len(users) - t), counts[t], longest[t], totals[t])
        for t in sorted(counts)
    ]


def _excess(demand: Demand, levels: Sequence[_Level]) -> str:
    users = len(demand.wants)
    degree = max((len(demand.network.relays_of[want.user]) for want in demand.wants), default=0)
    equations = degree * max((comb(lv.t + lv.streams - 1, lv.t) for lv in levels), default=0)
    pieces = sum(lv.subfiles * comb(users - lv.t - 1, lv.streams - 1) for lv in levels)
    mixed = max((comb(lv.t + lv.streams, lv.t + 1) for lv in levels), default=0)
    if pieces > MAX_PIECES:
        return f"multi-server needs {pieces:,} pieces here, and the limit is {MAX_PIECES:,}"
    if mixed > field.NONZERO:
        return f"multi-server mixes {mixed:,} sums at once here, and the limit is {field.NONZERO}"
    if equations > field.MAX_EQUATIONS:
        limit = field.MAX_EQUATIONS
        return f"multi-server gives a user {equations:,} equations, and the limit is {limit:,}"
    return ""


def _closed_form(demand: Demand, levels: Sequence[_Level]) -> Loads:
    """(K - t) / (L + t) of a file on each server link, and all that a user lacks on each of its."""
    users, network = len(demand.wants), demand.network
    lacked = [level.longest * comb(users - 1, level.t) for level in levels]
    sent = sum(Fraction(n * users, lv.t + lv.streams) for n, lv in zip(lacked, levels, strict=True))
    relays, asking = _relays(demand), {want.user for want in demand.wants}
    return Loads(
        [sent if relay in relays else 0 for relay in range(len(network.relays))],
        {link: sum(lacked) for link in network.links if link[1] in asking},
    )


def _relays(demand: Demand) -> tuple[int, ...]:
    return tuple(sorted({r for want in demand.wants for r in demand.network.relays_of[want.user]}))


def _zero_forcing(demand: Demand, levels: Sequence[_Level]) -> Plan:
    users, relays = tuple(want.user for want in demand.wants), _relays(demand)
    wanted = max((level.streams for level in levels), default=1)
    for most in range(wanted, 0, -1):
        sizes = {min(level.streams, most) - 1 for level in levels}
        if (beams := _beams(demand, relays, sizes)) is not None:
            break
    else:
        return replace(srds(demand), note="multi-server found no beams, so this round uses srds")
    mixes: dict[tuple[int, Users], list[tuple[Users, tuple[Term, ...]]]] = defaultdict(list)
    for served, terms in shared_link_sums(demand).items():
        others = [user for user in users if user not in served]
        choices = list(itertools.combinations(others, min(most - 1, len(others))))
        pieces = [demand.split(term.span, len(choices)) for term in terms]
        for silenced, *spans in zip(choices, *pieces, strict=True):
            own = zip(terms, spans, strict=True)
            if fresh := tuple([Term(t.file, t.users, span) for t, span in own if span.length]):
                mixes[len(served), tuple(sorted(served + silenced))].append((silenced, fresh))
    messages: list[Message | Spread] = [
        _spread(demand, relays, beams, sums) for sums in mixes.values()
    ]
    note = f"multi-server found independent vectors only for L={most}, not {wanted}"
    return Plan(messages, note=note if most < wanted else "")


def _spread(
    demand: Demand,
    relays: tuple[int, ...],
    beams: dict[Users, field.Bytes],
    sums: Sequence[tuple[Users, tuple[Term, ...]]],
) -> Spread:
    """The sums of one set of t + L users. Each slot adds them all up with other factors, until
    every user has as many equations as there are sums that it hears."""
    takes = {t.users[0]: demand.network.relays_of[t.users[0]] for _, terms in sums for t in terms}
    slots = max(sum(user not in silenced for silenced, _ in sums) for user in takes)
    along = np.array([beams[silenced] for silenced, _ in sums]).T
    rows = field.times(along[:, None, :], field.vandermonde(slots, len(sums)))
    code = Linear(slots, tuple(row.tobytes() for row in rows))
    return Spread(relays, tuple(terms for _, terms in sums), code, takes)


def _beams(
    demand: Demand, relays: tuple[int, ...], sizes: set[int]
) -> dict[Users, field.Bytes] | None:
    """For each set of users of these sizes, a beam that they, and no others, hear as zero."""
    users = [want.user for want in demand.wants]
    joined = [np.isin(relays, demand.network.relays_of[user]) for user in users]
    if (vectors := _vectors(joined, len(relays), max(sizes, default=0))) is None:
        return None
    beams = {}
    for size in sizes:
        for places in itertools.combinations(range(len(users)), size):
            basis = field.null_space(vectors[list(places)])
            options = field.dot(_nonzero_noise(places, _DRAWS, len(basis)), basis)
            hearers = np.count_nonzero(field.dot(options, vectors.T), axis=1)
            if hearers.max() < len(users) - size:
                return None
            beams[tuple(users[place] for place in places)] = options[hearers.argmax()]
    return beams


def _vectors(joined: Sequence[Bools], relays: int, size: int) -> field.Bytes | None:
    """A vector for each user, on its own relays, such that any `size` + 1 are independent.

    Each in turn must hear some beam that silences any `size` of the users before it.
    """
    vectors = np.zeros((len(joined), relays), np.uint8)
    silent: list[field.Bytes] = []  # For each such set, a basis of its beams.
    for user, own in enumerate(joined):
        if user <= size:
            silent = [field.null_space(vectors[:user])]
        elif size:
            earlier = itertools.combinations(range(user - 1), size - 1)
            silent += [field.null_space(vectors[[*others, user - 1]]) for others in earlier]
        options = _nonzero_noise(user, _DRAWS, relays) * own
        heard = field.dot(options, np.concatenate(silent).T).reshape(_DRAWS, len(silent), -1)
        if not (fit := np.all(np.any(heard, axis=2), axis=1)).any():
            return None
        vectors[user] = options[fit.argmax()]
    return vectors


def _nonzero_noise(seed: object, rows: int, columns: int) -> field.Bytes:
    """A hash, so that a round has the same plan under every release of numpy."""
    noise = np.frombuffer(blake3(repr(seed).encode()).digest(rows * columns), np.uint8)
    return np.maximum(noise, 1).reshape(rows, columns)
