"""The server's links as delivery sees them: which are alive, how fast, and with how much room.

Nodes are numbers here: the users first, and then the relays, which are recipients when their own
caches fill.
"""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from srds.common.model.network import SERVER, Network
from srds.common.model.packing import Buffer
from srds.common.net.node import Node
from srds.common.wire.messages import AskUpload, Credit, Data, WireMessage
from srds.server.links.fill_schedule import FillSchedule
from srds.server.links.helpers import Helper, OwedUpload
from srds.server.links.last_hop import LastHop
from srds.server.links.queue import LinkQueue
from srds.server.links.rates import SteadyRates
from srds.server.links.roster import Roster
from srds.server.links.windows import Window

_RATES_PERIOD_S = 0.05
# Busy processors make equal links look unequal for a while. So a link's rate is believed once it
# has been watched for this long, or sooner if it is this many times lower than was thought, and
# lower than even a busy processor sends.
_PROOF_S, _FAR_SLOWER, _SLOW_BYTES_PER_S = 1.0, 4, 1.5e6
# If credits from this many relays pile up during one turn of the loop, the server is the limit.
# For a while, late credits then do not lower the links' measured rates. With thousands of users,
# plans would otherwise be made again and again: see the benchmark `5000-users`.
_CROWDED_RELAYS, _OVERWORKED_S = 8, 1.0
# Past this rate the processors limit a download, so helpers keep a share of it.
_FASTEST_BYTES_PER_S = 50e6


class LinkView(NamedTuple):
    """What has been measured of a server link. The rate is 0 if nothing has been. The helpers
    behind its relay can together upload `helped_bytes_per_s`."""

    bytes_per_s: float
    drain_s: float
    helped_bytes_per_s: float = 0.0


