"""The choices that decide what is cached and sent, and the timers and limits of the nodes."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from srds.common.model.text import quoted, suggestion

Seconds = Annotated[float, Meta(gt=0, le=86_400)]
TierName = Literal["whole", "coded", "none"]
DEFAULT_CACHE = "100/3%"
PLACEMENTS = ("centralized", "decentralized", "grouped")


class Settings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    scheme: str = "srds"
    placement: str = "centralized"  # One of PLACEMENTS, or FILE.py:FUNCTION.
    cache: str = DEFAULT_CACHE
    relay_cache: str = "0"
    cache_split: Literal["best", "even"] = "best"
    seed: int = 0
    balance: bool = True
    max_subfiles: Annotated[int, Meta(ge=0)] = 0  # 0 leaves each placement its own limit.
    solver_s: Seconds = 60.0

    def __post_init__(self) -> None:
        own = ":" in self.placement or self.placement.endswith(".py")
        if self.placement not in PLACEMENTS and not own:
            hint = suggestion(self.placement, [*PLACEMENTS, "FILE.py:FUNCTION"])
            raise ValueError(f"there is no placement {quoted(self.placement)}: {hint}")


class Ranking(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How files are ranked for the tiers. `busy` is a share of the users, and 0 learns it.
    `start` is the counts to start from, as `srds.server.popularity.start_counts` packs them."""

    popularity: Literal["uniform", "learn"] = "uniform"
    busy: Annotated[float, Meta(ge=0, le=1)] = 0.0
    pin: tuple[str, ...] = ()
    start: str = ""


class Tuning(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """docs/options.md says what each of these bounds."""

    window_s: Annotated[float, Meta(ge=0, le=86_400)] = 0.5
    link_timeout_s: Seconds = 5.0
    slow_user_s: Seconds = 2.0
    request_timeout_s: Seconds = 20.0
    scan_s: Seconds = 1.0
    frame_bytes: Annotated[int, Meta(ge=64, le=1 << 20)] = 512 << 10
    window_frames: Annotated[int, Meta(ge=1, le=128)] = 4
    downloads: str = "4GiB"
    settle_s: Annotated[float, Meta(ge=0, le=86_400)] = 2.0
    absent_s: Annotated[float, Meta(ge=0, le=365 * 86_400)] = 3600.0
    exclude: tuple[str, ...] = ()
    include: tuple[str, ...] = ()  # Names that begin with a dot, and are served all the same.
    fill_hours: str = ""
    fill_rate: str = ""
    origins: tuple[str, ...] = ()  # Each is NAME=URL.
    open_origins: tuple[str, ...] = ()  # Anyone may read these, though they have credentials.
    origin_disk: str = "20GB"

    @property
    def beat_s(self) -> float:
        return min(1.0, self.link_timeout_s / 5)
