"""An estimate as a table, a verdict and a figure."""

from collections.abc import Mapping
from pathlib import Path

from srds.common.model.text import human_bytes
from srds.replay.estimate import WORTH_IT, CacheKind, Estimate, Outcome
from srds.report.columns import table
from srds.report.figures import save_figure

_LABELS = {
    CacheKind.NONE: "no cache",
    CacheKind.LRU: "LRU",
    CacheKind.TOP_FILES: "top files",
    CacheKind.SHARDED: "sharded",
    CacheKind.SRDS: "srds",
}


def estimate_text(estimate: Estimate) -> str:
    rows = [
        [
            _LABELS[kind],
            *map(human_bytes, (outcome.peak_bytes, outcome.total_bytes + outcome.fill_bytes)),
            human_bytes(outcome.fill_bytes),
            *map(_duration, (outcome.mean_wait_s, outcome.p95_wait_s)),
        ]
        for kind, outcome in estimate.caches.items()
    ]
    head = ["cache", "busiest hour", "whole log", "of it filling", "mean wait", "95% wait"]
    disk = f"{human_bytes(estimate.cache_bytes)} of cache each"
    if estimate.downloads_bytes:
        disk += f" (srds: {human_bytes(estimate.downloads_bytes)} of it for downloads)"
    uplinks = estimate.upload_bits_per_s
    return (
        f"{estimate.requests:,} downloads in {_duration(estimate.seconds)}, by "
        f"{estimate.clients:,} clients, of {estimate.files:,} files "
        f"({human_bytes(estimate.library_bytes)}).\n"
        f"Other requests: {estimate.other_lines:,}. Unreadable lines: {estimate.unread_lines:,}.\n"
        f"{estimate.users} users with {disk}"
        f"{f', and uplinks of {_rates(uplinks)}' if any(uplinks) else ''}.\n"
        f"Bytes are on {_links(estimate)}, filling included.\n"
        f"srds gets the files from {'an origin' if estimate.from_origin else 'its folder'}.\n"
        f"{_warm_up(estimate)}\n\n{table(head, rows)}\n\n{estimate.verdict}"
    )


def verdict(estimate: Estimate) -> str:
    srds, plain = estimate.caches[CacheKind.SRDS], estimate.caches[estimate.best_plain]
    hours = "all warm hours" if estimate.warm_up_seconds else "the whole log"
    lines = [
        f"Verdict: {_headline(estimate)}.",
        f"The fewest bytes are those of {_LABELS[estimate.best]}: "
        f"{human_bytes(estimate.caches[estimate.best].warm_bytes)} over {hours}.",
        f"In the busiest hour srds sends {estimate.srds_over_plain:.2f} times the bytes of the "
        f"better plain cache, {_LABELS[estimate.best_plain]}, with {estimate.busy_users:.1f} of "
        f"{estimate.users} users waiting at once.",
        f"Over {hours} it sends "
        f"{(srds.warm_bytes + 1) / (plain.warm_bytes + 1):.2f} times as many, filling included.",
    ]
    leads = estimate.srds_over_plain < WORTH_IT and srds.warm_bytes < plain.warm_bytes
    if leads and not estimate.srds_helps:
        lines.append("That lead comes from which files are kept, and not from coding.")
    sharded = estimate.caches[CacheKind.SHARDED]
    if any(estimate.upload_bits_per_s):
        lines.append(
            f"Beside the sharded cache, it sends {human_bytes(srds.peak_bytes)} for "
            f"{human_bytes(sharded.peak_bytes)} in the busiest hour, and a download waits "
            f"{_duration(srds.mean_wait_s)} for {_duration(sharded.mean_wait_s)}."
        )
    elif sharded.peak_bytes < WORTH_IT * srds.peak_bytes:
        lines.append(
            f"One cache sharded over the same disks sends less, {human_bytes(sharded.peak_bytes)} "
            "in the busiest hour, if users can send to each other. Then try --upload."
        )
    return "\n".join(lines)


def _headline(estimate: Estimate) -> str:
    """A sharded cache that saves bytes on uplinks too slow for it is no better."""
    srds, sharded = estimate.caches[CacheKind.SRDS], estimate.caches[CacheKind.SHARDED]
    if estimate.best is CacheKind.SHARDED:
        if not estimate.srds_helps or WORTH_IT * sharded.mean_wait_s <= srds.mean_wait_s:
            return "a sharded cache is best"
        return "srds helps. A sharded cache sends less, but its downloads take longer"
    return "srds helps" if estimate.srds_helps else "a plain cache is as good"


def _links(estimate: Estimate) -> str:
    links = f"{len(estimate.link_bits_per_s)} server link(s) of {_rates(estimate.link_bits_per_s)}"
    if not estimate.lone_users:
        return links
    if estimate.lone_users == estimate.users:
        return "the users' own links or their medium"
    return f"{links}, or on a user's own link where that limits it"


def _warm_up(estimate: Estimate) -> str:
    if not estimate.warm_up_seconds:
        return (
            "The log is too short to warm the caches: srds is filled first, and that is counted. "
            "Give a log of several days."
        )
    return (
        f"The first {_duration(estimate.warm_up_seconds)} warm the caches, and count only in "
        "the whole log."
    )


def _rates(bits_per_s: list[float]) -> str:
    return " or ".join(sorted({f"{rate / 1e6:g}" for rate in bits_per_s}, key=float)) + " Mbit/s"


def write_figure(
    path: Path, estimate: Estimate, curve: Mapping[CacheKind, Mapping[int, Outcome]]
) -> None:
    from matplotlib.figure import Figure  # Imported late: it takes most of a second.
    from matplotlib.ticker import EngFormatter

    figure = Figure(figsize=(10, 4.4), dpi=110, layout="constrained")
    panels = {
        "peak_bytes": ("Bytes in the busiest hour", "B"),
        "mean_wait_s": ("Mean wait for a download", "s"),
    }
    for axes, (field, (title, unit)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        uncached = getattr(estimate.caches[CacheKind.NONE], field)
        highest = 0.0
        for (name, outcomes), marker in zip(curve.items(), "s^Do", strict=True):
            values = [getattr(outcome, field) for outcome in outcomes.values()]
            axes.plot(list(outcomes), values, marker=marker, markersize=4, label=_LABELS[name])
            highest = max([highest, *values])
        shown = f"no cache: {EngFormatter(unit, places=1)(uncached)}"
        axes.axhline(uncached, color="0.4", linestyle=":", label=shown)
        axes.set(title=title, xlabel="Each user's cache", xlim=(0, None))
        axes.set_ylim(0, 1.08 * (uncached if uncached < 3 * highest else highest) or 1)
        axes.xaxis.set_major_formatter(EngFormatter("B"))
        axes.yaxis.set_major_formatter(EngFormatter(unit))
        axes.grid(alpha=0.25)
        axes.legend(fontsize="small")
    save_figure(figure, path)


def _duration(seconds: float) -> str:
    for unit, length in (("days", 172_800), ("h", 7200), ("min", 120)):
        if seconds >= length:
            return f"{2 * seconds / length:.1f} {unit}"
    return f"{seconds:.2f} s"
