"""The uploads that the server has asked of this relay's users, until each is answered."""

from collections import defaultdict

from msgspec.structs import replace

from srds.common.model.packing import FormatError
from srds.common.wire.messages import AskUpload, Data
from srds.common.wire.upload_messages import MAX_OPEN_UPLOADS, Upload


class OpenUploads:
    """A helper supplies only a payload. The header is the server's, and stays here meanwhile."""

    def __init__(self) -> None:
        self._forwarded: list[int] = []
        self._failed: list[int] = []
        self._frames: dict[str, dict[int, Data]] = defaultdict(dict)  # By helper and ticket.

    def on_asked(self, ask: AskUpload, *, reachable: bool) -> bool:
        """Whether to pass the ask on to its helper."""
        if not reachable or len(self._frames[ask.node]) >= MAX_OPEN_UPLOADS:
            self._failed.append(ask.ticket)
            return False
        self._frames[ask.node][ask.ticket] = replace(ask.frame, helper=ask.node)
        return True

    def on_upload(self, helper: str, upload: Upload) -> Data | None:
        """The header to forward the payload under, unless there is none to forward."""
        # An unknown ticket may be from before the server restarted.
        if not (frame := self._frames[helper].pop(upload.ticket, None)):
            return None
        whole = upload.payload_bytes == sum(item.length for item in frame.items)
        (self._forwarded if whole else self._failed).append(upload.ticket)
        if not whole and upload.payload_bytes:
            raise FormatError("an upload is not as long as was asked")
        return frame if whole else None

    def news(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The tickets that were forwarded since the last call, and those that failed."""
        news, self._forwarded, self._failed = (tuple(self._forwarded), tuple(self._failed)), [], []
        return news

    def on_helper_lost(self, helper: str) -> None:
        self._failed += self._frames.pop(helper, ())
