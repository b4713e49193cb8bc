"""The objects behind `/status`: the server's view of the network, and any node's own."""

from typing import Literal

from msgspec import Struct, field

from srds.common.model.resources import Kind
from srds.common.wire.messages import ByteCounts, Report

Role = Literal["server", "relay", "user"]
TierName = Literal["whole", "coded", "none"]


class NodeStatus(Struct, frozen=True):
    """`ready` means healthy, with the current catalogue and a full cache."""

    name: str
    role: Role
    healthy: bool
    ready: bool
    cache_bytes: int = 0
    cached_files: int = 0
    missing_files: int = 0
    dropped_frames: int = 0
    problem: str = ""
    first_bytes: int = 0  # Downloads that have had their first byte,
    first_byte_total_s: float = 0.0  # and how long they waited in all.
    reported: bool = True  # If not, its figures are unknown.
    left_out: bool = False  # It kept uploading wrong bytes, so it is asked for none.
    wait_s: float = 0.0  # Of late, for each MiB or small file that its clients read. 0 is unknown.
    downloads_bytes: int = 0

    @classmethod
    def of(cls, report: Report, role: Role, healthy: bool, serial: int) -> "NodeStatus":
        return cls(
            report.node,
            role,
            healthy,
            ready=healthy and report.catalogue == serial > 0 and not report.missing_files,
            cache_bytes=report.cache_bytes,
            cached_files=report.cached_files,
            missing_files=report.missing_files,
            dropped_frames=report.dropped_frames,
            problem=report.problem,
            first_bytes=report.first_bytes.count,
            first_byte_total_s=report.first_bytes.total_s,
            wait_s=report.wait_s,
            downloads_bytes=report.downloads_bytes,
        )


class LinkStatus(Struct, frozen=True):
    """Counted by the sender, since it last started; a link from a user, by its relay.

    `capacity_bytes_per_s` is the most that the server has found the link to carry, or 0 if it has
    not been the limit. For a link to a user, that is the whole path from the server.
    """

    source: str = field(name="from")
    to: str
    up: bool
    payload_bytes: int
    wire_bytes: int
    placement_bytes: int
    control_bytes: int
    bytes_per_s: float
    reported: bool = True
    capacity_bytes_per_s: float = 0.0


class ResourceStatus(Struct, frozen=True):
    """A link or a medium whose rate is stated, or has been measured. An unknown rate is 0."""

    kind: Kind
    node: str
    stated_bytes_per_s: float
    measured_bytes_per_s: float
    bytes_per_s: float  # What it carries now.


class RoundStatus(Struct):
    """`routing_bytes` is what uncoded routing would put on the server's links for this round."""

    id: int
    wants: dict[str, str]
    state: Literal["planning", "sending", "sent", "interrupted"] = "planning"
    note: str = ""
    planning_s: float = 0.0
    sending_s: float = 0.0
    planned_bytes: int = 0
    payload_bytes: int = 0
    routing_bytes: int = 0


class FileTier(Struct, frozen=True):
    """One file's tier, and how often it has been asked for."""

    name: str
    size: int
    tier: TierName
    requests: int


class TierTotal(Struct, frozen=True):
    """How much of the library is in one tier."""

    tier: TierName
    files: int
    bytes: int


class TierStatus(Struct, frozen=True):
    """What the caches hold and why. `top` has the most requested files, the first one first."""

    popularity: str = "uniform"
    busy_users: float = 1.0
    requests: int = 0  # Since the server started, hits included.
    hit_rate: float = 0.0  # The part of the bytes handed to clients that came from caches.
    fill_bytes_to_come: int = 0
    totals: tuple[TierTotal, ...] = ()
    top: tuple[FileTier, ...] = ()


class SlowUser(Struct, frozen=True):
    """A user whose clients wait far longer than others'. `links` has each limiting link as
    (from, to), and `why` says it all in words."""

    name: str
    wait_s: float
    usual_wait_s: float
    links: list[tuple[str, str]]
    why: str


class Status(Struct, frozen=True, kw_only=True):
    """`rounds` has the most recent first. The byte totals cover the server's links."""

    format: Literal[1] = 1
    scheme: str
    placement: str
    activity: str
    ready: bool
    files: int
    library_bytes: int
    rounds_total: int
    payload_bytes: int
    routing_bytes: int
    saved_bytes: int
    placement_bytes: int = 0
    saved_after_filling_bytes: int = 0  # `saved_bytes` less `placement_bytes`.
    uploaded_bytes: int = 0  # From users to relays, for downloads and for caches.
    slow_users: list[SlowUser] = []
    served_bytes: int = 0  # What users got from the payload.
    users_per_message: float = 0.0  # Of late.
    first_byte_s: float = 0.0  # The median of late.
    stripe_bytes: int = 0
    tiers: TierStatus = TierStatus()
    lone_users: list[str] = []  # They gain nothing from coding, and cache by their own demand.
    resources: list[ResourceStatus] = []
    nodes: list[NodeStatus]
    links: list[LinkStatus]
    rounds: list[RoundStatus]


class LinkEnd(Struct, frozen=True):
    """One end of a link. Each direction has payload, wire, placement and control bytes."""

    peer: str
    up: bool
    sent: ByteCounts
    received: ByteCounts


class CutOff(Struct, frozen=True):
    """A user cannot reach the server, and has not since this Unix time.

    The servable files are those that it holds, or its neighbours who upload, or they together.
    They are None until they have been counted, and `estimated` if only a sample was.
    """

    since_s: int
    cause: str
    files: int
    library_bytes: int
    servable_files: int | None
    servable_bytes: int | None
    estimated: bool


class OwnStatus(Struct, frozen=True):
    """What one node knows of itself."""

    node: NodeStatus
    links: list[LinkEnd]
    format: Literal[1] = 1
    cut_off: CutOff | None = None


class PlanSummary(Struct, frozen=True):
    """A round's planned payload on each link, in the order of `Network.named_links`.
    `upload_bytes` is in the order of `Network.upload_links`."""

    planned_bytes: list[float]
    routing_bytes: list[float]
    sending_at: float | None
    planning_s: float
    notes: list[str]
    upload_bytes: list[float] = []
