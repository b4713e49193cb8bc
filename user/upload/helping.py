"""All that passes between this user and its neighbours, behind one face for the node."""

import math
from collections.abc import Collection

from srds.common.store.catalogue import Entry
from srds.common.wire.messages import AskUpload, WireMessage
from srds.common.wire.packing import Buffer, FormatError
from srds.common.wire.upload_messages import Blame, Upload
from srds.user.disk.own_bytes import OwnBytes
from srds.user.transfer.interfaces import Host, Upstream
from srds.user.upload.disk_checks import DiskChecks
from srds.user.upload.kept import KeptNews
from srds.user.upload.uploader import Uploader


class Helping:
    """A user whose `uploader` has a rate of 0 sends no bytes, and tells nobody what it keeps."""

    def __init__(self, host: Host, upstream: Upstream, own: OwnBytes, bytes_per_s: float) -> None:
        self._host, self._upstream = host, upstream
        self.uploader = Uploader(bytes_per_s, own, self._entry_of, self._send)
        self._news = KeptNews(host.name, own.downloads.whole, self._send)
        self._checks = DiskChecks(own, self._entry_of)

    def on_message(self, relay: str, message: AskUpload | Blame) -> None:
        if message.node != self._host.name:
            raise FormatError(f"the {type(message).__name__} is not for this user")
        if isinstance(message, AskUpload):
            self.uploader.on_ask(relay, message)
        else:
            self._checks.on_blamed({message.key, *self.uploader.coded_with(message.key)})

    def blame(self, helper: str, key: bytes, coded_with: Collection[bytes]) -> None:
        """Tell the server that this helper sent wrong bytes, unless the fault may be here."""

        def report() -> None:
            if path := next(iter(self._upstream.paths), None):
                self._send(path, Blame(self._host.name, helper, key))

        self._checks.accuse(coded_with, report)

    def lose(self, relay: str) -> None:
        """This relay no longer leads to the server, or does so in a new session."""
        self.uploader.lose(relay)
        self._news.lose(relay)

    def work(self) -> float:
        """Do what is due, and return the seconds until something else may be."""
        now, paths = self._host.now, self._upstream.paths if self.uploader.bytes_per_s else ()
        checks_s = 0.0 if self._checks.work() else math.inf
        return min(checks_s, self._news.work(paths, now), self.uploader.work(now))

    def _entry_of(self, key: bytes) -> Entry | None:
        catalogue = self._upstream.catalogue
        return catalogue.by_key.get(key) or catalogue.absent.get(key)

    def _send(self, relay: str, message: WireMessage, payload: Buffer = b"") -> None:
        if isinstance(message, Upload) and not payload:  # Or it would be asked for that again.
            self._news.tell(self._host.now)
        self._host.send(relay, message, payload)
