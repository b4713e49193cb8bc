"""For the report: the figures and tables, which can be read without JavaScript."""

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element, tostring

from srds.common.model.network import SERVER, Network
from srds.common.model.text import human_bytes, printable
from srds.launch.results import RunResult, UserResult, beside_routing
from srds.report.optimality import Gap
from srds.report.page_schemes import SchemeLoads

_ABOUT = {
    "srds": "XORs what users of one relay can cancel: the paper's scheme.",
    "srds-ies": "SRDS, with interference elimination across relays.",
    "routing": "No coding: each user is sent what it lacks.",
    "network-coding": "One shared link's XORs, MDS-coded over all relays.",
    "direct": "One shared link's XORs, over their users' relays only.",
    "zewail-yener": "MDS-codes files first, and caches for each relay apart.",
    "multi-server": "Mixes XORs over all links, so that each user hears only its own.",
    "optimal": "A linear program chooses the messages.",
    "best": "Linear programs choose the caches and the messages.",
}


def tag(name: str, *content: str | Element, kind: str = "", **attributes: str) -> Element:
    """Text comes first in an element, and is escaped when the element is written."""
    element = Element(name, attributes | ({"class": kind} if kind else {}))
    element.text = "".join(printable(part) for part in content if isinstance(part, str))
    element.extend(part for part in content if isinstance(part, Element))
    return element


def markup(*elements: Element) -> str:
    return "\n".join(tostring(element, "unicode", method="html") for element in elements)


def tiles(result: RunResult, network: Network, gap: Gap | None) -> list[Element]:
    def tile(label: str, figure: str, note: str) -> Element:
        return tag("div", label, tag("b", figure), tag("span", note), kind="tile")

    own, routing = beside_routing(result, network)
    against = "Time against routing" if network.unequal_rates else "Load against routing"
    change = round(100 * (1 - own / routing)) if routing else 0
    saving = f"{abs(change)}% {'less' if change > 0 else 'more'}" if change else "the same"
    asked = [user for user in result.users if user.file is not None]
    sent = sum(link.payload_bytes for link in result.links if link.source == SERVER)
    if gap:
        times = gap.ratio(gap.best)
        ratio = "optimal" if gap.optimal else "above" if times is None else f"{times:.2f} times"
        note = f"{float(gap.best.load):.4f}, for {gap.best.assumes}"
        quality = [tile("Against the lower bound", ratio, note)]
    else:
        uploaded = human_bytes(sum(link.payload_bytes for link in result.links if link.upload))
        note = f"of a file; {uploaded} from all"
        quality = [tile("Busiest uplink", f"{result.max_upload_load:.4f}", note)]
    if result.time.seconds is not None:
        note = f"{result.time.files:.4f} of a server link's time for a file"
        quality.append(tile("Time at these rates", f"{result.time.seconds:.3g} s", note))
    return [
        tile(against, saving, f"uncoded and from the server, it is {routing:.4f}"),
        tile("Busiest server link", f"{result.max_server_link_load:.4f}", "of a file, as measured"),
        *quality,
        tile(
            "Files verified",
            f"{sum(bool(user.verified) for user in asked)} of {len(asked)}",
            "by their digests",
        ),
        tile(
            "Delivery",
            f"{result.seconds['delivery']:.2f} s",
            f"for {human_bytes(sent)} sent",
        ),
    ]


def link_table(result: RunResult) -> Element:
    rows = (
        tag(
            "tr",
            _name(link.source),
            _name(link.to),
            *map(_load, (link.load, link.planned_load, link.routing_load)),
            tag("td", human_bytes(link.payload_bytes), kind="number"),
        )
        for link in result.links
    )
    return _table(["From", "To"], ["Measured", "Planned", "Routing", "Payload"], rows)


def user_table(result: RunResult) -> Element:
    rows = (
        tag(
            "tr",
            _name(user.name),
            tag("td", user.file or "", kind="prose"),
            tag("td", verdict(user), kind="word good" if user.verified else "word"),
            tag("td", human_bytes(user.cache_bytes), kind="number"),
        )
        for user in result.users
    )
    return _table(["User", "File", "Verdict"], ["Cache"], rows)


def verdict(user: UserResult) -> str:
    return {True: "✓ verified", False: "✕ not verified", None: "asked for nothing"}[user.verified]


def scheme_table(result: RunResult, network: Network, others: Iterable[SchemeLoads]) -> Element:
    own = SchemeLoads(
        result.scheme,
        max(link.planned_load for link in result.links if link.source == SERVER),
        max(k.planned_load for k in result.links if k.source != SERVER and not k.upload),
        "",
        result.time.files,
    )
    by_time = network.judged_by_time

    def figure(plan: SchemeLoads) -> float:
        return (plan.time if by_time else plan.server_load) or 0

    plans = sorted([own, *others], key=lambda p: (p.server_load is None, round(figure(p), 3)))
    heaviest = max(map(figure, plans)) or 1

    def row(plan: SchemeLoads) -> Element:
        about = [
            tag("b", plan.scheme, " (this run)" if plan is own else ""),
            tag("span", _ABOUT.get(plan.scheme, ""), kind="hint"),
        ]
        if plan.server_load is not None:
            width = f"{figure(plan) / heaviest:.1%}"
            about.append(tag("svg", tag("rect", width=width), kind="bar"))
        if plan.note:
            lead = "Not planned" if plan.server_load is None else "Note"
            about.append(tag("p", f"{lead}: {plan.note}.", kind="hint warn"))
        cells = [tag("td", *about), _load(plan.server_load), _load(plan.user_load)]
        cells += [_load(plan.time)] * by_time
        return tag("tr", *cells, kind="own" if plan is own else "")

    return _table(["Scheme"], ["Server link", "User link", *["Time"] * by_time], map(row, plans))


def bounds(gap: Gap | None) -> list[Element]:
    if gap is None:
        reason = "The known bounds assume one-way links, and in this round users may upload."
        return [tag("p", reason, id="verdict")]
    rows = (
        tag(
            "tr",
            tag("td", gap.scope(bound)),
            _load(float(bound.load)),
            tag("td", gap.ratio_text(bound), kind="number"),
        )
        for bound in gap.bounds
    )
    listed = _table(["Bound for"], [gap.quantity.capitalize(), "Ratio"], rows)
    return [tag("p", gap.verdict(), id="verdict"), listed]


def _name(node: str) -> Element:
    return tag("td", node, kind="name", title=node)


def _load(load: float | None) -> Element:
    return tag("td", "none" if load is None else f"{load:.4f}", kind="number")


def _table(words: Sequence[str], numbers: Sequence[str], rows: Iterable[Element]) -> Element:
    head = [tag("th", word) for word in words] + [tag("th", n, kind="number") for n in numbers]
    return tag("table", tag("thead", tag("tr", *head)), tag("tbody", *rows))
