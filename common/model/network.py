"""The shape of a network: which users each relay reaches, and how fast the links are."""

import itertools
import math
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from numbers import Integral
from typing import NamedTuple

from srds.common.model.errors import InputError
from srds.common.model.resources import Resources
from srds.common.model.text import natural_order, quoted
from srds.common.model.units import CacheSize, parse_rate, parse_upload

SERVER = "server"
MAX_RELAYS = 256
MAX_USERS = 5000
MAX_NAME_BYTES = 64
DEFAULT_RATE = "100 Mbit/s"  # Of the server's links, if none of them has a rate.


def check_name(name: str) -> None:
    """A node's name is also the name of its folders, so it must not lead anywhere else."""
    if not name.strip(". ") or "/" in name or "\\" in name:
        raise InputError(f"the name {quoted(name)} is empty or could escape a folder")
    if not name.isprintable():
        raise InputError(f"the name {quoted(name)} has a character that cannot be printed")
    if len(name.encode()) > MAX_NAME_BYTES:
        raise InputError(f"the name {quoted(name)} is longer than {MAX_NAME_BYTES} bytes")
    if name.casefold() == SERVER:
        raise InputError(f"the name {quoted(name)} belongs to the server")


class FillPolicy(NamedTuple):
    """What one node has of its own, as it was typed. Only a user has a `pin`."""

    node: str
    pin: tuple[str, ...] = ()
    fill_hours: str | None = None
    fill_rate: str | None = None


