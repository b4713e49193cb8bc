"""Tells the server which stripes are whole among this user's downloads."""

import itertools
import math
from collections.abc import Callable, Collection

from srds.common.store.whole_stripes import WholeStripes, named_stripe, stripe_name
from srds.common.wire.fields import StripeId
from srds.common.wire.messages import WireMessage
from srds.common.wire.upload_messages import MAX_KEPT, Kept

_PAUSE_S = 0.05  # News waits this long for more news, so that a quick download sends few messages.
_STRIPES_PER_S = 2000  # A long list takes at most about 0.4 Mbit/s of the uplink.


class KeptNews:
    """All news goes through one relay, so that it stays in order. If that relay is lost, some may
    have been lost with it, and everything is told anew."""

    def __init__(
        self, node: str, whole: WholeStripes, send: Callable[[str, WireMessage], None]
    ) -> None:
        self._node, self._whole, self._send = node, whole, send
        self._path: str | None = None
        self._untold: dict[str, bool] = {}  # By name, whether the stripe is now whole.
        self._anew = False
        self._send_at = -math.inf
        whole.on_change = self._on_change

    def lose(self, relay: str) -> None:
        if relay == self._path:
            self._path, self._untold, self._anew = None, {}, False

    def work(self, paths: Collection[str], now: float) -> float:
        """Send news if it is due, and return the seconds until more may be."""
        if self._path and self._path not in paths:
            self.lose(self._path)
        if not self._path and paths:
            self._path, self._anew = min(paths), True
            self._untold = dict.fromkeys(self._whole.names(), True)
        if not self._path or not (self._untold or self._anew):
            return math.inf
        if now >= self._send_at:
            self.tell(now)
        return self._send_at - now

    def tell(self, now: float) -> None:
        """Send one message of news now, if there is any."""
        if self._path and (self._untold or self._anew):
            names = list(itertools.islice(self._untold, MAX_KEPT))
            news = [(named_stripe(name), self._untold.pop(name)) for name in names]
            whole = tuple(stripe for stripe, is_whole in news if stripe and is_whole)
            gone = tuple(stripe for stripe, is_whole in news if stripe and not is_whole)
            self._send(self._path, Kept(self._node, whole, gone, self._anew))
            self._anew, self._send_at = False, now + max(_PAUSE_S, len(news) / _STRIPES_PER_S)

    def _on_change(self, stripe: StripeId, whole: bool) -> None:
        # Changes alternate, so a second one that is untold undoes the first.
        if self._path and self._untold.pop(name := stripe_name(stripe), None) is None:
            self._untold[name] = whole
