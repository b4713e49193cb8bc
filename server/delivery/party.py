"""A measured round, as `run` and `check` make it: its users ask as a party.

The server waits for all of them, keeps them in step, and sends the scheme's own plan for the
network as it was described. Its steps have `Purpose.PARTY`, and are never steered.
"""

import math
from collections import Counter
from collections.abc import Sequence

from srds.common.model.network import Network
from srds.common.model.settings import Tuning
from srds.common.wire.status import PlanSummary
from srds.server.delivery.asks import DownloadAsk
from srds.server.delivery.book import AskBook
from srds.server.delivery.crowds import neighbours
from srds.server.delivery.planning import Purpose, StepPlan
from srds.server.delivery.rounds import Round
from srds.server.delivery.step import Choice, Step
from srds.server.links.links import Links

_GATHERING_S = 3.0  # How long a party waits for its last member.
_PATIENCE_S = 10.0  # A measurement would rather wait for a slow user than go on without.
_MAX_STEP_USERS = 1024  # A plan's cost grows faster than its users.


class Party:
    """`patience_s` is how long a member may keep the others waiting in a step."""

    def __init__(self, network: Network, asks: AskBook, links: Links, tuning: Tuning) -> None:
        self.patience_s = max(tuning.slow_user_s, _PATIENCE_S)
        self._network, self._asks, self._links = network, asks, links
        self._gathering_s = max(tuning.window_s, _GATHERING_S)
        self._came_at: dict[int, float] = {}  # By user, while the party gathers.
        self._round: Round | None = None
        self._plans = Counter[StepPlan]()  # How many of that round's steps had each.

    def on_ask(self, user: int, now: float) -> None:
        self._came_at.setdefault(user, now)

    def next_step(
        self, heads: Sequence[DownloadAsk], running: Sequence[Step], now: float
    ) -> tuple[list[DownloadAsk], float]:
        """The asks of a step to start now, if any, and when to look again."""
        if self._came_at:
            users = len(self._network.users)
            size = min(max((ask.party for ask in heads), default=users), users)
            ends_at = min(self._came_at.values()) + self._gathering_s
            if len(self._came_at) < size and now < ends_at:
                return [], ends_at
            self._came_at.clear()
        if not heads or any(step.purpose is Purpose.PARTY and step.asks for step in running):
            return [], math.inf
        chosen = [*{ask.node: ask for ask in reversed(heads)}.values()]
        return neighbours(heads[0], chosen, self._links.relays_of, _MAX_STEP_USERS), now

    def measured(self, choice: Choice) -> Choice:
        """The step without what the service has learnt: users' downloads, and measured rates.
        Those rates stay where they are what keeps helpers out."""
        shape = choice.shape
        stripes = tuple(file._replace(copies=frozenset()) for file in shape.stripes)
        unaided = any(ask.unaided for ask in choice.asks)
        links = shape.links if unaided else shape.links._replace(rates=None)
        shape = shape._replace(purpose=Purpose.PARTY, stripes=stripes, links=links)
        return choice._replace(shape=shape)

    def set_windows(self, steps: Sequence[Step]) -> None:
        """While only parties download, a long queue on a link delays nobody."""
        deep = any(step.purpose is Purpose.PARTY for step in steps) and all(
            ask.party for own in self._asks.downloads.values() for ask in own
        )
        for window in self._links.windows.values():
            window.deep = deep

    def on_planned(self, within: Round, plan: StepPlan) -> None:
        if within is not self._round:
            self._round, self._plans = within, Counter()
        self._plans[plan] += 1

    def summary(self, latest: Round | None, note: str) -> PlanSummary:
        """What the latest round planned for each link, if it was a party's."""
        network = self._network
        links, uploads = len(network.named_links), dict.fromkeys(network.upload_links, 0.0)
        planned, routing, notes = [0.0] * links, [0.0] * links, [note] if note else []
        for plan, count in self._plans.items() if latest is self._round else ():
            for total, loads in ((planned, plan.loads), (routing, plan.routing)):
                for link, amount in enumerate(loads.in_link_order(network)):
                    total[link] += count * float(amount)
            for pair, amount in plan.loads.uploads.items():
                uploads[pair] += count * float(amount)
            notes += [plan.note] if plan.note not in ("", *notes) else []
        times = (latest.sending_at, latest.status.planning_s) if latest else (None, 0.0)
        return PlanSummary(planned, routing, *times, notes, [*uploads.values()])
