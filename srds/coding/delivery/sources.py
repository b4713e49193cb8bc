"""Give parts of a plan's messages to helpers, so that server links and uplinks end together.

Each message is cut into bundles (bundles.py), and a bundle can be sent in a few ways (ways.py).
Prices decide how much goes each way and from each source (pricing.py). Then the bytes are dealt
in those shares (dealing.py). No solver is needed.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from srds.coding.delivery.bundles import Shape, bundles_of
from srds.coding.delivery.dealing import LEAST_CUT_BYTES, Dealer, Sum
from srds.coding.delivery.holdings import HolderIndex
from srds.coding.delivery.pricing import Effort, WorkShares, even_out
from srds.coding.delivery.reach import Reach, reach_in, recipients
from srds.coding.delivery.ways import Way, ways_for
from srds.coding.model.arrays import Amount, mask_of, numbers_in
from srds.coding.model.demand import Demand
from srds.coding.model.layout import CHEAP_PIECE_BYTES
from srds.coding.model.plan import Message, Plan, Spread, Term, longest
from srds.coding.model.span import Span
from srds.common.model.network import Network

LEAST_UPLOAD_BYTES = CHEAP_PIECE_BYTES  # For less, one more source costs more than it saves.
_ROUNDING_BYTES = 16  # Pieces that are equal on paper differ by a few bytes in a real file.
# With more subfiles than this, helpers are sought only on the relay that the scheme chose.
# Telling the subfiles apart by their holders on other relays too would take minutes.
_MANY_SUBFILES = 1024

_QUICK = Effort(sharpness=24, turns=60, tolerance=0.003)  # The service plans every stripe.
_THOROUGH = Effort(sharpness=64, turns=600, tolerance=0.000_01)

_Jobs = dict[Shape, list[Sum]]


def assign_sources(
    demand: Demand, messages: Iterable[Message | Spread], *, spare_server: bool = False
) -> list[Message | Spread]:
    """Messages that bring the same users the same bytes as these do, at the earliest time.

    With `spare_server`, helpers send all that they can instead, and share it by their rates.
    A message may move to another relay that reaches all its users. Spreads, stored messages,
    those for no user and those with a source stay as they are. The demand's wants are not read.
    """
    given, network = list(messages), demand.network
    if not network.upload_links:
        return given
    reach = reach_in(network)
    kept, jobs = _bundled(demand, given, reach)
    if not demand.exact and not spare_server:
        jobs, spare_server = _with_few_sources(network, jobs, reach)
    if not any(helpers for shape in jobs for _, helpers in shape):
        return given

    options = []
    for shape, sums in jobs.items():
        length, ways = sum(map(longest, sums)), ways_for(shape, reach, spare_server)
        if not demand.exact:
            most_cuts = max(length // LEAST_CUT_BYTES, 1)
            ways = tuple(way for way in ways if way.cuts <= most_cuts) or ways
        options.append((length, ways))
    pools, shares = _price(demand, options, kept)

    dealer = Dealer(demand.exact)
    pooled: dict[int, list[Sum]] = defaultdict(list)
    for sums, (_, ways), own in zip(jobs.values(), options, shares.ways, strict=True):
        for place, terms in dealer.deal(sums, [way.kind for way in ways], own):
            for pool, sent in _sums_of(ways[place], terms, demand):
                pooled[pool].append(sent)
    dealt = [
        (sources[place], terms)
        for (pool, sources), own in zip(pools.items(), shares.sources, strict=True)
        for place, terms in dealer.deal(pooled[pool], sources, own)
    ]
    return [*kept, *_joined(dealt, reach)]


def _bundled(
    demand: Demand, messages: list[Message | Spread], reach: Reach
) -> tuple[list[Message | Spread], _Jobs]:
    """The messages that must stay as they are, and the bundles of the others by their shapes."""
    network, holdings = demand.network, HolderIndex(demand)
    able = mask_of(user for user, _ in network.upload_links)
    slack = 0 if demand.exact else _ROUNDING_BYTES
    pieces = max((len(layout.lengths) for layout in demand.layouts.values()), default=0)
    coarse = min(pieces, 1 << len(network.users)) > _MANY_SUBFILES
    sought = able

    def helpers_of(users: int) -> int:
        return reach.neighbours(users) & sought

    kept, jobs = [], defaultdict(list)
    for message in messages:
        bundles = None
        if isinstance(message, Message) and not message.stored and message.source is None:
            sought = able & reach.users_of[message.relay] if coarse else able
            bundles = bundles_of(message, holdings, helpers_of, slack)
        if bundles is None:
            kept.append(message)
        for shape, terms in bundles or ():
            jobs[shape].append(terms)
    return kept, jobs


def _with_few_sources(network: Network, jobs: _Jobs, reach: Reach) -> tuple[_Jobs, bool]:
    """The jobs with only the helpers that would each send a fair amount, quickest first, and
    whether the server is too slow to be worth a share of what those can send."""
    total: Amount = 0
    by_helpers: dict[int, Amount] = defaultdict(int)
    relays: set[int] = set()
    for shape, sums in jobs.items():
        length = sum(map(longest, sums))
        for users, helpers in shape:
            total += length
            by_helpers[helpers] += length
            relays.update(reach.shared_relays(users))
    held: dict[int, Amount] = defaultdict(int)
    for helpers, length in by_helpers.items():
        for helper in numbers_in(helpers):
            held[helper] += length
    server = -1  # Below every user, so that it loses a tie.
    ranked = [(sum(network.server_rates[relay] for relay in relays), server)]
    ranked += [
        (network.upload_rates[helper], helper)
        for helper, length in held.items()
        if length >= min(LEAST_UPLOAD_BYTES, total / 2)
    ]
    chosen: set[int] = set()
    together = 0.0
    for rate, source in sorted(ranked, reverse=True):
        together += rate
        if chosen and total * rate < LEAST_UPLOAD_BYTES * together:
            break
        chosen.add(source)
    if not chosen.issuperset(held):
        allowed = mask_of(chosen - {server})
        merged: _Jobs = defaultdict(list)
        for shape, sums in jobs.items():
            merged[tuple((users, helpers & allowed) for users, helpers in shape)] += sums
        jobs = merged
    return jobs, server not in chosen


def _price(
    demand: Demand, options: list[tuple[Amount, tuple[Way, ...]]], kept: list[Message | Spread]
) -> tuple[dict[int, list[int]], WorkShares]:
    """Each set of sources that some send may come from, as a list too, and the shares."""
    network = demand.network
    numbers: dict[int, int] = {}
    jobs = [
        (
            float(length),
            [
                [(numbers.setdefault(send.sources, len(numbers)), 1 / cuts) for send in sends]
                for cuts, sends in ways
            ],
        )
        for length, ways in options
    ]
    pools = {pool: numbers_in(pool) for pool in numbers}
    loads, rates = Plan(kept).loads(network).on_resources(network), network.resources.rates
    effort = _THOROUGH if demand.exact else _QUICK
    return pools, even_out(jobs, list(pools.values()), rates, list(map(float, loads)), effort)


def _sums_of(way: Way, terms: Sum, demand: Demand) -> Iterator[tuple[int, Sum]]:
    """What is sent if the XOR of these terms goes this way, and who may send it."""
    if way.cuts == 1:
        slices = [[term] for term in terms]
    else:
        slices = [
            [Term(file, users, part) for part in demand.split(span, way.cuts)]
            for file, users, span in terms
        ]
    for sources, places in way.sends:
        chosen = [slices[place][number] for place, number in places]
        if sent := tuple([term for term in chosen if term.span.length]):
            yield sources, sent


def _joined(dealt: list[tuple[int, Sum]], reach: Reach) -> Iterator[Message]:
    """One message for each source and set of recipients."""
    alike: dict[tuple[object, ...], list[Sum]] = defaultdict(list)
    senders = {}
    for source, terms in dealt:
        key = (source, *[term[:2] for term in terms])
        alike[key].append(terms)
        senders[key] = source
    for key, sums in alike.items():
        terms, source = sums[0], senders[key]
        if len(sums) > 1:
            terms = tuple(
                Term(parts[0].file, parts[0].users, Span.join(part.span for part in parts))
                for parts in zip(*sums, strict=True)
            )
        if source >= reach.user_count:
            yield Message(source - reach.user_count, terms)
        else:
            yield Message(reach.relay_from(source, recipients(terms)), terms, source=source)
