"""The messages that nodes exchange. docs/protocol.md describes each of them."""

from collections.abc import Mapping
from typing import Annotated

from msgspec import Meta, Struct, field
from msgspec.structs import replace

from srds.common.wire.fields import Count, Key, Name, Record, StripeId, Tagged, Text
from srds.common.wire.fill_messages import FillRequest, Pages
from srds.common.wire.origin_messages import Answer, NoAnswer, OriginAsk, Passing
from srds.common.wire.upload_messages import Blame, Keep, Kept, Upload

MAX_OPEN_ASKS = 128


class ByteCounts(Struct):
    """Bytes that crossed a socket in one direction. `wire` includes `payload`."""

    payload: Count = 0
    wire: Count = 0
    placement: Count = 0
    control: Count = 0

    @property
    def total(self) -> int:
        return self.wire + self.placement + self.control


class FirstBytes(Record, frozen=True):
    """How long a user's clients waited for their first byte: in all, and the median of late."""

    count: Count = 0
    total_s: Annotated[float, Meta(ge=0, le=1e12)] = 0.0
    recent_s: Annotated[float, Meta(ge=0, le=1e12)] = 0.0


class Hello(Tagged, frozen=True):
    """Opens a session. The lower end of a link sends it."""


class Reset(Tagged, frozen=True):
    """The upper end does not know this session."""


class Alive(Tagged, frozen=True):
    """On an idle link, in place of a heartbeat that would say nothing new."""


class Notice(Record, frozen=True):
    """For one user: how its configuration and the server's disagree. A user that is `unknown` to
    the server can get nothing from it."""

    text: Text
    unknown: bool = False


class Offer(Tagged, frozen=True):
    """The heartbeat downwards: whether the server is reachable, and its catalogue's serial.

    A relay that cannot reach the server gives its `problem`, so that clients learn the cause.
    The server adds `notices`, each of which the relay passes to its user as the `problem`.
    `clock_s` is the server's Unix time, or 0 if the relay has not heard it.

    Once the server is known to be away, `away_s` says for how long. The relay then answers asks
    itself, and `catalogue` is its own.
    """

    linked: bool
    catalogue: Count
    problem: Text = ""
    notices: dict[Name, Notice] = field(default_factory=dict)
    clock_s: float = 0.0
    away_s: Annotated[float, Meta(ge=0, le=1e9)] = 0.0

    def gist(self, now: float) -> "Offer":
        """The same for as long as the clock only runs on. `now` is by the sender's own."""
        return replace(self, clock_s=self.clock_s and round(self.clock_s - now))

    def for_user(self, user: str, notices: Mapping[str, Notice]) -> "Offer":
        if not (notice := notices.get(user)):
            return self
        return replace(Offer(False, 0) if notice.unknown else self, problem=notice.text)


class Report(Tagged, frozen=True):
    """The heartbeat upwards. Only users fill in `first_bytes`. Only relays fill in `users` and
    `uploads`: the bytes to and from each user. A node is `stuck` if it cannot write its cache."""

    node: Name
    catalogue: Count
    asks: Annotated[tuple[Count, ...], Meta(max_length=2 * MAX_OPEN_ASKS)]
    cache_bytes: Count
    cached_files: Count
    missing_files: Count
    dropped_frames: Count
    problem: Text
    users: dict[Name, ByteCounts] = field(default_factory=dict)
    first_bytes: FirstBytes = FirstBytes()
    uploads: dict[Name, ByteCounts] = field(default_factory=dict)
    stuck: bool = False
    wait_s: Annotated[float, Meta(ge=0, le=1e12)] = 0.0  # As in NodeStatus.
    cache: Text = ""  # The size that the user's own configuration gives its cache.
    downloads_bytes: Count = 0
    pooled_bytes: Count = 0  # The room for downloads, if that may be used for neighbours' too.


