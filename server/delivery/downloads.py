"""Takes the users' asks for downloads, and makes up the steps that the scheduler picks."""

from collections.abc import Sequence

from srds.common.model.packing import FormatError
from srds.common.store.catalogue import Entry
from srds.common.store.digest import block_count
from srds.common.wire.messages import Ask
from srds.server.delivery.asks import DownloadAsk
from srds.server.delivery.book import AskResult
from srds.server.delivery.chooser import Chooser, Context
from srds.server.delivery.overhearing import Overheard, Overhearing
from srds.server.delivery.party import Party
from srds.server.delivery.rounds import Rounds
from srds.server.delivery.scheduler import Scheduler
from srds.server.delivery.step import Choice
from srds.server.library.edition import Edition

_LONG_TURN_S = 2.0  # Where a stripe takes longer, a user's downloads take turns block by block.


class DownloadChooser(Chooser):
    def __init__(self, context: Context, rounds: Rounds, party: Party, users: int) -> None:
        super().__init__(context)
        self.scheduler = Scheduler(self._asks, self._links, self._node.tuning, users)
        self.overhearing = Overhearing(self._asks, self._links)
        self._rounds, self._party = rounds, party

    def accept(
        self, user: int, message: Ask, via: str, edition: Edition
    ) -> DownloadAsk | AskResult:
        """The ask to hold, or else how it ends at once."""
        now = self._node.now
        self.scheduler.on_ask(user, now, opens=message.id == message.flow)
        if message.party:
            self._party.on_ask(user, now)
        if message.first_block >= message.stop_block:
            return AskResult(served=True)
        if refusal := self._refusal(edition, message):
            return refusal
        entry = edition.catalogue.entry(message.key)
        if message.first_block >= block_count(entry.size):
            raise FormatError("an ask begins past the end of its file")
        if message.distrust:
            self._library.doubt(edition.sources[message.key])
        return DownloadAsk(user, message, entry, via, now, cached=edition.caches(entry))

    def _crowd(self) -> int:
        return len(self._asks.downloads)

    def _choose(self, edition: Edition, now: float) -> tuple[Choice | None, float]:
        running = [step for step in self._steps if not step.fill]
        passing = {one for step in running for own in step.listeners.values() for one in own}
        heads = [ask for ask in self._heads(now) if not passing or Overheard.of(ask) not in passing]
        asks, again = self._party.next_step([ask for ask in heads if ask.party], running, now)
        if not asks:
            ordinary = [ask for ask in heads if not ask.party]
            asks, scheduled_at = self.scheduler.next_step(ordinary, running, now)
            again = min(again, scheduled_at)
        if not (asks := self._servable(edition, asks)):
            self._rounds.close_finished()
            return None, again
        for ask in asks:
            self._asks.end_turn(ask)
        if asks[0].party:
            return self._party.measured(self._shapes.of_downloads(edition, asks, {})), now
        for ask in filter(self._keeps_others_waiting, asks):
            ask.take_one_block()
        counts = self._library.publisher.tiering.counts
        counts.saw_step(len(asks), sum(ask.portion.size for ask in asks))
        offers = self.overhearing.offers(asks, passing, now)
        return self._shapes.of_downloads(edition, asks, offers), now

    def _heads(self, now: float) -> list[DownloadAsk]:
        """Each download's next ask. It skips the stripes that were already sent with another
        user's download."""
        while True:
            heads = list(self._asks.heads())
            if not (ahead := list(filter(self.overhearing.may_skip, heads))):
                return heads
            for ask in ahead:
                if not self._asks.advance(ask):
                    self.scheduler.on_served(ask, now)

    def _refusal(
        self, edition: Edition, message: Ask, known: Entry | None = None
    ) -> AskResult | None:
        """The ask was found to suit the `known` entry before."""
        if refusal := self._library.refusal(message.key):
            return AskResult(refusal.reason, final=refusal.final, coming=refusal.coming)
        entry = edition.catalogue.entry(message.key)
        if entry is not known and entry.layout_id != message.layout:
            return AskResult("the placement keeps changing")
        return None

    def _servable(self, edition: Edition, chosen: Sequence[DownloadAsk]) -> list[DownloadAsk]:
        """The others end here."""
        asks = []
        for ask in chosen:
            if not self._links.relays_of(ask.node):
                self._asks.end(ask, None)
            elif refusal := self._refusal(edition, ask.message, ask.entry):
                self._rounds.interrupt(ask, refusal.reason)
                self._asks.end(ask, refusal)
            else:
                asks.append(ask)
        return asks

    def _keeps_others_waiting(self, ask: DownloadAsk) -> bool:
        """Whether the portion would leave the user's other clients with nothing for long."""
        if all(other.flow == ask.flow for other in self._asks.downloads[ask.node]):
            return False
        rate = sum(self._links.view(relay).bytes_per_s for relay in self._links.relays_of(ask.node))
        return ask.portion.size > _LONG_TURN_S * rate > 0
