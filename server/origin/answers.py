"""Users' asks for origins' responses, as the server's loop keeps them."""

import functools
from concurrent.futures import Future
from dataclasses import dataclass

from msgspec.structs import replace

from srds.common.model.errors import with_cure
from srds.common.model.packing import pack
from srds.common.model.text import quoted
from srds.common.net.node import Node
from srds.common.wire.origin_messages import (
    Answer,
    AskOrigin,
    AskPassing,
    EndAsk,
    NoAnswer,
    OriginAsk,
    Reading,
    Resolution,
)
from srds.common.wire.signing import sign
from srds.common.wire.squeezing import squeeze
from srds.server.library.edition import Edition
from srds.server.links.links import Links
from srds.server.origin.access import OriginAccess
from srds.server.origin.feed import OriginFeed
from srds.server.origin.fetcher import OriginFetcher
from srds.server.origin.lost_bodies import LostBodies
from srds.server.origin.passing import PassingBody, PassingSender
from srds.server.origin.replies import OriginError, RefusalError
from srds.server.origin.resolver import OriginResolver

_MAX_ASKS, _MAX_PASSING = 10_000, 1000
# A user repeats each open ask every second. A passing body is worth outlasting a broken link.
_SILENCE_S, _PASSING_SILENCE_S = 5.0, 60.0

_AskId = tuple[str, int]


@dataclass
class _Ask:
    """`reply` is what the user gets each time that it asks. `relay` is where it last did."""

    message: AskOrigin
    relay: str
    heard_at: float
    reply: Answer | NoAnswer
    work: Future[None] | None = None

    @property
    def id(self) -> _AskId:
        return self.message.node, self.message.id


