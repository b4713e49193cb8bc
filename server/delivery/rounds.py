"""The record of what was delivered. A round is the steps that serve one set of downloads: it
goes on as some of them finish, and a new one begins when another joins."""

import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from srds.common.model.text import human_bytes, printable
from srds.common.wire.status import RoundStatus
from srds.server.delivery.asks import DownloadAsk
from srds.server.delivery.book import AskBook
from srds.server.delivery.planning import StepPlan
from srds.server.delivery.step import Step

_REMEMBERED_ROUNDS = 20
_RECENT_S = 5.0

Flow = tuple[int, int]
"""A user, and the number of one of its downloads."""


def _flow(ask: DownloadAsk) -> Flow:
    return ask.node, ask.flow


@dataclass
class Totals:
    """Payload on the server's links: `served_bytes` is what users got from `payload_bytes`."""

    rounds: int = 0
    payload_bytes: int = 0
    routing_bytes: int = 0
    served_bytes: int = 0


@dataclass(eq=False)
class Round:
    status: RoundStatus
    flows: set[Flow]
    began_at: float
    sending_at: float | None = None
    steps: int = 0  # Under way.
    open: bool = True
    planned_bytes: int = 0


@dataclass
class _Account:
    """How much of a step the record has so far."""

    round: Round
    planned: int = 0
    with_uploads: int = 0
    progress: int = 0  # Sent of that.
    routing: int = 0
    counted: Totals = field(default_factory=Totals)


class Rounds:
    """Steps of filling belong to no round, and are passed over."""

    def __init__(self, names: Sequence[str], asks: AskBook, log: logging.Logger) -> None:
        self.recent: deque[Round] = deque(maxlen=_REMEMBERED_ROUNDS)
        self.totals = Totals()
        self._names, self._asks, self._log = names, asks, log
        self._open: list[Round] = []
        self._accounts: dict[Step, _Account] = {}
        self._samples: deque[tuple[float, int, int]] = deque([(0.0, 0, 0)], maxlen=2)

    def round_for(self, asks: Sequence[DownloadAsk], now: float) -> Round:
        flows = set(map(_flow, asks))
        for known in self.recent:
            if flows <= known.flows and known.status.state != "interrupted":
                if not known.open:
                    known.open, known.status.state = True, "sending"
                    self._open.append(known)
                return known
        for earlier in self._open:
            earlier.flows -= flows
        self.totals.rounds += 1
        wants = {self._names[ask.node]: printable(ask.entry.name) for ask in asks}
        new = Round(RoundStatus(self.totals.rounds, wants), flows, now)
        self.recent.appendleft(new)
        self._open.append(new)
        self._log.info(
            "round %d: planning for %d of %d users", new.status.id, len(asks), len(self._names)
        )
        return new

    def on_begun(self, step: Step, within: Round) -> None:
        within.steps += 1
        self._accounts[step] = _Account(within)

    def on_planned(self, step: Step, plan: StepPlan, now: float) -> Round | None:
        if not (account := self._accounts.get(step)):
            return None
        within, status = account.round, account.round.status
        account.planned = round(sum(plan.loads.server))
        account.with_uploads = account.planned + round(sum(plan.loads.uploads.values()))
        account.routing = round(sum(plan.routing.server))
        if within.sending_at is None:
            within.sending_at, status.planning_s = now, now - within.began_at
        if status.state == "planning":
            status.state = "sending"
        if plan.note and plan.note != status.note and status.state == "sending":
            status.note = plan.note
            self._log.warning("round %d: %s", status.id, status.note)
        # What has been asked for and not yet planned should cost what this step does.
        within.planned_bytes += account.planned
        later = sum(ask.bytes_after for ask in step.downloads.values())
        present = sum(ask.portion.size for ask in step.downloads.values())
        status.planned_bytes = within.planned_bytes + account.planned * later // (present or 1)
        return within

    def on_progress(self, step: Step, now: float) -> None:
        if not (account := self._accounts.get(step)):
            return
        done, counted, within = step.payload_bytes, account.counted, account.round
        if (progress := done + step.uploaded_bytes) == account.progress:
            return
        account.progress, planned = progress, account.with_uploads
        routing = account.routing * min(progress, planned) // (planned or 1)
        for record in (within.status, self.totals):
            record.payload_bytes += done - counted.payload_bytes
            record.routing_bytes += routing - counted.routing_bytes
        self.totals.served_bytes += step.served_bytes - counted.served_bytes
        account.counted = Totals(0, done, routing, step.served_bytes)
        within.status.sending_s = now - (within.sending_at or now)

    def on_ended(self, step: Step) -> None:
        if account := self._accounts.pop(step, None):
            account.round.steps -= 1

    def interrupt(self, ask: DownloadAsk, why: str) -> None:
        for within in self._open if ask.running or ask.begun else ():
            if _flow(ask) in within.flows and within.status.state != "interrupted":
                within.status.state, within.status.note = "interrupted", why

    def close_finished(self) -> None:
        """End the rounds that have no step under way, and no ask for another."""
        for within in [one for one in self._open if not one.steps]:
            status = within.status
            if status.state != "interrupted" and any(
                ask.flow == flow
                for user, flow in within.flows
                for ask in self._asks.downloads.get(user, ())
            ):
                continue
            self._open.remove(within)
            within.open, status.planned_bytes = False, within.planned_bytes
            status.state = "interrupted" if status.state == "interrupted" else "sent"
            self._log.info(
                "round %d: sent %s, where routing would send %s%s",
                status.id,
                human_bytes(status.payload_bytes),
                human_bytes(status.routing_bytes),
                f"; interrupted because {status.note}" if status.state == "interrupted" else "",
            )

    def users_per_message(self, now: float) -> float:
        """The mean over the last few seconds, by bytes, or 0 if nothing was sent in them."""
        totals = self.totals
        if now - self._samples[-1][0] >= _RECENT_S:
            self._samples.append((now, totals.payload_bytes, totals.served_bytes))
        _, payload, served = self._samples[0]
        return (totals.served_bytes - served) / max(totals.payload_bytes - payload, 1)
