"""For the report: a small round's messages, as the data that assets/picker.js shows."""

from fractions import Fraction
from typing import Any

import numpy as np

from srds.coding.model.plan import Linear, Mds, Message, Spread
from srds.coding.theory.analysis import Analysis
from srds.coding.theory.explanation import ExplainedTerm, explain
from srds.common.model.errors import SrdsError
from srds.common.model.network import SERVER
from srds.common.model.text import human_bytes, printable
from srds.launch.results import RunResult
from srds.report.notation import short_fraction
from srds.report.page_schemes import SCHEME_CPU_S, analyse_briefly
from srds.scenarios.scenario import Scenario

MAX_USERS = 20
MAX_MESSAGES = 300
_MAX_PIECES = 40  # Columns of the table of caches.
_MAX_PARTS = 40  # Of one term. A message may add up thousands of subfiles.
_ROUNDING = 0.01  # Of a file: what whole bytes and the codes' own bytes may add to a link.


def picker_data(scenario: Scenario, result: RunResult) -> dict[str, Any]:
    """Raises SrdsError with the reason if the round has no messages that a reader could follow."""
    if (users := len(scenario.network.users)) > MAX_USERS:
        raise SrdsError(f"this network has {users:,} users, and the limit is {MAX_USERS}")
    analysis = analyse_briefly(scenario, SCHEME_CPU_S)
    messages = analysis.plan.messages
    if not messages:
        raise SrdsError("nothing had to be sent, because no user lacked any part of its file")
    if len(messages) > MAX_MESSAGES:
        raise SrdsError(f"the plan has {len(messages):,} messages, and the limit is {MAX_MESSAGES}")
    sizes = scenario.files.sizes or []
    file_bytes = max(sizes[file] for file in scenario.wanted.values())

    def length(files: Fraction) -> dict[str, Any]:
        size = human_bytes(float(files * file_bytes))
        return {"files": float(files), "fraction": short_fraction(files), "bytes": size}

    def term(one: ExplainedTerm) -> dict[str, Any]:
        return {
            "file": printable(scenario.files.names[one.file]),
            "users": one.users,
            "length": length(one.length),
            "partCount": len(one.parts),
            "parts": [
                {"holders": part.holders, "share": short_fraction(part.share), "coded": part.coded}
                for part in one.parts[:_MAX_PARTS]
            ],
        }

    return {
        "relays": scenario.network.relays,
        "users": scenario.network.users,
        "pieces": _pieces(analysis),
        "loads": [
            {
                "coded": short_fraction(analysis.loads[SERVER, k.to]),
                "routing": f"{k.routing_load:.4g}",
            }
            for k in result.links
            if k.source == SERVER
        ],
        "caveat": _caveat(analysis, result),
        "messages": [
            {
                **_route(message),
                "relays": explained.relays,
                "length": length(explained.load),
                "sums": [[term(one) for one in terms] for terms in explained.sums if terms],
            }
            for message, explained in zip(messages, explain(analysis), strict=True)
        ],
    }


def _route(message: Message | Spread) -> dict[str, Any]:
    """The kind of message, and the relays that each user takes it from."""
    if isinstance(message, Message):
        takes = {user: [message.relay] for term in message.terms for user in term.users}
        if message.source is not None:
            return {"kind": "upload", "source": message.source, "takes": takes}
        return {"kind": "stored" if message.stored else "xor", "takes": takes}
    if isinstance(message.code, Mds):
        return {"kind": "mds", "needed": message.code.needed, "takes": dict(message.takes)}
    if isinstance(message.code, Linear) and message.code.zeros:
        return {"kind": "reduced", "needed": message.code.slots, "takes": dict(message.takes)}
    kind = "linear" if isinstance(message.code, Linear) else "mixed"
    return {"kind": kind, "takes": dict(message.takes)}


def _pieces(analysis: Analysis) -> list[list[int]]:
    """The holders of each piece of a file, or nothing if there are too many to draw."""
    pieces: set[tuple[int, ...]] = set()
    for layout in analysis.demand.layouts.values():
        for holders in layout.holders[np.flatnonzero(layout.lengths)]:
            pieces.add(tuple(np.flatnonzero(holders).tolist()))
            if len(pieces) > _MAX_PIECES:
                return []
    return [list(holders) for holders in sorted(pieces, key=lambda piece: (len(piece), piece))]


def _caveat(analysis: Analysis, result: RunResult) -> str:
    """The server does not keep its plan, so these messages come from planning the round again."""
    if analysis.demand.network.upload_links:
        return (
            "These messages come from planning the round again. The work can be shared among the "
            "server and the users in many good ways, so the run may have sent others."
        )
    if not analysis.exact:
        return (
            "These messages come from solving the round again. A solver has many good answers, "
            "so the run may have sent others."
        )
    if any(abs(analysis.loads[k.source, k.to] - k.planned_load) > _ROUNDING for k in result.links):
        return (
            "These are the messages for long files. The run cut its files into whole bytes, "
            "so its own messages differed."
        )
    return ""
