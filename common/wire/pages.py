"""An answer that is no file's bytes is a list of pages, which frames carry end to end."""

from collections.abc import Iterable

from srds.common.model.packing import FormatError
from srds.common.wire.fill_messages import AskIndexes, PagedAsk, PagePart, Pages

_MAX_PAGE_BYTES = 32 << 20


class PageWriter:
    """Small pages share a frame, and a long one is cut over several."""

    def __init__(self, ask: PagedAsk, pages: Iterable[bytes]) -> None:
        self._ask, self._pages = ask, iter(pages)
        self._page, self._position = b"", 0

    def next_frame(self, limit_bytes: int) -> tuple[Pages, bytes]:
        self._page, parts, pieces = self._page or next(self._pages, b""), [], []
        while self._page and limit_bytes:
            pieces.append(piece := self._page[self._position : self._position + limit_bytes])
            parts.append(PagePart(len(piece), len(self._page)))
            self._position, limit_bytes = self._position + len(piece), limit_bytes - len(piece)
            if self._position == len(self._page):
                self._page, self._position = next(self._pages, b""), 0
        ask, last = self._ask, not self._page
        frame = Pages(ask.node, ask.id, tuple(parts), last, fill=isinstance(ask, AskIndexes))
        return frame, b"".join(pieces)


class PageReader:
    def __init__(self) -> None:
        self._page = bytearray()

    def read(self, frame: Pages, payload: memoryview) -> list[bytes]:
        """The pages that this frame completes."""
        position, pages = 0, []
        for part in frame.parts:
            if len(self._page) + part.length > min(part.total, _MAX_PAGE_BYTES):
                raise FormatError("a page is longer than it may be")
            self._page += payload[position : position + part.length]
            position += part.length
            if len(self._page) == part.total:
                pages.append(bytes(self._page))
                self._page.clear()
        return pages
