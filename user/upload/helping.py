"""All that passes between this user and its neighbours, behind one face for the node."""

from srds.common.model.packing import Buffer, FormatError
from srds.common.net.node import Node
from srds.common.sync.replica import Replica
from srds.common.wire.fill_messages import NeighbourAsk
from srds.common.wire.messages import AskUpload, WireMessage
from srds.common.wire.upload_messages import Blame, Upload
from srds.user.upload.kept import KeptNews
from srds.user.upload.uploader import Uploader


class Helping:
    """A user whose `uploader` has a rate of 0 sends no bytes, and tells nobody what it keeps."""

    def __init__(self, node: Node, replica: Replica, bytes_per_s: float) -> None:
        self._node, self._replica = node, replica
        self.uploader = Uploader(bytes_per_s, replica, self._send)
        replica.serves_neighbours = bool(bytes_per_s)
        self._news = KeptNews(node.name, replica.store.downloads.whole, self._send)

    def on_message(self, relay: str, message: AskUpload | Blame | NeighbourAsk) -> None:
        if isinstance(message, NeighbourAsk):
            pages = self._replica.pages_for(message) if self.uploader.bytes_per_s else ()
            self.uploader.on_paged_ask(relay, message, pages)
            return
        if message.node != self._node.name:
            raise FormatError(f"the {type(message).__name__} is not for this user")
        if isinstance(message, AskUpload):
            self.uploader.on_ask(relay, message)
            return
        for key in sorted({message.key, *self.uploader.coded_with(message.key)}):
            if entry := self._replica.entry_of(key):
                self._replica.disk_checks.doubt(entry)

    def lose(self, relay: str) -> None:
        self.uploader.lose(relay)
        self._news.lose(relay)

    def work(self) -> float:
        """Do what is due, and return the seconds until something else may be."""
        self._replica.serves_neighbours = bool(self.uploader.bytes_per_s)
        paths = self._replica.outage.linked if self.uploader.bytes_per_s else ()
        now = self._node.now
        return min(self._news.work(paths, now), self.uploader.work(now))

    def _send(self, relay: str, message: WireMessage, payload: Buffer = b"") -> None:
        if isinstance(message, Upload) and not payload:  # Or it would be asked for that again.
            self._news.tell(self._node.now)
        self._node.send(relay, message, payload)
