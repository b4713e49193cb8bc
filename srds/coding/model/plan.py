"""What a delivery planner returns, and the load that it puts on each link."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from srds.coding.model.arrays import Amount
from srds.coding.model.span import Span
from srds.common.model.network import Network


class Term(NamedTuple):
    """Bytes of one file, and the users who are to recover them."""

    file: int
    users: tuple[int, ...]
    span: Span

    def content(self) -> Hashable:
        """Equal for terms that are the same bytes, whoever they are for."""
        return self.file, tuple(self.span.ranges())


def longest(terms: Iterable[Term]) -> Amount:
    return max([term.span.length for term in terms], default=0)


def cut_terms(terms: Iterable[Term], start: Amount, stop: Amount) -> tuple[Term, ...]:
    """The terms of that stretch of their sum, less those that end before it."""
    return tuple(
        [
            term
            if not start and term.span.length <= stop
            else Term(term.file, term.users, term.span.cut(start, stop))
            for term in terms
            if term.span.length > start and stop > start
        ]
    )


class Message(NamedTuple):
    """The XOR of its terms, through one relay. Each user is sent as much as its own term is long.

    A `stored` message has one term, which the relay takes from its own cache. A message with a
    `source` is uploaded by that user, who is on the relay and holds all the terms. Any other
    message comes from the server.
    """

    relay: int
    terms: tuple[Term, ...]
    stored: bool = False
    source: int | None = None

    @property
    def length(self) -> Amount:
        return longest(self.terms)


class Mds(NamedTuple):
    """One sum under an MDS code: any `needed` shares give it back."""

    needed: int


class Elimination(NamedTuple):
    """The code of interference elimination: share i is `rows[i]` times the sums, as integers.

    A user's shares add up to its own sum times plus or minus `divisor`.
    """

    rows: tuple[tuple[int, ...], ...]
    divisor: int


class Linear(NamedTuple):
    """Sums with coefficients in GF(256). Share i is `slots` blocks, each as long as the sums.

    `rows[i]` has a row for each block, with a coefficient for each sum. A user solves for its own.
    `zeros` are more such rows, whose blocks need not be sent because their terms cancel.
    """

    slots: int
    rows: tuple[bytes, ...]
    zeros: bytes = b""


class Spread(NamedTuple):
    """XOR sums coded into one share for each of `relays`. `takes` gives each user's relays."""

    relays: tuple[int, ...]
    sums: tuple[tuple[Term, ...], ...]
    code: Mds | Elimination | Linear
    takes: Mapping[int, tuple[int, ...]]

    @property
    def length(self) -> Amount:
        return max(map(longest, self.sums))

    @property
    def share_length(self) -> Amount:
        if isinstance(self.code, Mds):
            return Fraction(self.length, self.code.needed)
        return self.length * (self.code.slots if isinstance(self.code, Linear) else 1)


@dataclass(frozen=True)
class Loads:
    """Payload on each server link, by relay, on each (relay, user) link, and on each
    (user, relay) link over which something may be uploaded."""

    server: list[Amount]
    user: dict[tuple[int, int], Amount]
    uploads: dict[tuple[int, int], Amount] = field(default_factory=dict)

    @property
    def largest(self) -> Amount:
        return max([*self.server, *self.user.values(), *self.uploads.values()])

    def uploaded(self) -> dict[int, Amount]:
        """What each user that uploads anything sends, over all its relays together."""
        totals: dict[int, Amount] = {}
        for (user, _), amount in self.uploads.items():
            if amount:
                totals[user] = totals.get(user, 0) + amount
        return totals

    def on_resources(self, network: Network) -> list[Amount]:
        """In the order of the network's table of resources."""
        resources = network.resources
        amounts: list[Amount] = [0] * len(resources.table)
        for relay, amount in enumerate(self.server):
            amounts[resources.to_relay(relay)] += amount
        for (helper, relay), amount in self.uploads.items():
            amounts[resources.to_relay(relay, helper)] += amount
        for (relay, user), amount in self.user.items() if resources.limits_copies else ():
            for resource in resources.for_copy(relay, user):
                amounts[resource] += amount
        return amounts

    def seconds(self, network: Network, per_byte: int = 1) -> float:
        """When the last resource is done, if `per_byte` units of load are one byte."""
        used = zip(self.on_resources(network), network.resources.rates, strict=True)
        return max(
            (float(amount / per_byte) / rate for amount, rate in used if amount), default=0.0
        )

    def in_link_order(self, network: Network) -> list[Amount]:
        """In the order of `Network.named_links`."""
        is_node = [name not in network.direct for name in network.relays]
        return [*self.server, *(load for (relay, _), load in self.user.items() if is_node[relay])]


@dataclass(frozen=True)
class Plan:
    """The messages of one round.

    An `approximate` plan has loads that are only near its scheme's: its cuts come from a linear
    program, from pricing uploads, or from an iteration that stopped short of its limit.
    `note` tells a person about a fallback.
    `unlisted` are the loads of messages that are too many to list, and so cannot be sent.
    """

    messages: list[Message | Spread]
    approximate: bool = False
    note: str = ""
    unlisted: Loads | None = None

    def loads(self, network: Network) -> Loads:
        loads = Loads(
            [0] * len(network.relays),
            dict.fromkeys(network.links, 0),
            dict.fromkeys(network.upload_links, 0),
        )
        if self.unlisted:
            loads.server[:] = self.unlisted.server
            loads.user.update(self.unlisted.user)
        for message in self.messages:
            if isinstance(message, Spread):
                share = message.share_length
                for relay in message.relays:
                    loads.server[relay] += share
                for user, relays in message.takes.items():
                    for relay in relays:
                        loads.user[relay, user] += share
                continue
            relay, terms, stored, source = message
            most: Amount = 0
            for _, users, (length, _) in terms:
                if length > most:
                    most = length
                for user in users:
                    loads.user[relay, user] += length
            if source is not None:
                loads.uploads[source, relay] = loads.uploads.get((source, relay), 0) + most
            elif not stored:
                loads.server[relay] += most
        return loads
