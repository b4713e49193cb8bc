"""The steps that are under way: from their plans to their last frames."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future

from srds.common.model.network import Network
from srds.common.store.catalogue import Stripe
from srds.server.delivery.asks import HeldAsk
from srds.server.delivery.encoding import Encoder
from srds.server.delivery.planning import DownloadShape, FillShape, Plans, StepPlan
from srds.server.delivery.step import LaneSender, OnUpload, Purpose, Step
from srds.server.library.edition import Edition
from srds.server.library.sources import SourceReader
from srds.server.links.links import Links
from srds.server.threads import Spawn

_MAX_STEERED_MESSAGES = 2000  # At each change of rates.
# Filling can wait for its next step to follow the rates, unless a link is this many times slower.
_FAR_SLOWER = 8


class Steps:
    def __init__(
        self, links: Links, plans: Plans, reader: SourceReader, spawn: Spawn, first_share: int
    ) -> None:
        self._links, self._plans, self._reader, self._spawn = links, plans, reader, spawn
        self._share_ids = itertools.count(first_share)
        self._running: list[Step] = []

    def __iter__(self) -> Iterator[Step]:
        return iter(list(self._running))

    def __len__(self) -> int:
        return len(self._running)

    @property
    def nodes_in_planning(self) -> int:
        return sum(len(step.asks) for step in self._running if not step.planning.done())

    def senders(self, *, may_fill: bool) -> list[LaneSender]:
        steps = [step for step in self._running if may_fill or step.purpose is not Purpose.FILL]
        return [lane for step in steps for lane in step.lanes or ()]

    def begin(
        self,
        edition: Edition,
        shape: DownloadShape | FillShape,
        stripes: Sequence[Stripe],
        asks: Iterable[HeldAsk],
        size: int,
        round_id: int | None,
        on_upload: OnUpload,
        now: float,
    ) -> Step:
        """`size` is the most that any node gets from the step. Filling has no `round_id`."""
        planning: Future[StepPlan] = Future()
        if plan := self._plans.recall(shape):
            planning.set_result(plan)
        else:
            planning = self._spawn(lambda: self._plans.solve(shape))
        purpose = Purpose.FILL
        if isinstance(shape, DownloadShape):
            purpose = Purpose.PARTY if shape.party else Purpose.DOWNLOAD
        sources = [(stripe, edition.sources[stripe.id.key]) for stripe in stripes]
        encoder = Encoder(round_id, sources, self._links.names, self._reader, self._share_ids)
        step = Step(purpose, asks, size, planning, encoder, self._links, on_upload, now)
        for ask in step.asks.values():
            ask.running = True
        self._running.append(step)
        return step

    def end(self, step: Step) -> None:
        self._running.remove(step)

    def take_out(self, ask: HeldAsk) -> None:
        for step in self._running:
            if step.asks.get(ask.node) is ask:
                step.remove(ask.node)

    def steer(self, network: Network) -> None:
        """Steps beyond the limit keep their plans: steering them would hold up the server's loop,
        and the credits that it then reads late would pass for yet another change of rates."""
        room, steered = _MAX_STEERED_MESSAGES, {Purpose.DOWNLOAD}  # A party keeps its plan.
        if _FAR_SLOWER * min(network.speeds) < max(network.speeds):
            steered.add(Purpose.FILL)
        for step in (step for step in self._running if step.purpose in steered):
            if (count := sum(lane.stream.messages_left for lane in step.lanes or ())) <= room:
                room -= count
                step.steer(network)