@dataclass(frozen=True)
class Network:
    """Relays and users are numbered from 0, by their place in `relays` and `users`.

    A **direct** user has a link of its own from the server. To a planner it is its own relay, so
    its name is in `relays` too, and that link's rate in `rates`. `relay_nodes` leaves those out.

    `rates` and `media` are by relay, and `caches`, `uploads` and `user_rates` by user. They are as
    they were typed, and None where nothing was. `upload` is for every user without a rate of its
    own. `measured` is set by `with_rates`.
    """

    relays: tuple[str, ...]
    users: tuple[str, ...]
    users_of: tuple[tuple[int, ...], ...]
    rates: tuple[str | None, ...]
    caches: tuple[str | None, ...]
    uploads: tuple[str | None, ...] = ()
    upload: str | None = None
    measured: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    media: tuple[str | None, ...] = ()
    user_rates: tuple[str | None, ...] = ()
    policies: tuple[FillPolicy, ...] = ()

    def __post_init__(self) -> None:
        lengths = {"uploads": self.users, "user_rates": self.users, "media": self.relays}
        for name, nodes in lengths.items():
            if not getattr(self, name):
                object.__setattr__(self, name, (None,) * len(nodes))

    @classmethod
    def combination(cls, relays: int, relays_per_user: int) -> "Network":
        """One user for each set of `relays_per_user` relays, in lexicographic order."""
        if not (isinstance(relays, Integral) and isinstance(relays_per_user, Integral)):
            raise InputError(
                f"H and r must be whole numbers, not {relays!r} and {relays_per_user!r}"
            )
        if not 1 <= relays <= MAX_RELAYS:
            raise InputError(f"a network has 1 to {MAX_RELAYS} relays (-H), not {relays}")
        if not 1 <= relays_per_user <= relays:
            raise InputError(
                f"a user cannot have {relays_per_user} relays (-r) in a network of {relays} "
                f"(-H): r must be from 1 to {relays}"
            )
        if (count := math.comb(relays, relays_per_user)) > MAX_USERS:
            raise InputError(
                f"H={relays}, r={relays_per_user} has {count:,} users and the limit is "
                f"{MAX_USERS:,}: lower -H or -r"
            )
        choices = list(itertools.combinations(range(relays), relays_per_user))
        return cls(
            relays=tuple(f"relay-{relay + 1}" for relay in range(relays)),
            users=tuple(f"user-{user + 1}" for user in range(count)),
            users_of=tuple(
                tuple(user for user, own in enumerate(choices) if relay in own)
                for relay in range(relays)
            ),
            rates=(None,) * relays,
            caches=(None,) * count,
        )

    @classmethod
    def from_links(
        cls,
        links: Mapping[str, Iterable[str]],
        rates: Mapping[str, str] | None = None,
        caches: Mapping[str, str] | None = None,
        uploads: Mapping[str, str] | None = None,
        media: Mapping[str, str] | None = None,
    ) -> "Network":
        """Any network, from each relay's users. Both are numbered in natural order.

        `rates` are those of the links to relays and to users. A user who has one, and is behind no
        relay, is direct.
        """
        members = _members(links)
        rates = _texts_by_name("rates", rates, "100 Mbit/s", parse_rate)
        caches = _texts_by_name("caches", caches, "50%", CacheSize.parse)
        uploads = _texts_by_name("uploads", uploads, "5 Mbit/s", parse_upload)
        media = _texts_by_name("media", media, "20 Mbit/s", parse_rate)
        for relay in media.keys() - members.keys():
            raise InputError(f"{quoted(relay)} has a medium but is not a relay")
        behind = set().union(*members.values())
        direct = rates.keys() - members.keys() - behind
        _check_names(natural_order(members) + natural_order(behind | direct))
        members |= {user: {user} for user in direct}
        relays, users = natural_order(members), natural_order(behind | direct)
        if not 1 <= len(relays) <= MAX_RELAYS or len(users) > MAX_USERS:
            raise InputError(
                f"a network has 1 to {MAX_RELAYS} links from the server and at most "
                f"{MAX_USERS:,} users, not {len(relays)} and {len(users):,}"
            )
        for relay in relays:
            if not members[relay]:
                raise InputError(f"the relay {quoted(relay)} has no users")
        number = {user: index for index, user in enumerate(users)}
        for user in (*caches, *uploads):
            if user not in number:
                raise InputError(f"the user {quoted(user)} has no relay")
        return cls(
            relays=tuple(relays),
            users=tuple(users),
            users_of=tuple(tuple(sorted(number[u] for u in members[relay])) for relay in relays),
            rates=tuple(map(rates.get, relays)),
            caches=tuple(map(caches.get, users)),
            uploads=tuple(map(uploads.get, users)),
            media=tuple(map(media.get, relays)),
            user_rates=tuple(None if user in direct else rates.get(user) for user in users),
        )

    @cached_property
    def direct(self) -> frozenset[str]:
        """The users who have a link of their own from the server."""
        return frozenset(self.relays).intersection(self.users)

    @cached_property
    def relay_nodes(self) -> tuple[str, ...]:
        """The relays that run as nodes."""
        return tuple(name for name in self.relays if name not in self.direct)

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        return (SERVER, *self.relay_nodes, *self.users)

    @cached_property
    def relays_of(self) -> tuple[tuple[int, ...], ...]:
        own: list[list[int]] = [[] for _ in self.users]
        for relay, user in self.links:
            own[user].append(relay)
        return tuple(map(tuple, own))

    @cached_property
    def links(self) -> tuple[tuple[int, int], ...]:
        """Every (relay, user) pair that is joined."""
        return tuple((relay, user) for relay, users in enumerate(self.users_of) for user in users)

    @cached_property
    def named_links(self) -> tuple[tuple[str, str], ...]:
        """Every link that leads down, as (from, to), the server's first."""
        below = ((self.relays[relay], self.users[user]) for relay, user in self.links)
        from_server = ((SERVER, relay) for relay in self.relays)
        return (*from_server, *(link for link in below if link[0] not in self.direct))

    @cached_property
    def speeds(self) -> tuple[float, ...]:
        """Each server link's rate over the fastest one's."""
        fastest = max(self.server_rates)
        return tuple(rate / fastest for rate in self.server_rates)

    @cached_property
    def exact_speeds(self) -> tuple[Fraction, ...]:
        """The `speeds` as fractions."""
        fastest = Fraction(max(self.server_rates))
        return tuple(Fraction(rate) / fastest for rate in self.server_rates)

    @cached_property
    def unequal_rates(self) -> bool:
        """Whether the server's links differ in speed."""
        return len(set(self.server_rates)) > 1

    @property
    def judged_by_time(self) -> bool:
        """Whether links differ in speed, so that the busiest need not be the last to finish."""
        return self.unequal_rates or self.has_other_limits

    @property
    def has_other_limits(self) -> bool:
        """Whether anything but the server's links has a rate, which the paper's model lacks."""
        return bool(self.upload_links) or self.resources.limits_copies

    @cached_property
    def resources(self) -> Resources:
        return Resources(
            self.relays,
            self.users,
            uplinks=self.upload_rates,
            server_links=self.server_rates,
            media=_bytes_per_s(self.media),
            user_links=self.user_link_rates,
        )

    @cached_property
    def user_link_rates(self) -> tuple[float | None, ...]:
        """Bytes a second that reach each user, over all its relays together, if that is stated."""
        return _bytes_per_s(self.user_rates)

    @cached_property
    def server_rates(self) -> tuple[float, ...]:
        """Bytes a second on each server link. A link with no rate counts as the fastest."""
        if self.measured:
            return self.measured[0]
        stated = _bytes_per_s(self.rates)
        fastest = max(filter(None, stated), default=float(parse_rate(DEFAULT_RATE) / 8))
        return tuple(rate or fastest for rate in stated)

    @cached_property
    def upload_rates(self) -> tuple[float, ...]:
        """Bytes a second that each user may send, over all its relays together. 0 is none."""
        if self.measured:
            return self.measured[1]
        typed = [
            "0" if name in self.direct else own or self.upload or "0"
            for name, own in zip(self.users, self.uploads, strict=True)
        ]
        rates = {text: float(parse_upload(text) / 8) for text in set(typed)}
        return tuple(rates[text] for text in typed)

    @cached_property
    def upload_links(self) -> tuple[tuple[int, int], ...]:
        """Every (user, relay) pair over which a user may upload. Empty if nobody does."""
        return tuple(
            (user, relay)
            for user, rate in enumerate(self.upload_rates)
            if rate
            for relay in self.relays_of[user]
        )

    @cached_property
    def named_upload_links(self) -> tuple[tuple[str, str], ...]:
        """The `upload_links` as (from, to)."""
        return tuple((self.users[user], self.relays[relay]) for user, relay in self.upload_links)

    @cached_property
    def combination_degree(self) -> int | None:
        """r, if every set of r relays has exactly one user."""
        degree = len(self.relays_of[0])
        regular = all(len(own) == degree for own in self.relays_of)
        complete = len(set(self.relays_of)) == math.comb(len(self.relays), degree)
        return (
            degree if regular and complete and len(self.users) == len(set(self.relays_of)) else None
        )

    def neighbours_of(self, user: int) -> set[int]:
        """The other users who share a relay with this one."""
        return {other for relay in self.relays_of[user] for other in self.users_of[relay]} - {user}

    def helpers_near(self, user: int) -> list[int]:
        """The users of this one's relays who may upload. It can be among them itself."""
        return [one for one in sorted({user, *self.neighbours_of(user)}) if self.upload_rates[one]]

    def below(self, node: str) -> list[str]:
        return [lower for upper, lower in self.named_links if upper == node]

    def above(self, node: str) -> list[str]:
        return [upper for upper, lower in self.named_links if lower == node]

    def with_links(self, alive: Collection[tuple[int, int]]) -> "Network":
        """The same nodes, joined only by those (relay, user) links."""
        users_of = tuple(
            tuple(user for user in users if (relay, user) in alive)
            for relay, users in enumerate(self.users_of)
        )
        return replace(self, users_of=users_of)

    def with_defaults(self, *, rate: str | None = None, upload: str | None = None) -> "Network":
        """With these rates for the server links and the users that have none of their own."""
        network = self
        if rate is not None:
            parse_rate(rate)
            network = replace(network, rates=tuple(own or rate for own in self.rates))
        if upload is not None:
            parse_upload(upload)
            network = replace(network, upload=upload)
        return network

    def with_rates(self, server: Sequence[float], uploads: Sequence[float]) -> "Network":
        """With measured bytes a second, by relay and by user, in place of the stated rates.

        The server's must be above zero. A user with 0 is given nothing to upload.
        """
        return replace(self, measured=(tuple(server), tuple(uploads)))


