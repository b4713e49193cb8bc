"""The links' measured rates as plans see them: steady, so that a plan can be used again."""

from collections.abc import Sequence

_DRIFT = 1.2  # A rate is kept until the measured one is this many times higher or lower.
# A link counts as fast as the fastest unless that is this many times faster,
_UNEVEN = 1.5
_NOTICEABLE_S_PER_BYTE = 0.05 / (1 << 20)  # and the difference would be felt in a download.
# A link this many times slower adds little, and too much on it would hold up a whole step. So it is
# planned at half its rate.
_MINOR = 6


class SteadyRates:
    """`server` and `uploads` are in bytes a second, by relay and by user."""

    def __init__(self, server: Sequence[float], uploads: Sequence[float]) -> None:
        self.server, self.uploads = tuple(server), tuple(uploads)
        self._has_helpers = any(uploads)

    def follow(self, server: Sequence[float], uploads: Sequence[float]) -> bool:
        """Take new measurements, and say whether the rates have changed."""
        fastest, before = max(server), (self.server, self.uploads)
        evened = [_as_planned(rate, fastest) for rate in server]
        # Without helpers only the ratios matter, so equal links never call for a new plan.
        top = max(self.server)
        if self._has_helpers:
            top = _steady(top, fastest)
        self.server = tuple(
            top if rate == fastest else min(_steady(old, rate * top / fastest), top)
            for old, rate in zip(self.server, evened, strict=True)
        )
        if self._has_helpers:
            self.uploads = tuple(map(_steady, self.uploads, uploads))
        return (self.server, self.uploads) != before


def _as_planned(rate: float, fastest: float) -> float:
    if fastest <= _UNEVEN * rate or 1 / rate - 1 / fastest <= _NOTICEABLE_S_PER_BYTE:
        return fastest
    return rate / 2 if _MINOR * rate < fastest else rate


def _steady(old: float, new: float) -> float:
    return old if old / _DRIFT < new < old * _DRIFT else new
