"""One step on its way out: a portion for each of its nodes, planned together."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import Future
from typing import NamedTuple

from srds.coding.delivery.steering import steer
from srds.coding.model.plan import Message, Spread
from srds.common.model.network import Network
from srds.common.store.catalogue import Stripe
from srds.server.delivery.asks import DownloadAsk, HeldAsk
from srds.server.delivery.encoding import Encoder
from srds.server.delivery.framing import Batch, Framer, Stream, streams_of
from srds.server.delivery.overhearing import Overheard
from srds.server.delivery.planning import Purpose, StepPlan, StepShape
from srds.server.library.sources import SourceChangedError
from srds.server.links.links import Links
from srds.server.links.queue import LinkQueue, Sent, Urgency
from srds.server.links.windows import FrameLimit

_EFFORT_PER_EXCERPT = 20_000  # Describing one takes about as long as sending this many bytes.
# The server takes over from a helper that needs this many times its planned time, and this more.
_LATE_FACTOR, _LATE_S = 2.0, 0.5
_SHORT_STEP = 4  # A relay can buffer all of a step that is this many times within the allowance.
_FILES_PER_FILL_FRAME = 32  # A node writes all of a frame's files in one turn of its loop.


class Choice(NamedTuple):
    """A step that is to begin. Its `shape` describes these `stripes`, in their order. `size` is
    the most that any node gets from it."""

    asks: Sequence[HeldAsk]
    stripes: Sequence[Stripe]
    shape: StepShape
    size: int
    overheard: Sequence[Overheard] = ()


OnUpload = Callable[[HeldAsk, bool], None]
"""Told whether a frame that a helper owed to an ask was forwarded."""


class Step:
    """`asks` has the nodes that are still in the step. `listeners` has the users who overhear
    it, each with its stripes, and `present` has both kinds.

    `streams` is None until there is a plan, and `unsent` has the payload that is left, by relay.
    The step is `held_up` while it waits for a user to take what it was sent, and not for a link.
    `fault` is set if a source file could not be read. `downloading` has the users who wait for any
    download, in this step or not.
    """

    def __init__(
        self,
        choice: Choice,
        planning: Future[StepPlan],
        encoder: Encoder,
        links: Links,
        on_upload: OnUpload,
        downloading: Collection[int],
        now: float,
    ) -> None:
        self.purpose, self.size = choice.shape.purpose, choice.size
        self.fill, self.in_lockstep = self.purpose is Purpose.FILL, self.purpose is Purpose.PARTY
        self.planning, self.encoder = planning, encoder
        self.links, self.on_upload, self.downloading = links, on_upload, downloading
        self.asks = {ask.node: ask for ask in choice.asks}
        self.downloads = {
            node: ask for node, ask in self.asks.items() if isinstance(ask, DownloadAsk)
        }
        self.listeners: dict[int, list[Overheard]] = {}
        for one in choice.overheard:
            self.listeners.setdefault(one.user, []).append(one)
        self.present = {*self.asks, *self.listeners}
        self.streams: list[StreamSender] | None = None
        # A guess, until there is a plan.
        self.unsent = {
            relay: self.size / 2 for node in self.asks for relay in links.relays_of(node)
        }
        self.payload_bytes = self.uploaded_bytes = 0  # Sent by the server, and asked of helpers.
        self.served_bytes = 0  # What users get from the server's payload.
        self.fault: SourceChangedError | None = None
        self._held_up_s = 0.0
        self._blame_s: dict[int, float] = {}
        self._tended_at = self._late_at = now
        self._replanned = self._was_held_up = False

    @property
    def is_being_planned(self) -> bool:
        return self.streams is None and not self.planning.done()

    @property
    def held_up(self) -> bool:
        return any(stream.held_up for stream in self.streams or ())

    @property
    def needs_helpers(self) -> bool:
        """Whether they have yet to be asked for something. Until there is a plan, they may be."""
        return self.streams is None or any(stream.helper is not None for stream in self.streams)

    @property
    def server_links(self) -> Collection[int]:
        """The relays to which the server itself, and not a helper, has something left to send."""
        if self.streams is None:
            return self.unsent.keys()
        return {
            relay for stream in self.streams if stream.helper is None for relay in stream.relays
        }

    @property
    def messages_left(self) -> int:
        return sum(stream.framer.messages_left for stream in self.streams or ())

    def start(self, plan: StepPlan, now: float) -> None:
        merged = {self.encoder.stripes[place][0].id for place in plan.merged}
        for user, offered in list(self.listeners.items()):
            self.listeners[user] = [one for one in offered if one.stripe in merged]
            if not self.listeners[user]:
                self.drop_listener(user)
        self._late_at = now + _LATE_FACTOR * plan.seconds + _LATE_S
        self._send_by(plan.streams)

    def remove(self, node: int) -> None:
        """Its ask is served, or ended. It may still be a listener."""
        del self.asks[node]
        self.downloads.pop(node, None)
        if node not in self.listeners:
            self.present.discard(node)

    def drop_listener(self, user: int) -> None:
        self.listeners.pop(user, None)
        if user not in self.asks:
            self.present.discard(user)

    def tend(self, now: float) -> bool:
        """Account for the time that has passed. Says whether `streams` or `held_up` has changed."""
        waited_s, self._tended_at = now - self._tended_at, now
        streams, blamed = self.streams or [], set[int]()
        was_held_up, self._was_held_up = self._was_held_up, self.held_up
        self._held_up_s += waited_s * self._was_held_up
        for stream in streams:
            blamed |= stream.blamed
            if stream.helper is not None and self._has_failed(stream, stream.helper, now):
                stream.helper = None
        for user in blamed:
            self._blame_s[user] = self._blame_s.get(user, 0.0) + waited_s
        if not self._replanned and all(stream.is_open for stream in streams):
            return was_held_up != self._was_held_up
        self._replanned = False
        self.streams = [stream for stream in streams if stream.is_open]
        relays = {relay for stream in self.streams for relay in stream.relays}
        self.unsent = {relay: left for relay, left in self.unsent.items() if relay in relays}
        return True

    def steer(self, network: Network) -> None:
        """Share out what the server has yet to send, for the links' rates in this network."""
        if not self.streams:
            return
        reached = {user for users in network.users_of for user in users}
        rest: list[Message | Spread] = []
        kept: list[Message | Spread] = []
        for stream in self.streams:
            movable = stream.helper is None and stream.users <= reached and stream.is_connected
            for one in stream.framer.rest():
                own = one._replace(source=stream.helper) if isinstance(one, Message) else one
                (rest if movable else kept).append(own)
        self._send_by(streams_of([*steer(network, rest), *kept], in_turns=bool(self.downloads)))

    def served(self) -> set[int]:
        """The nodes for whom nothing is left, even if a slower link is still busy."""
        if self.streams is None or (self.in_lockstep and self.streams):
            return set()
        return self.present.difference(*(stream.users for stream in self.streams))

    def slow_users(self, limit_s: float) -> list[int]:
        """Those who kept others waiting for longer than this, all told."""
        return [u for u, blame_s in self._blame_s.items() if blame_s > limit_s and u in self.asks]

    def _send_by(self, streams: Iterable[Stream]) -> None:
        self.streams, self.unsent = [StreamSender(self, stream) for stream in streams], {}
        self._replanned = True
        for stream in self.streams:
            for relay, length in stream.lengths.items():
                self.unsent[relay] = self.unsent.get(relay, 1.0) + length * (stream.helper is None)

    def _has_failed(self, stream: "StreamSender", helper: int, now: float) -> bool:
        if self.purpose is Purpose.DOWNLOAD and now > self._late_at + self._held_up_s:
            return True
        return not all(self.links.can_upload(helper, relay, now) for relay in stream.relays)


