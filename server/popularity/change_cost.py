"""What a change of the configuration will send over the server's links, worked out beforehand."""

import dataclasses
from collections import Counter
from collections.abc import Mapping

import numpy as np

from srds.coding.model.layout import Layout
from srds.coding.model.placement import Budget
from srds.coding.model.stripes import MIN_STRIPE_BYTES
from srds.coding.schemes import Scheme
from srds.coding.tiers.loads import LoadModel, as_chosen
from srds.coding.tiers.refit import Refit, cache_sizes
from srds.coding.tiers.sources import Neighbourhood
from srds.common.model.config import Config
from srds.common.model.errors import InputError
from srds.common.model.network import Network
from srds.server.popularity.tiering import Tiering


def bytes_to_send(
    old: Config, new: Config, schemes: tuple[Scheme, Scheme], library: Mapping[bytes, int]
) -> int:
    """`schemes` are those of the two configurations, and `library` has each file's size.

    The caches are taken to be full, with the tiers that `old` starts with. Tiers that were learnt
    since then cost about as much to change. Raises InputError if `new` cannot be placed.
    """
    names, sizes = list(library), list(library.values())
    before, after = (
        Tiering(c.network(), scheme, c.coding, c.tiers, None, lambda: 0, lambda _: None)
        for c, scheme in zip((old, new), schemes, strict=True)
    )
    held = before.choose(names, sizes, [None] * len(names))
    refit = Refit(
        after.model.network,
        cache_sizes(before.model.network, old.coding),
        cache_sizes(after.model.network, new.coding),
        len(names),
        sum(sizes),
        before.totals["coded"][1],
    )
    if _is_solved_anew(old, new, schemes, refit):
        coded = held.among("coded")
        held = dataclasses.replace(held, of_file=np.where(coded, 0, held.of_file))
    kept = [_kept(budget, before.model, after.model, refit, old, new) for budget in held.budgets]
    if refit.before != refit.now and old.tiers.start == new.tiers.start:
        after.choose(names, sizes, [None] * len(names))  # A running server has taken the counts.
        after.rest()
    chosen = after.choose(names, sizes, [kept[number] for number in held.of_file.tolist()])
    moves = Counter[tuple[int, int]]()
    for size, *move in zip(sizes, held.of_file.tolist(), chosen.of_file.tolist(), strict=True):
        moves[move[0], move[1]] += size
    return round(
        sum(
            size * _sent(before.model, held.budgets[was], after.model, chosen.budgets[will_be])
            for (was, will_be), size in moves.items()
        )
    )


def _is_solved_anew(old: Config, new: Config, schemes: tuple[Scheme, Scheme], refit: Refit) -> bool:
    """A solver takes too long to ask here, so its new placement is taken to keep nothing."""
    solved = [scheme.slow_to_place for scheme in schemes]
    resized = any(refit.now.get(name, size) != size for name, size in refit.before.items())
    exact = new.tiers.popularity == "uniform" and old.relays != new.relays
    return any(solved) and (not all(solved) or resized or exact)


def _kept(
    budget: Budget, before: LoadModel, after: LoadModel, refit: Refit, old: Config, new: Config
) -> Budget | None:
    """What the server makes of a tier when it starts again, or None if it places it anew."""
    users = before.network.users
    try:
        base = before.placement(budget)
        if new.tiers.popularity == "learn":
            seats = {name: seat for seat, name in enumerate(users)}
            budget = refit.budget(base, seats, dict(zip(users, budget.users, strict=True)))
        elif refit.before != refit.now or old.coding.relay_cache != new.coding.relay_cache:
            return None
        stamps = after.placement(budget).stamps()
    except InputError:
        return None
    same_size = [name for name in users if refit.before[name] == refit.now.get(name)]
    was = base.stamps()
    return as_chosen(budget) if all(stamps.get(n) == was.get(n) for n in same_size) else None


def _sent(before: LoadModel, old: Budget, after: LoadModel, new: Budget) -> float:
    """For each byte of a file that goes from one budget to the other."""
    network = after.network
    held = _as_seen_in(network, before.network, before.placement(old).layout(MIN_STRIPE_BYTES))
    at_users = Neighbourhood(network).filling(held, after.placement(new).layout(MIN_STRIPE_BYTES))
    same_symbols = (old.relay, before.network.relays) == (new.relay, network.relays)
    return at_users.server + (0 if same_symbols else float(new.relay) * len(network.relays))


def _as_seen_in(network: Network, earlier: Network, layout: Layout) -> Layout:
    """With a column for each of today's users. Those who are new hold nothing."""
    columns = {name: user for user, name in enumerate(earlier.users)}
    holders = np.pad(layout.holders, ((0, 0), (0, 1)))
    return dataclasses.replace(
        layout, holders=holders[:, [columns.get(name, -1) for name in network.users]]
    )
