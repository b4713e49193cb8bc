"""Users whose configuration disagrees with the server's, and what to tell the operator."""

import contextlib

from srds.common.model.errors import InputError
from srds.common.model.network import Network
from srds.common.model.text import printable
from srds.common.model.units import CacheSize
from srds.common.wire.messages import Notice, Report

_MAX_PER_RELAY = 64  # They travel in every heartbeat.
_LASTS_S = 5.0  # A user that is still there reports again well within this time.


class Notices:
    def __init__(self, network: Network, default_cache: str) -> None:
        stated = zip(network.users, network.caches, strict=True)
        self._caches = {user: own or default_cache for user, own in stated}
        self._open: dict[str, dict[str, tuple[Notice, float]]] = {r: {} for r in network.relays}

    def on_stranger(self, relay: str, user: str, now: float) -> str:
        """The relay speaks for a user that the server does not have there. Returns the advice
        on the first such user, so that several do not take turns in the log."""
        text = (
            f"the server's configuration has no user {printable(user)} at {relay}: "
            "give it the new srds.toml, and send the server SIGHUP"
        )
        self._add(relay, user, Notice(text, unknown=True), now)
        notices = self.for_users_of(relay, now).values()
        return next((notice.text for notice in notices if notice.unknown), text)

    def on_report(self, relay: str, report: Report, now: float) -> None:
        own = self._caches.get(report.node)
        if own and report.cache and not _are_equal(own, report.cache):
            text = (
                f"the cache of {report.node} is {printable(report.cache)} in its own configuration "
                f"and {own} in the server's: "
                "give both the same srds.toml, and send both SIGHUP"
            )
            self._add(relay, report.node, Notice(text), now)
        else:
            self._open[relay].pop(report.node, None)

    def for_users_of(self, relay: str, now: float) -> dict[str, Notice]:
        fresh = {user: one for user, one in self._open[relay].items() if now - one[1] < _LASTS_S}
        self._open[relay] = fresh
        return {user: notice for user, (notice, _) in fresh.items()}

    def _add(self, relay: str, user: str, notice: Notice, now: float) -> None:
        if user in self._open[relay] or len(self._open[relay]) < _MAX_PER_RELAY:
            self._open[relay][user] = notice, now


def _are_equal(own: str, reported: str) -> bool:
    if own == reported:
        return True
    with contextlib.suppress(InputError):
        first, second = CacheSize.parse(own), CacheSize.parse(reported)
        return (first.amount, first.unit) == (second.amount, second.unit)
    return False
