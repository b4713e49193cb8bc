"""The library as the server's loop sees it: the current edition, and what is wrong with it."""

import math
from concurrent.futures import Future

from srds.common.model.errors import SrdsError
from srds.common.model.text import human_duration
from srds.common.net.node import Node
from srds.common.wire.messages import Report
from srds.server.library.edition import Edition
from srds.server.library.sources import Refusal, Source, SourceChangedError
from srds.server.links.links import Links
from srds.server.links.roster import Roster
from srds.server.origin.access import OriginAccess
from srds.server.origin.answers import Origins
from srds.server.publishing.publisher import Feedback, Publisher
from srds.server.threads import Spawn

_SUBJECT = "/library"
_SET_BACK_S = _SET_BACK_SHOWN_S = 86_400


class Library:
    """Runs the publisher beside the loop. `edition` is None until the first one is ready.

    `problem` says why the library folder cannot be read, while that is so. `origins` is there
    from the first edition on, if any are configured.
    """

    def __init__(
        self,
        node: Node,
        publisher: Publisher,
        spawn: Spawn,
        access: OriginAccess | None,
        links: Links,
        roster: Roster,
    ) -> None:
        self.edition: Edition | None = None
        self.node, self.publisher = node, publisher
        self.problem = ""
        self.announced = 0  # The serial of the last edition that every node was told of at once.
        self._links, self._roster = links, roster
        self._placed_in = 0  # The serial of the last edition that placed anything.
        self.origins: Origins | None = None
        self._spawn, self._access = spawn, access
        self._running: Future[Edition | None] | None = None
        self._run_at, self._set_back_at = 0.0, math.inf
        self._feedback, self._next_feedback = Feedback(), Feedback()

    @property
    def activity(self) -> str:
        schedule, numbers = self._links.fill_schedule, self._links.numbers
        lacking = [numbers[one.node] for one in self._roster.living_reports() if one.missing_files]
        waiting = [node for node in lacking if not schedule.is_open(node)]
        hours = sorted({text for node in waiting for text in schedule.hours[node]})
        return self.publisher.activity or (f"caches fill at {' and '.join(hours)}" if hours else "")

    @property
    def ready(self) -> bool:
        """Whether all of the library can be read."""
        return bool(self.edition and not self.problem and not self.edition.catalogue.scope.gap)

    def may_fill(self, node: int) -> bool:
        return not self.problem and self._links.fill_schedule.is_open(node)

    def refusal(self, key: bytes, *, for_client: bool = True) -> Refusal | None:
        """Why this content cannot be served now, if that is so."""
        if not self.edition or not (source := self.edition.sources.get(key)):
            return Refusal("the source file changed or was removed")
        if self.origins and self.edition.catalogue.origin_of(source.name):
            if refusal := self.origins.lost.need(source, for_client=for_client):
                return refusal
        elif self.problem:
            return Refusal(self.problem, final=True)
        if source.name in self.edition.catalogue.unsettled:
            return Refusal("the source file is still being written, or keeps changing")
        reason = self._next_feedback.suspects.get(source) or self._feedback.suspects.get(source)
        return Refusal(reason) if reason else None

    def source_changed(self, error: SourceChangedError) -> None:
        """It is logged once the publisher has seen that the fault is not the whole folder's."""
        source, catalogue = error.source, self.edition and self.edition.catalogue
        origins = self.origins if catalogue and catalogue.origin_of(source.name) else None
        if origins and origins.lost.need(source, for_client=False):
            return  # The store knows already that this body is gone.
        self._next_feedback.suspects[source] = str(error)
        self._run_at = min(self._run_at, self.node.now)

    def doubt(self, source: Source) -> None:
        """Have this file read again, since a user's copy did not match its digest."""
        self._next_feedback.doubted.add(source)

    def on_report(self, report: Report) -> None:
        self._next_feedback.serial = max(self._next_feedback.serial, report.catalogue)

    def check_clock(self, clock_s: float) -> None:
        """Serials follow the clock, so they show how far it has been set back. If it was ahead
        before and is right now, that is no problem, so this is said only for a while."""
        behind_s = self.edition.catalogue.serial / 1e6 - clock_s if self.edition else 0
        if behind_s > _SET_BACK_S:
            self._set_back_at = min(self._set_back_at, self.node.now)
            if self.node.now < self._set_back_at + _SET_BACK_SHOWN_S:
                gap = human_duration(behind_s)
                self.node.complain(
                    f"the server's clock is {gap} behind what it once showed", "/clock"
                )

    def work(self, now: float) -> float:
        """Returns the seconds until more is due. Raises SrdsError if nothing can be published."""
        if self.origins and self.origins.work():
            self._run_at = min(self._run_at, now)
        if not self._running and now >= self._run_at:
            feedback, node, self._run_at = self._next_feedback, self.node, math.inf
            self._feedback, self._next_feedback = feedback, Feedback()
            users, schedule = self._roster.user_number.values(), self._links.fill_schedule
            feedback.in_hours = any(map(schedule.is_open, users))
            feedback.filled = self._caught_up()
            limits = enumerate(hop.limit_bytes_per_s for hop in self._links.last_hops)
            feedback.limited = {user: rate > 0 for user, rate in limits if rate is not None}
            self._running = self._spawn(
                lambda: self.publisher.refresh(feedback, node.tuning, lambda: node.now)
            )
        if self._running and self._running.done():
            running, self._running = self._running, None
            try:
                self._on_edition(running.result())
                self._run_at = min(self._run_at, now + self.publisher.pause_s)
            except SrdsError as error:
                if not self.edition:
                    raise
                self.node.complain(str(error), _SUBJECT)
                self._run_at = now + self.node.tuning.scan_s
            self._feedback = Feedback()
        return math.inf if self._running else max(0.0, self._run_at - now)

    def _caught_up(self) -> bool:
        """Whether every living node that can write its cache has filled it, and some user has."""
        if not self.edition:
            return False
        serial = self.edition.catalogue.serial
        filled = {
            report.node: self._placed_in <= report.catalogue <= serial and not report.missing_files
            for report in self._roster.living_reports()
            if not report.stuck
        }
        return all(filled.values()) and not filled.keys().isdisjoint(self._roster.user_number)

    def _on_edition(self, edition: Edition | None) -> None:
        problem, feed = self.publisher.problem, self.publisher.origins
        if complaint := problem or (edition and edition.catalogue.scope.gap):
            self.node.complain(complaint, _SUBJECT)
        else:
            self.node.withdraw_complaint(_SUBJECT)
        if self.problem and not problem:
            self.node.log.info("the library is back")
        for source, reason in self._feedback.suspects.items():
            # The store removes files in its ordinary course, and itself logs any that is damaged.
            if not problem and not (edition and edition.catalogue.origin_of(source.name)):
                self.node.complain(reason)
        if edition and feed and self._access:
            self.origins = self.origins or Origins(
                self.node, feed, self._access, edition.signing_key
            )
            self.origins.on_published(feed.version, edition)
        if edition and not (self.edition and self.edition.catalogue is edition.catalogue):
            if not self.edition or self.edition.catalogue.numbers != edition.catalogue.numbers:
                self._placed_in = edition.catalogue.serial
            if not (self.edition and edition.only_adds_responses_to(self.edition.catalogue)):
                self.announced = edition.catalogue.serial
                self.node.beat_soon()
        self.edition, self.problem = edition, problem