class Links:
    """`windows` and `queues` have the relays whose link from the server is up. `helpers` has the
    users who may upload. `rates` is what plans are made for."""

    def __init__(
        self,
        network: Network,
        roster: Roster,
        server: Node,
        fill_schedule: FillSchedule,
        first_upload: int,
    ) -> None:
        tuning = server.tuning
        self.names = (*network.users, *network.relays)
        # A direct user's name stands twice, and it goes by its number as a user.
        self.numbers = {name: node for node, name in reversed(list(enumerate(self.names)))}
        self.fill_schedule = fill_schedule
        self.last_hops = [LastHop() for _ in network.users]
        self.windows: dict[int, Window] = {}
        self.queues: dict[int, LinkQueue] = {}
        self.helpers = {u: Helper(cap, tuning) for u, cap in enumerate(network.upload_rates) if cap}
        self.rates = SteadyRates(network.server_rates, network.upload_rates)
        self._network, self._roster, self._tuning, self._server = network, roster, tuning, server
        self._upload_ids = itertools.count(first_upload)
        self._owing: dict[int, Helper] = {}  # By the upload's id.
        self._rates_at = self._overworked_until = 0.0
        self._heard_in_turn: set[int] = set()
        self._helped = self._helped_rates()

    @property
    def alive(self) -> frozenset[tuple[int, int]]:
        """The (relay, user) links that the server can use."""
        return self._roster.links

    @property
    def awaits_uploads(self) -> bool:
        return bool(self._owing)

    def are_starting(self, now: float) -> bool:
        return self._roster.is_starting(self._tuning.link_timeout_s, now)

    def relay_name(self, relay: int) -> str:
        return self._network.relays[relay]

    def path_name(self, relay: int) -> str:
        """What the nodes below call the link through which this relay's messages reach them."""
        name = self._network.relays[relay]
        return SERVER if name in self._network.direct else name

    def relays_of(self, node: int) -> Sequence[int]:
        """Those through which the node can be reached now."""
        if (relay := node - len(self._network.users)) >= 0:
            is_node = self.numbers[self.names[node]] == node
            return [relay] if is_node and relay in self.windows else []
        return self._roster.relays_of[node]

    def view(self, relay: int) -> LinkView:
        link = self.windows[relay].link
        return LinkView(link.bytes_per_s, link.drain_s, self._helped[relay])

    def lag_s(self, user: int, now: float) -> float:
        """How long until the node can be given another stripe."""
        longest = 0.0
        for relay in self.relays_of(user) if user < len(self._network.users) else ():
            if lag := self.windows[relay].lag(user):
                rate = self.windows[relay].paths[user].bytes_per_s
                longest = max(longest, lag / rate if rate else math.inf)
        return longest

    def capacity(self, source: str, target: str) -> float:
        """As in `LinkStatus`, for a link that is up."""
        users, numbers = len(self._network.users), self.numbers
        if source != SERVER and numbers[source] < users:
            return self.helpers[numbers[source]].bytes_per_s
        relay = self._roster.relay_number[target if source == SERVER else source]
        if not (window := self.windows.get(relay)):
            return 0.0
        pace = window.link if source == SERVER else window.paths[numbers[target]]
        return pace.capacity.bytes_per_s

    def can_upload(self, user: int, relay: int, now: float) -> bool:
        return (relay, user) in self._roster.links and self.helpers[user].is_usable(now)

    def on_link(self, relay: int, up: bool) -> None:
        if up:
            users = {user: self.last_hops[user] for user in self._network.users_of[relay]}
            self.windows[relay] = Window(self._tuning, users)
            self.queues[relay] = LinkQueue(self.windows[relay])
        else:
            del self.windows[relay], self.queues[relay]
            for helper in self.helpers.values():
                self._cancel_uploads(helper, relay)

    def on_credit(self, relay: int, credit: Credit, now: float) -> None:
        window = self.windows[relay]
        for numbers, forwarded in ((credit.forwarded, True), (credit.failed, False)):
            for number in numbers:
                self._on_answered(relay, number, forwarded, now)
        behind = {self.numbers.get(name, -1): count for name, count in credit.backlog.items()}
        self._heard_in_turn.add(relay)
        window.on_credit(credit.seen, behind, now, read_late=now < self._overworked_until)

    def send(
        self,
        relay: int,
        message: WireMessage,
        payload: Buffer,
        recipients: Mapping[int, int],
        now: float,
    ) -> int:
        """Send a frame that needs credit. Returns its bytes, with the header."""
        self.windows[relay].on_sent(len(payload), recipients, now)
        counts = self._server.links[name := self.relay_name(relay)].sent
        before = counts.total
        self._server.send(name, message, payload)
        return counts.total - before

    def ask_upload(
        self,
        user: int,
        relay: int,
        frame: Data,
        recipients: Mapping[int, int],
        settle: Callable[[bool], None],
        now: float,
    ) -> int:
        """Have a helper send this frame through the relay. Returns the bytes of its payload."""
        window, number = self.windows[relay], next(self._upload_ids)
        size = sum(item.length for item in frame.items)
        arrives_at = now + max(window.link.drain_s, window.link.round_trip_s)
        self._owing[number] = self.helpers[user]
        self.last_hops[user].on_uploading(now)
        self.helpers[user].on_asked(
            number, OwedUpload(relay, size, recipients, now, arrives_at, settle)
        )
        window.ordered.update(recipients)
        self._server.send(self.relay_name(relay), AskUpload(self.names[user], number, frame))
        return size

    def fill_frame_bytes(self, relay: int, nodes: Collection[int], now: float) -> float:
        """The longest frame of filling that may go through this relay to these nodes now, or 0."""
        paced = self.fill_schedule.frame_bytes(relay, nodes, now)
        is_owed = self.queues[relay].owes_filling
        return min(paced, self.windows[relay].fill_frame_bytes(nodes, is_owed=is_owed))

    def work(self, now: float) -> bool:
        """Give up on stalled helpers, and say whether the rates for plans have changed."""
        if len(self._heard_in_turn) >= _CROWDED_RELAYS:
            self._overworked_until = now + _OVERWORKED_S
        self._heard_in_turn.clear()
        if now < self._rates_at:
            return False
        self._rates_at = now + _RATES_PERIOD_S
        uploads = [0.0] * len(self._network.users) if self.helpers else []
        for user, helper in self.helpers.items():
            if helper.has_stalled(now):
                helper.rest(now)
                for number in list(helper.owed):
                    helper.overdue[number] = helper.owed[number].relay
                    self._settle(helper, number, forwarded=False)
            uploads[user] = helper.bytes_per_s * helper.is_usable(now)
        if changed := self.rates.follow(self._server_rates(), uploads):
            self._helped = self._helped_rates()
        return changed

    def _helped_rates(self) -> list[float]:
        uploads, network = self.rates.uploads, self._network
        return [sum(uploads[u] / len(network.relays_of[u]) for u in us) for us in network.users_of]

    def _server_rates(self) -> list[float]:
        """A link is taken to be as fast as the fastest until it has proved slower, which soon
        shows. A stated rate holds until then."""
        network, paces = self._network, {r: window.link for r, window in self.windows.items()}
        seen = [pace.shown_bytes_per_s for pace in paces.values()]
        known = any(pace.capacity.bytes_per_s for pace in paces.values())
        most = max(_FASTEST_BYTES_PER_S, *network.server_rates)
        fastest = min(max(seen if known else [*seen, *network.server_rates]), most) or most
        rates = [
            rate if stated else fastest
            for rate, stated in zip(network.server_rates, network.rates, strict=True)
        ]
        for relay, pace in paces.items():
            rate, seen_s = pace.capacity.bytes_per_s, pace.capacity.seen_s
            plainly_slow = rate < min(rates[relay] / _FAR_SLOWER, _SLOW_BYTES_PER_S)
            if rate and (seen_s >= _PROOF_S or plainly_slow):
                rates[relay] = min(rate, fastest)
        return rates

    def _on_answered(self, relay: int, number: int, forwarded: bool, now: float) -> None:
        if not (helper := self._owing.get(number)):
            return
        if helper.overdue.get(number) == relay:
            del helper.overdue[number], self._owing[number]
        elif (upload := helper.owed.get(number)) and upload.relay == relay:
            del self._owing[number]
            if forwarded:
                helper.on_forwarded(upload, now)
                self.windows[relay].on_uploaded(upload.recipients, upload.asked_at, now)
            else:
                helper.on_failed(now)
            self._settle(helper, number, forwarded=forwarded)

    def _cancel_uploads(self, helper: Helper, relay: int) -> None:
        for number in [n for n, upload in helper.owed.items() if upload.relay == relay]:
            del self._owing[number]
            self._settle(helper, number, forwarded=False)
        for number in [n for n, its in helper.overdue.items() if its == relay]:
            del helper.overdue[number], self._owing[number]

    def _settle(self, helper: Helper, number: int, *, forwarded: bool) -> None:
        upload = helper.take(number)
        if window := self.windows.get(upload.relay):
            window.ordered.subtract(upload.recipients)
        upload.settle(forwarded)