def _members(links: object) -> dict[str, set[str]]:
    """Each relay's users. The API's callers may give anything."""
    example = "as in {'north': ['alice', 'bob']}"
    if not isinstance(links, Mapping):
        raise InputError(f"links must map relays to their users, {example}; not {links!r}")
    members = {}
    for relay, users in links.items():
        is_list = isinstance(users, Iterable) and not isinstance(users, str)
        names = list(users) if is_list else []
        if not is_list or not all(isinstance(name, str) for name in (relay, *names)):
            raise InputError(
                f"links must map a relay's name to a list of names, {example}; "
                f"not {relay!r} to {users!r}"
            )
        members[relay] = set(names)
    return members


def _bytes_per_s(typed: Sequence[str | None]) -> tuple[float | None, ...]:
    rates = {text: float(parse_rate(text) / 8) if text else None for text in set(typed)}
    return tuple(map(rates.__getitem__, typed))


def _texts_by_name(
    what: str, given: object, example: str, check: Callable[[str], object]
) -> Mapping[str, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and isinstance(text, str) for name, text in given.items()
    ):
        raise InputError(f"{what} must map names to text, such as {example!r}; not {given!r}")
    for text in given.values():
        check(text)
    return given


def _check_names(names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        check_name(name)
        folded = unicodedata.normalize("NFC", name).casefold()
        if folded in seen:
            raise InputError(
                f"two nodes are named {quoted(seen[folded])} and {quoted(name)}: "
                "names must differ by more than case"
            )
        seen[folded] = name
