"""Rounds to plan, and a check of a plan on real bytes."""

import random
from collections.abc import Mapping, Sequence

import numpy as np

from srds.coding.model import codes
from srds.coding.model.demand import Demand, File, Request, build_demand
from srds.coding.model.placement import Placement
from srds.coding.model.plan import Message, Plan, Term
from srds.coding.schemes import SCHEMES, budget_for, place
from srds.common.model.intervals import Intervals
from srds.common.model.network import Network
from srds.common.model.settings import Settings


def placed(network: Network, settings: Settings, files: int = 0) -> Placement:
    budget = budget_for(network, settings, files or len(network.users), None)
    return place(SCHEMES[settings.scheme], network, budget, settings)


def round_of(
    placement: Placement,
    settings: Settings,
    sizes: Sequence[int],
    wanted: Mapping[int, int] | None = None,
) -> Demand:
    wanted = wanted or {user: user for user in range(len(sizes))}
    files = {file: File(placement.layout(sizes[file])) for file in wanted.values()}
    requests = [Request(user, file) for user, file in wanted.items()]
    return build_demand(placement, placement.network, files, requests, settings)


def random_round(seed: int, scheme: str) -> Demand:
    """Any small network, with rates, own caches, dead links, cold caches and resumed files."""
    rng = random.Random(seed)
    relays, users = rng.randint(2, 5), [f"u{user}" for user in range(rng.randint(2, 6))]
    links: dict[str, list[str]] = {}
    for user in users:
        for relay in rng.sample(range(relays), rng.randint(1, min(relays, 3))):
            links.setdefault(f"r{relay}", []).append(user)
    rates = {relay: f"{rng.randint(1, 4)} Mbit/s" for relay in links if seed % 3 == 0}
    caches = {user: f"{rng.choice((0, 20, 55, 100))}%" for user in users if rng.random() < 0.15}
    network = Network.from_links(links, rates, caches) if seed % 5 else Network.combination(4, 2)
    kinds = ("centralized", "grouped", "decentralized") if scheme == "optimal" else ("centralized",)
    settings = Settings(
        scheme=scheme,
        cache=f"{rng.choice((10, 17, 25, 40, 70))}%",
        placement=rng.choice(kinds),
        relay_cache=rng.choice(("0", "0", "0", "10%")),
    )
    placement = placed(network, settings)
    sizes = [rng.choice((0, 1, 37, 5000, 60_000, 60_000, 99_999)) for _ in range(rng.randint(1, 7))]
    everyone = range(len(network.users))
    cold = [frozenset(user for user in everyone if rng.random() < 0.7), None, None, None]
    files = {n: File(placement.layout(size), rng.choice(cold)) for n, size in enumerate(sizes)}
    alive = network.with_links({link for link in network.links if rng.random() < 0.9})
    requests = []
    for user in everyone:
        if alive.relays_of[user] and rng.random() < 0.9:
            file = rng.randrange(len(sizes))
            end = int(files[file].layout.lengths.sum())
            ranges = [(at, rng.randint(0, end - at) // 3) for at in (0, end // 3, end * 2 // 3)]
            requests.append(Request(user, file, Intervals(ranges) if rng.random() < 0.2 else None))
    return build_demand(placement, alive, files, requests, settings)


def assert_decodes(demand: Demand, plan: Plan) -> None:
    """Carry out the plan on random bytes. Bytes that a user does not have are zero for it."""
    stores = {}
    for number, layout in demand.layouts.items():
        store = np.random.default_rng(number).integers(1, 256, layout.lengths.sum(), np.uint8)
        for code in layout.codes:
            for strip in codes.parity_strips(code, lambda at, n, s=store: s[at : at + n].tobytes()):
                for at, part in strip:
                    store[at : at + len(part)] = np.frombuffer(part, np.uint8)
        stores[number] = store

    def addresses(ranges: Sequence[tuple[int, int]]) -> np.ndarray:
        return np.concatenate([np.arange(0), *(np.arange(at, at + n) for at, n in ranges)])

    def cache(user: int, file: int) -> np.ndarray:
        held = np.zeros_like(stores[file])
        places = addresses(demand.layouts[file].held_by_user(user))
        held[places] = stores[file][places]
        return held

    def xor(terms: Sequence[Term], source: Mapping[int, np.ndarray], length: int) -> np.ndarray:
        total = np.zeros(length, np.uint8)
        for term in terms:
            part = source[term.file][addresses(term.span.ranges())][:length]
            total[: len(part)] ^= part
        return total

    def holdings(source: int | None) -> Mapping[int, np.ndarray]:
        if source is None:
            return stores
        held = {number: cache(source, number) for number in stores}
        for number, users in demand.copies.items():
            if source in users:
                size = demand.layouts[number].size
                held[number][:size] = stores[number][:size]
        return held

    sums = [
        (terms, getattr(message, "source", None))
        for message in plan.messages
        for terms in ((message.terms,) if isinstance(message, Message) else message.sums)
    ]
    senders = {source: holdings(source) for source in {source for _, source in sums}}
    for user, file, received in demand.requests:
        layout, caches = demand.layouts[file], {number: cache(user, number) for number in stores}
        own, known = caches[file].copy(), Intervals([*layout.held_by_user(user), *(received or ())])
        earlier = addresses(list(received or ()))
        own[earlier] = stores[file][earlier]
        for terms, source in sums:
            for term in (term for term in terms if user in term.users):
                others, length = [other for other in terms if other is not term], term.span.length
                mine = xor(terms, senders[source], length) ^ xor(others, caches, length)
                own[addresses(term.span.ranges())] = mine
                for at, count in term.span.ranges():
                    known.add(at, count)
        for code in layout.codes:
            whole = code.whole_symbols(known)
            for strip in codes.recovered_strips(
                code, whole, lambda a, n, s=own: bytes(s[a : a + n])
            ):
                for at, part in strip:
                    own[at : at + len(part)] = np.frombuffer(part, np.uint8)
        assert np.array_equal(own[: layout.size], stores[file][: layout.size])
