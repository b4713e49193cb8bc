"""Fetches the stripes that the server asks this user to keep for its neighbours."""

import functools
from collections import deque
from collections.abc import Callable

from srds.common.store.catalogue import Entry, Stripe
from srds.common.store.extent import Extent
from srds.common.store.whole_stripes import stripe_name
from srds.common.sync.replica import Replica
from srds.common.wire.fields import StripeId
from srds.common.wire.upload_messages import Keep
from srds.user.errors import FetchError
from srds.user.transfer.reader import Callback, Reader

_AT_ONCE, _MAX_WAITING = 2, 1024


class TakingOver:
    """It reads each stripe as a client would, with these three functions, but counts as none."""

    def __init__(
        self,
        replica: Replica,
        open_reader: Callable[[Entry, Reader], None],
        read: Callable[[Reader, Callback], None],
        close: Callable[[Reader], None],
    ) -> None:
        self._replica, self._downloads = replica, replica.store.downloads
        self._open, self._read, self._close = open_reader, read, close
        self._waiting = deque[StripeId](maxlen=_MAX_WAITING)
        self._reading: dict[Reader, Stripe] = {}
        self._answered: list[tuple[Reader, Extent | FetchError]] = []

    def on_keep(self, keep: Keep) -> None:
        if keep.relieved:
            self._downloads.room.on_neighbour_has(stripe_name(keep.stripe))
        else:
            self._waiting.append(keep.stripe)

    def work(self) -> None:
        answered, self._answered = self._answered, []
        for reader, result in answered:
            if isinstance(result, Extent) and reader.position < reader.stop:
                self._read_on(reader)
            else:
                self._close(reader)
                self._downloads.unpin(self._reading.pop(reader), keep=True, for_neighbours=True)
        while self._waiting and len(self._reading) < _AT_ONCE:
            self._begin(self._waiting.popleft())

    @property
    def has_work(self) -> bool:
        return bool(self._answered)

    def _begin(self, wanted: StripeId) -> None:
        entry = self._replica.catalogue.by_key.get(wanted.key)
        if entry and (stripe := entry.stripe_at(wanted.index * wanted.stripe_bytes)).id == wanted:
            self._downloads.room.order.on_requested(
                entry.key, stripe.size / (entry.size or 1), entry.size
            )
            self._downloads.pin(stripe)
            self._reading[reader := Reader(entry, stripe.offset, stripe.offset + stripe.size)] = (
                stripe
            )
            self._open(entry, reader)
            self._read_on(reader)

    def _read_on(self, reader: Reader) -> None:
        self._read(reader, functools.partial(self._on_read, reader))

    def _on_read(self, reader: Reader, result: Extent | FetchError) -> None:
        self._answered.append((reader, result))