class StreamSender:
    """One stream of a step, as its link's queue sees it. `blamed` users keep others waiting."""

    def __init__(self, step: Step, stream: Stream) -> None:
        self.framer = Framer(stream, _FILES_PER_FILL_FRAME if step.fill else math.inf)
        self.helper, self.users = stream.helper, stream.users
        self.lengths, self.relays = stream.lengths, list(stream.lengths)
        self.priority = Urgency.FILL if step.fill else Urgency.DOWNLOAD
        self.size_class = step.size.bit_length() // 3  # Sizes within a factor of 8.
        self.held_up = False
        self.blamed: set[int] = set()
        self._step, self._links = step, step.links

    @property
    def queues(self) -> Sequence[LinkQueue]:
        """A dead relay is passed over: no node that is still in the step depends on it."""
        if self.helper is not None:
            return [self._links.helpers[self.helper].queue]
        return [self._links.queues[relay] for relay in self.relays if relay in self._links.queues]

    @property
    def nodes(self) -> Collection[int]:
        return self.users & self._step.present

    @property
    def is_connected(self) -> bool:
        return all(relay in self._links.windows for relay in self.relays)

    @property
    def is_open(self) -> bool:
        return bool(self.framer and self.queues and not self.users.isdisjoint(self._step.present))

    def send(self, now: float) -> Sent | None:
        step, links, nodes = self._step, self._links, self.nodes
        relays = [relay for relay in self.relays if relay in links.windows]
        if not (self.framer and relays and nodes) or step.fault:
            return None
        if step.fill and any(map(self._is_left_to_downloads, relays)):
            return None
        if not (limit := self._frame_limit(relays, nodes, now)).total:
            return None
        if not self._users_have_room(batch := self.framer.peek(limit), relays):
            return None
        self.framer.pop()
        try:
            size = (
                self._send(batch, now)
                if self.helper is None
                else self._ask(batch, self.helper, now)
            )
        except SourceChangedError as error:
            step.fault = error
            return Sent(0, 0)
        return Sent(size, size + _EFFORT_PER_EXCERPT * len(batch.excerpts))

    def _is_left_to_downloads(self, relay: int) -> bool:
        """A download may leave a little room on a link that it keeps busy. Filling that took this
        would make the download's path look slower, and so be left ever more."""
        is_busy = self._links.windows[relay].carries_mostly(self._step.downloading)
        return is_busy and not self._links.queues[relay].owes_filling

    def _frame_limit(self, relays: list[int], nodes: Collection[int], now: float) -> FrameLimit:
        links, filling = self._links, self.priority is Urgency.FILL
        if self.helper is None:
            limits = [links.windows[r].frame_limit(nodes, now, filling=filling) for r in relays]
            total, for_a_user = map(min, zip(*limits, strict=True))
        else:
            total = for_a_user = links.helpers[self.helper].frame_bytes
        if filling:
            fill_limit = (
                links.fill_frame_bytes if self.helper is None else links.fill_schedule.frame_bytes
            )
            total = int(min(total, *(fill_limit(relay, nodes, now) for relay in relays)))
        return FrameLimit(total, for_a_user)

    def _users_have_room(self, batch: Batch, relays: list[int]) -> bool:
        step, full = self._step, set[int]()
        alone = len(step.present) == 1 and not step.in_lockstep
        for relay in relays:
            window = self._links.windows[relay]
            short = not step.in_lockstep and _SHORT_STEP * step.size <= window.allowance
            for user in batch.recipients.get(relay, ()):
                if user in step.present and window.is_full(user, alone=alone):
                    if user in step.listeners:
                        step.drop_listener(user)  # Nobody waits for a listener.
                    if user in step.asks and (alone or not short):
                        full.add(user)
        windows = [self._links.windows[relay] for relay in relays]
        others_wait = full and any(not w.backlog(user) for w in windows for user in self.nodes)
        self.held_up, self.blamed = bool(full), full if others_wait and not alone else set()
        return not full

    def _recipients(self, batch: Batch, relay: int) -> Mapping[int, int]:
        present = self._step.present
        return {u: size for u, size in batch.recipients[relay].items() if u in present}

    def _send(self, batch: Batch, now: float) -> int:
        step, links, most = self._step, self._links, 0
        for relay, header, payload in step.encoder.frames(batch, step.present):
            if relay in links.windows:
                users = self._recipients(batch, relay)
                size = links.send(relay, header, payload, users, now)
                if header.fill:
                    links.fill_schedule.on_sent(relay, users, size, now)
                step.unsent[relay] = max(step.unsent.get(relay, 0) - len(payload), 1.0)
                step.served_bytes += sum(users.values()) if len(payload) else 0
                step.payload_bytes += len(payload)
                most = max(most, size)
        return most

    def _ask(self, batch: Batch, helper: int, now: float) -> int:
        step, links, size = self._step, self._links, 0
        for relay, header in step.encoder.headers(batch, step.present):
            users = self._recipients(batch, relay)
            asks = [step.asks[user] for user in users if user in step.asks]

            def settle(forwarded: bool, asks: list[HeldAsk] = asks) -> None:
                for ask in asks:
                    ask.uploads -= 1
                    step.on_upload(ask, forwarded)

            for ask in asks:
                ask.uploads += 1
            size = links.ask_upload(helper, relay, header, users, settle, now)
            step.uploaded_bytes += size
            if header.fill:
                links.fill_schedule.on_sent(relay, users, size, now)
        return size