class Credit(Tagged, frozen=True):
    """Frames taken off this link so far, and how many each user of a relay has yet to take.

    A relay adds the tickets of the uploads that it has `forwarded` since its last credit, and of
    those that `failed`.
    """

    seen: Count
    backlog: dict[Name, Count] = field(default_factory=dict)
    forwarded: tuple[Count, ...] = ()
    failed: tuple[Count, ...] = ()


class Ask(Tagged, frozen=True):
    """A user wants these blocks of a file, less the ranges `received` of each of their stripes.

    `flow` is the id of the first ask of the same download, and `layout` says how the user takes
    the file to be cut. An ask with a `party` is to be coded with that many users' asks.

    The download also takes whole stripes that are being sent to other users anyway, from
    `stop_block` up to `reach_block`. Those come unasked, and no `Over` follows them.

    After a block that did not match its hash, `unaided` asks for no helper's bytes, and
    `distrust` for a plan that relies on no cache at all. While the server is away, there are only
    helpers, and `avoid` names one who is to send only what no other has.
    """

    node: Name
    id: Count
    flow: Count
    key: Key
    layout: Annotated[bytes, Meta(max_length=16)]
    first_block: Count
    stop_block: Count
    received: bytes
    distrust: bool = False
    party: Count = 0
    reach_block: Count = 0
    unaided: bool = False
    avoid: Name = ""


class Over(Tagged, frozen=True):
    """Nothing more comes for this ask. It is sent through each of `relays`, behind the data.

    The ask was `served` if all of it was sent. `reason` says why it cannot be, if that is so,
    and a `final` one is not worth waiting out. A file that is `coming` is being fetched from its
    origin again. `fill` marks the end of an `AskParts`.
    """

    node: Name
    ask: Count
    relays: tuple[Name, ...]
    reason: Text
    served: bool = False
    final: bool = False
    fill: bool = False
    coming: bool = False


class WireTerm(Record, frozen=True):
    """`stripe` and `users` index the frame's tables. `sum` tells a mixed block's sums apart."""

    stripe: Count
    users: tuple[Count, ...]
    length: Count
    ranges: bytes
    sum: Count = 0


class Share(Record, frozen=True):
    """One of `total` shares, of which a user needs `needed`. `divisor` is 0 for an MDS code.

    If `sums` is not 0, the share is blocks that each add up that many sums over GF(256). `rows`
    has the coefficients, block after block, and a user needs as many shares as give its own sums.
    `zeros` has the coefficients of further blocks, which are not sent because they are all zero.
    """

    id: Count
    index: Count
    needed: Annotated[int, Meta(ge=1, le=256)]
    total: Annotated[int, Meta(ge=1, le=256)]
    divisor: Count
    sums: Annotated[int, Meta(ge=0, le=255)] = 0
    rows: bytes = b""
    zeros: bytes = b""


class Item(Record, frozen=True):
    """`length` bytes of payload. A `stored` item has none yet: the relay's cache supplies it."""

    length: Count
    terms: tuple[WireTerm, ...]
    share: Share | None = None
    stored: bool = False


class Data(Tagged, frozen=True):
    """Coded bytes for the `users`. Ranges are addresses within one of the `stripes`.

    With `fill` they are for the cache, and not for a download. `helper` names the user who
    uploaded them, unless the server sent them.
    """

    round: Count
    stripes: tuple[StripeId, ...]
    users: tuple[Name, ...]
    items: tuple[Item, ...]
    fill: bool = False
    helper: Name = ""


class AskUpload(Tagged, frozen=True):
    """The helper `node` is to make this frame's payload: each item is the XOR of its terms, padded
    with zeros. The relay forwards the answer under the header that it has from the server, so a
    helper can send only what it was asked for."""

    node: Name
    ticket: Count
    frame: Data


UserRequest = Ask | FillRequest | OriginAsk | Kept | Blame
"""What a relay passes up for a user."""

Credited = Data | Pages | Passing
"""What needs credit."""

WireMessage = (
    Hello
    | Reset
    | Alive
    | Offer
    | Report
    | Credit
    | Over
    | UserRequest
    | Credited
    | AskUpload
    | Upload
    | Keep
    | Answer
    | NoAnswer
)
