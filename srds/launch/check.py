"""`srds check`: all users of a running network fetch at once, and the links' bytes are counted."""

import math
import os
import time
from collections.abc import Sequence
from pathlib import Path
from threading import Thread
from typing import Any, TypeVar

import msgspec

from srds.common.model.errors import InputError, SrdsError, Warn
from srds.common.model.text import natural_order, printable, quoted
from srds.common.wire.status import OwnStatus, Status
from srds.launch.client import download, get_json

T = TypeVar("T")
Counters = dict[tuple[str, str], int]

_POLL_S = 0.2
_RELAY_GRACE_S = 10.0  # Users can be ready before the last relay has connected.
_REPORT_DELAY_S = 3.0  # Relays send their counters to the server with their heartbeats.


class _UserOutcome(msgspec.Struct):
    name: str
    verified: list[str] = []
    error: str | None = None


def check_network(
    server: str, users: Sequence[str], rounds: int | None, wait_s: float, warn: Warn
) -> tuple[dict[str, Any], int]:
    """The result as JSON, and how many files the library has. Nodes are given by their URLs."""
    before = _wait_until_ready(server, users, wait_s, warn)
    sizes = {file["name"]: file["size"] for file in get_json(f"{users[0]}/files")["files"]}
    if not (names := natural_order(sizes)):
        raise SrdsError("the library has no file that the server can read")
    ends = [_ask(url, OwnStatus) for url in users]
    verdicts = [_UserOutcome(end.node.name) for end in ends]
    for turn in range(rounds or math.ceil(len(names) / len(users))):
        # Users keep what they have fetched, so each check starts at another file.
        first = before.rounds_total + turn * len(users)
        wanted = [names[(first + place) % len(names)] for place in range(len(users))]
        _fetch_together(users, wanted, verdicts)
    received = _since(_received(ends), _received([_ask(url, OwnStatus) for url in users]))
    after = _wait_for_counters(server, before, received)
    largest = max((sizes[name] for verdict in verdicts for name in verdict.verified), default=0)
    return _report(before, after, verdicts, largest), len(names)


def _ask(url: str, kind: type[T]) -> T:
    try:
        return msgspec.convert(get_json(f"{url}/status"), kind)
    except msgspec.ValidationError:
        raise InputError(f"{url} is not an srds {'server' if kind is Status else 'user'}") from None


def _wait_until_ready(server: str, users: Sequence[str], wait_s: float, warn: Warn) -> Status:
    moved_at, last = time.monotonic(), None
    while True:
        try:
            status = _ask(server, Status)
            waiting = [own.node for url in users if not (own := _ask(url, OwnStatus)).node.ready]
        except InputError:
            raise
        except SrdsError as error:
            why = str(error)
        else:
            progress = status.activity, sum(link.placement_bytes for link in status.links)
            if last != (last := (progress, len(waiting))):
                moved_at = time.monotonic()
            if not waiting and status.ready:
                return status
            if not waiting and time.monotonic() - moved_at >= min(wait_s, _RELAY_GRACE_S):
                absent = ", ".join(quoted(node.name) for node in status.nodes if not node.ready)
                warn(f"going on without {absent}")
                return status
            problems = [node.problem for node in (*status.nodes, *waiting) if node.problem]
            late = f"waiting for {', '.join(quoted(node.name) for node in waiting)}"
            why = printable(problems[0]) if problems else late
        if time.monotonic() - moved_at > wait_s:
            raise SrdsError(f"the network is not ready after {wait_s} s: {why}")
        time.sleep(_POLL_S)


def _fetch_together(users: Sequence[str], wanted: list[str], verdicts: list[_UserOutcome]) -> None:
    def fetch(url: str, name: str, verdict: _UserOutcome) -> None:
        try:
            download(url, os.fsencode(name), Path(os.devnull), party=len(jobs))
            verdict.verified.append(name)
        except SrdsError as error:
            verdict.error = str(error)

    # Daemon threads, so that Ctrl-C does not wait for the downloads.
    jobs = [job for job in zip(users, wanted, verdicts, strict=True) if not job[2].error]
    threads = [Thread(target=fetch, args=job, daemon=True) for job in jobs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def _received(users: list[OwnStatus]) -> Counters:
    return {(end.peer, own.node.name): end.received.payload for own in users for end in own.links}


def _sent(status: Status, counter: str = "payload_bytes") -> Counters:
    return {(link.source, link.to): getattr(link, counter) for link in status.links}


def _since(before: Counters, after: Counters) -> Counters:
    """A counter that fell belongs to a node that restarted, and counts from zero."""
    return {link: now - before[link] if now >= before[link] else now for link, now in after.items()}


def _wait_for_counters(server: str, before: Status, received: Counters) -> Status:
    deadline = time.monotonic() + _REPORT_DELAY_S
    while True:
        status = _ask(server, Status)
        sent = _since(_sent(before), _sent(status))
        if time.monotonic() > deadline or all(sent.get(k, 0) >= n for k, n in received.items()):
            return status
        time.sleep(_POLL_S)


def _report(
    before: Status, after: Status, users: list[_UserOutcome], largest: int
) -> dict[str, Any]:
    payload = _since(_sent(before), _sent(after))
    wire = _since(_sent(before, "wire_bytes"), _sent(after, "wire_bytes"))
    links = [
        {
            "from": link.source,
            "to": link.to,
            "load": round(payload[link.source, link.to] / (largest or 1), 6),
            "payload_bytes": payload[link.source, link.to],
            "wire_bytes": wire[link.source, link.to],
            "placement_bytes": link.placement_bytes,
        }
        for link in after.links
    ]
    return {
        "format": 1,
        "rounds": max(0, after.rounds_total - before.rounds_total),
        "payload_bytes": max(0, after.payload_bytes - before.payload_bytes),
        "routing_bytes": max(0, after.routing_bytes - before.routing_bytes),
        "links": links,
        "users": [msgspec.structs.asdict(verdict) for verdict in users],
    }
