"""The server's status as Prometheus metrics."""

from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from srds.common.wire.status import Status

# Each row is a metric's type, its name after the prefix, the status field behind it, and its help.
_Rows = tuple[tuple[type[Counter] | type[Gauge], str, str, str], ...]

_OF_THE_NETWORK: _Rows = (
    (Gauge, "ready", "ready", "1 if every link is up and every cache is full."),
    (Gauge, "library_files", "files", "Files in the catalogue."),
    (Gauge, "library_bytes", "library_bytes", "The size of those files."),
    (Counter, "rounds", "rounds_total", "Rounds begun."),
    (Counter, "payload_bytes", "payload_bytes", "Payload that the server has sent."),
    (Counter, "routing_bytes", "routing_bytes", "What uncoded routing would have sent for it."),
    (Gauge, "saved_bytes", "saved_bytes", "Routing's bytes less the payload. It can fall."),
    (Gauge, "saved_after_filling_bytes", "saved_after_filling_bytes", "The same, less filling."),
    (Counter, "served_bytes", "served_bytes", "The payload, counted once for each user it serves."),
    (Gauge, "users_per_message", "users_per_message", "The recent mean by bytes, or 0 when idle."),
    (Gauge, "first_byte_seconds", "first_byte_s", "The median of users' recent waits."),
)
_OF_THE_CACHES: _Rows = (
    (Counter, "requests", "requests", "Requests, with those that a cache answered alone."),
    (Gauge, "hit_ratio", "hit_rate", "The part of the clients' bytes that came from caches."),
    (Gauge, "fill_to_come_bytes", "fill_bytes_to_come", "What must still be sent to caches."),
)
_OF_A_TIER: _Rows = (
    (Gauge, "files", "files", "Files in the tier."),
    (Gauge, "bytes", "bytes", "The size of those files."),
)
_OF_A_LINK: _Rows = (
    (Gauge, "up", "up", "1 if the link is up, and the server can reach its upper end."),
    (Counter, "payload_bytes", "payload_bytes", "Coded data of deliveries."),
    (Counter, "wire_bytes", "wire_bytes", "Deliveries with their headers."),
    (Counter, "placement_bytes", "placement_bytes", "Everything sent to fill caches."),
    (Counter, "control_bytes", "control_bytes", "Heartbeats, catalogues and the like."),
    (Gauge, "capacity_bytes_per_second", "capacity_bytes_per_s", "As measured, or 0 if not full."),
)
_OF_A_NODE: _Rows = (
    (Gauge, "up", "healthy", "1 if the server has a path to the node."),
    (Gauge, "ready", "ready", "1 if it is up, with the current catalogue and a full cache."),
    (Gauge, "cache_bytes", "cache_bytes", "Data in its cache."),
    (Gauge, "cached_files", "cached_files", "Files whose share it holds."),
    (Gauge, "missing_files", "missing_files", "Files whose share it has yet to get."),
    (Counter, "dropped_frames", "dropped_frames", "Malformed or unexpected frames."),
)
_OF_A_USER: _Rows = (
    (Counter, "first_bytes", "first_bytes", "Downloads that have had their first byte."),
    (Counter, "first_byte_seconds", "first_byte_total_s", "How long they waited for it in all."),
    (Gauge, "wait_seconds", "wait_s", "Its clients' recent wait for each MiB or small file."),
    (Gauge, "left_out", "left_out", "1 if it may not upload, since it kept sending wrong bytes."),
)
# The server knows these by itself. Any other series is left out until its node has reported,
# since a counter that read zero and then its true value would look like a burst of traffic.
_ALWAYS_KNOWN = ("up", "ready")


class _StatusCollector(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        info = Gauge("srds_info", "The scheme and the placement.", labels=["scheme", "placement"])
        info.add_metric([status.scheme, status.placement], 1)
        yield info
        yield from _families("srds", _OF_THE_NETWORK, [], [([], status)])
        yield from _families("srds", _OF_THE_CACHES, [], [([], status.tiers)])
        tiers = [([str(total.tier)], total) for total in status.tiers.totals]
        yield from _families("srds_tier", _OF_A_TIER, ["tier"], tiers)
        links = [([link.source, link.to], link) for link in status.links]
        yield from _families("srds_link", _OF_A_LINK, ["from", "to"], links)
        nodes = [([node.name, node.role], node) for node in status.nodes]
        yield from _families("srds_node", _OF_A_NODE, ["node", "role"], nodes)
        users = [([node.name], node) for node in status.nodes if node.role == "user"]
        yield from _families("srds_user", _OF_A_USER, ["node"], users)
        slow = Gauge("srds_slow_users", "Users whose clients wait far longer than others'.")
        slow.add_metric([], len(status.slow_users))
        yield slow


def _families(
    prefix: str, rows: _Rows, labels: list[str], subjects: Sequence[tuple[list[str], object]]
) -> Iterator[Metric]:
    for kind, name, field, text in rows:
        family = kind(f"{prefix}_{name}", text, labels=labels)
        for values, subject in subjects:
            if name in _ALWAYS_KNOWN or getattr(subject, "reported", True):
                family.add_metric(values, getattr(subject, field))
        yield family


def exposition(status: Status, accept: str) -> tuple[bytes, str]:
    """The body and the content type, in the format that the scraper's Accept header asks for."""
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    encode, content_type = choose_encoder(accept)
    return encode(registry), content_type