class Origins:
    """An answer waits until the catalogue has all that the store had when it was found."""

    def __init__(
        self, node: Node, feed: OriginFeed, access: OriginAccess, signing_key: bytes | None
    ) -> None:
        self._node, self._store, self._access = node, feed.store, access
        self._signing_key = signing_key
        fetcher = OriginFetcher(feed, access.client, access.credentials)
        self._resolver = OriginResolver(feed, fetcher, self._on_health)
        self.lost = LostBodies(node, feed, access, self._resolver)
        self._asks: dict[_AskId, _Ask] = {}
        self._passing: dict[_AskId, PassingBody] = {}
        self._unpublished: dict[_AskId, tuple[int, Resolution]] = {}  # With the store's version.
        self._version, self._serial = -1, 0
        self._edition: Edition | None = None
        self._told: dict[str, int] = {}  # By user: the latest serial that an answer has brought it.
        self._has_news, self._tidy_at = False, 0.0

    def on_message(self, relay: str, message: OriginAsk) -> None:
        if isinstance(message, Reading):
            self._store.bodies.on_used(message.keys)
            return
        if ask := self._asks.get(ask_id := (message.node, message.id)):
            ask.relay, ask.heard_at = relay, self._node.now
        if isinstance(message, EndAsk):
            self._end(ask_id)
        elif isinstance(message, AskPassing) and ask_id in self._passing:
            self._passing[ask_id].on_ask(message)
        elif ask:
            self._node.send(relay, ask.reply)
        elif isinstance(message, AskPassing):
            self._node.send(relay, NoAnswer(*ask_id, 502, "the server has lost that response"))
        elif len(self._asks) >= _MAX_ASKS:
            self._node.send(relay, NoAnswer(*ask_id, 503, "too many requests wait for origins"))
        else:
            ask = self._asks[ask_id] = _Ask(message, relay, self._node.now, NoAnswer(*ask_id))
            ask.work = self._access.run(self._serve(ask))

    def on_published(self, version: int, edition: Edition) -> None:
        """This edition has all of that version of the store."""
        self._edition = edition
        if version != self._version:
            self._version, self._serial = version, edition.catalogue.serial
        for ask_id, (needed, resolution) in list(self._unpublished.items()):
            if needed <= version:
                del self._unpublished[ask_id]
                self._answer(self._asks[ask_id], resolution)

    def work(self) -> bool:
        """Returns whether a fetch has ended, so that the store may have news."""
        self._access.call_posted()
        if (now := self._node.now) >= self._tidy_at:
            self._tidy_at = now + 1
            for ask_id, ask in list(self._asks.items()):
                limit_s = _PASSING_SILENCE_S if ask_id in self._passing else _SILENCE_S
                if now - ask.heard_at > limit_s:
                    self._end(ask_id)
        has_news, self._has_news = self._has_news, False
        return has_news

    def senders(self, links: Links) -> list[PassingSender]:
        senders = []
        for ask_id, body in self._passing.items():
            ask = self._asks[ask_id]
            for relay in links.relays_of(links.numbers[body.user]) if body.has_frame else ():
                if links.relay_name(relay) == ask.relay and isinstance(ask.reply, Answer):
                    senders.append(PassingSender(body, links, relay))
        return senders

    async def _serve(self, ask: _Ask) -> None:
        """On the loop beside the server's. It is cancelled when the ask ends."""
        post, request = self._access.post, ask.message.request
        try:
            resolution, passing = await self._resolver.resolve(request, ask.message.waited_s)
            self._store.bodies.on_used([resolution.head.key])
            body = PassingBody(self._access, *ask.id, self._signing_key) if passing else None
            post(functools.partial(self._on_resolved, ask, resolution, self._store.version, body))
            if passing and body:
                try:
                    await body.take(passing.chunks)
                finally:
                    passing.close()
            return
        except RefusalError as error:
            failure = NoAnswer(*ask.id, error.status, str(error), error.retry_after_s)
        except OriginError as error:
            failure = NoAnswer(*ask.id, 502, f"the origin {quoted(request.origin)} {error}")
        except OSError as error:
            failure = NoAnswer(
                *ask.id, 502, f"the server failed: {with_cure(error, '--origin-disk')}"
            )
        except Exception:  # Nothing that an origin sends may stop the server.
            self._node.log.exception("a fetch from %s failed", quoted(request.origin))
            failure = NoAnswer(*ask.id, 502, "the server could not fetch it: see its log")
        post(functools.partial(self._fail, ask, failure))

    def _on_resolved(
        self, ask: _Ask, resolution: Resolution, version: int, body: PassingBody | None
    ) -> None:
        if self._asks.get(ask.id) is not ask:
            return
        if body and len(self._passing) >= _MAX_PASSING:
            self._fail(ask, NoAnswer(*ask.id, 503, "too many responses are passing"))
            return
        if body:
            self._passing[ask.id] = body
        if version <= self._version:
            self._answer(ask, resolution)
        else:
            self._unpublished[ask.id], self._has_news = (version, resolution), True

    def _answer(self, ask: _Ask, resolution: Resolution) -> None:
        user, serial, changes = ask.message.node, ask.message.catalogue, []
        # Of many asks that were sent together, only the first is given the changes.
        is_behind = self._told.get(user, 0) <= serial < self._serial
        if is_behind and self._edition and (changes := self._edition.few_changes_since(serial)):
            self._told[user] = changes[-1].serial
        answer = Answer(*ask.id, squeeze(pack((resolution, changes))), self._serial)
        signature = sign(answer.signed_part(ask.message.request), self._signing_key)
        ask.reply = replace(answer, signature=signature)
        self._node.send(ask.relay, ask.reply)

    def _fail(self, ask: _Ask, failure: NoAnswer) -> None:
        if self._asks.get(ask.id) is ask:
            self._end(ask.id)
            self._asks[ask.id], ask.reply = ask, failure  # In case that the user does not hear it.
            self._node.send(ask.relay, failure)

    def _end(self, ask_id: _AskId) -> None:
        """Buffers are let go of now, since a cancelled task keeps its variables for long."""
        if body := self._passing.pop(ask_id, None):
            body.close()
        self._unpublished.pop(ask_id, None)
        if (ask := self._asks.pop(ask_id, None)) and ask.work:
            ask.work.cancel()
            ask.work = None

    def _on_health(self, origin: bytes, problem: str) -> None:
        """From the loop beside the server's, after each fetch."""

        def note() -> None:
            self._has_news, subject = True, f"/origin/{origin.decode()}"
            if problem:
                self._node.complain(problem, subject)
            else:
                self._node.withdraw_complaint(subject)

        self._access.post(note)
