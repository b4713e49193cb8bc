"""What is learnt from requests: how popular each file is, and how many users wait at once."""

from collections import deque
from typing import NamedTuple

import numpy as np

from srds.coding.model.arrays import Floats

# Counts halve after this many requests for each file of the library, or after a week.
_LONG_MEMORY, _SHORT_MEMORY = 50, 2
_FEWEST_FILES = 100  # A smaller library is remembered as long as one of this size.
_HALF_LIFE_S = 7 * 86_400
_SURPRISE = 25.0  # The log of the odds at which recent requests overrule the long memory.
_LARGE_COUNT = 100  # From here on, a count is its own best forecast.
REVIEW_S = 1800  # However few the requests, the tiers are looked at again after this long.
_PERIODS = 128  # Busy users are counted over this many reviews: some days, or less if busy.
_PEAK = 0.25  # The part of all bytes that counts as sent at the peak.


class Forecast(NamedTuple):
    """The requests that each file can expect in as long again, and their standard error."""

    requests: Floats
    standard_error: Floats


class Counts:
    """Two fading counts for each file. The long one ranks the files, since it is the steadier.
    When the short one has foretold requests far better, the ranking has changed: it takes over."""

    def __init__(self, long: Floats, short: Floats, surprise: float = 0.0) -> None:
        self.long, self.short, self.surprise = long, short, surprise

    @classmethod
    def starting_from(cls, requests: Floats, files: int) -> "Counts":
        """A long history is scaled down to what would be remembered of it, so that new requests can
        still change the ranking. The first `files` of `requests` are those in the library."""
        total = max(float(requests[:files].sum()), 1e-300)
        long, short = (
            requests * min(1, memory * max(files, _FEWEST_FILES) / np.log(2) / total)
            for memory in (_LONG_MEMORY, _SHORT_MEMORY)
        )
        return cls(long, short)

    def batch(self) -> float:
        """How many requests are worth another look at the tiers. A look takes time for every file,
        and less than a fiftieth of what is remembered seldom changes the ranking."""
        return max(50, len(self.long) / 10, float(self.long.sum()) / 50)

    def add(self, requests: Floats, elapsed_s: float) -> None:
        if self.long.any():
            # Page's cumulative sum. A burst for one file is not a new ranking, so it counts little.
            odds = np.log(_chances(self.short) / _chances(self.long))
            self.surprise = max(0.0, self.surprise + float(np.minimum(requests, 20) @ odds))
        turns = float(requests.sum()) / max(len(requests), _FEWEST_FILES)
        weeks = min(max(elapsed_s, 0) / _HALF_LIFE_S, 1)  # A clock may jump, or a server be off.
        self.long = self.long * 0.5 ** (turns / _LONG_MEMORY + weeks) + requests
        self.short = self.short * 0.5 ** (turns / _SHORT_MEMORY + weeks) + requests
        if self.surprise > _SURPRISE:
            self.long, self.surprise = self.short.copy(), 0.0

    def forecast(self) -> Forecast | None:
        """None if nothing has been learnt.

        A few chance requests must not promote a file: of many equal files, some get three requests
        and some none. So fit the spread of true rates that best explains all the counts (Kiefer
        and Wolfowitz's mixture, by expectation-maximisation), and give each file its mean under it.
        """
        if not self.long.any():
            return None
        if _could_be_equal(self.long):
            even = np.full(len(self.long), self.long.mean())
            return Forecast(_ties_broken(even, self.long), np.zeros(len(even)))
        whole = np.arange(_LARGE_COUNT + 1)
        small = self.long[self.long < _LARGE_COUNT]
        below = small.astype(int)
        files = np.bincount(below, 1 - small + below, len(whole))
        files += np.bincount(below + 1, small - below, len(whole))
        rates = np.linspace(0.01, np.sqrt(1.4 * _LARGE_COUNT), 80) ** 2
        logs = np.outer(whole, np.log(rates)) - rates
        likelihood = np.exp(logs - logs.max(axis=1, keepdims=True))
        prior = np.full(len(rates), 1 / len(rates))
        for _ in range(40):
            posterior = likelihood * prior
            posterior /= posterior.sum(axis=1, keepdims=True)
            prior = (files @ posterior + 1e-3 / len(rates)) / (files.sum() + 1e-3)
        mean = posterior @ rates
        spread = np.sqrt(np.maximum(posterior @ rates**2 - mean**2, 0))
        large = self.long >= _LARGE_COUNT
        expected = np.interp(self.long, whole, np.minimum(mean, _LARGE_COUNT))
        return Forecast(
            np.where(large, self.long, _ties_broken(expected, self.long)),
            np.where(large, np.sqrt(self.long), np.interp(self.long, whole, spread)),
        )


def _could_be_equal(counts: Floats) -> bool:
    """Whether chance alone would spread equal files' counts as widely (Fisher's dispersion test,
    at three standard errors)."""
    files, mean = len(counts), float(counts.mean())
    return bool(counts.var() / mean < 1 + 3 * np.sqrt((2 + 1 / mean) / files))


def _ties_broken(expected: Floats, counts: Floats) -> Floats:
    """With a little of the counts mixed in, so that files never rank against them."""
    return np.asarray(0.98 * expected + 0.02 * counts)


def _chances(counts: Floats) -> Floats:
    """Each file's part of the requests. A file that nobody has asked for has a chance too."""
    return np.asarray(0.9 * counts / max(counts.sum(), 1e-300) + 0.1 / len(counts))


class Crowd:
    """How many users wait at once at the peak, as a mean that is weighted by the bytes sent."""

    def __init__(self, periods: list[tuple[float, float]] | None = None) -> None:
        self.periods = deque(periods or (), _PERIODS)  # (Mean users, bytes) of each.
        self._bytes = self._user_bytes = 0.0

    def saw(self, users: int, delivered_bytes: float) -> None:
        """The server delivered this much, counted uncoded, while that many users were waiting."""
        self._bytes += delivered_bytes
        self._user_bytes += users * delivered_bytes

    def end_period(self) -> None:
        if self._bytes:
            self.periods.append((self._user_bytes / self._bytes, self._bytes))
            self._bytes = self._user_bytes = 0.0

    @property
    def busy_users(self) -> float:
        """One, until more have been seen: a plain cache is the safe guess."""
        if not self.periods:
            return 1.0
        users, sent = np.array(sorted(self.periods, reverse=True)).T
        at_peak = np.diff(np.minimum(np.append(0, sent.cumsum()), _PEAK * sent.sum()))
        return float(users @ at_peak / at_peak.sum())
