"""Turn the bytes that a client sends into requests."""

from collections import deque

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser

from srds.common.http.messages import Request

MAX_HEAD_BYTES = 32 << 10
_SLICE_BYTES = 2 << 10  # Parsed at once. A waiting request takes far more memory than its bytes.


class BadRequestError(Exception):
    """What the client sent is not HTTP/1, so nothing after it can be read."""


class RequestParser:
    """Bodies are passed over, since every route is read-only. httptools calls the `on_` methods."""

    def __init__(self, client: str) -> None:
        self.unparsed = bytearray()
        self._client = client
        self._parser = HttpRequestParser(self)
        self._last_byte = b""
        self._requests: deque[Request] = deque()
        self._fault = ""
        self._target = b""
        self._fields: list[tuple[bytes, bytes]] = []
        self._head_bytes = 0

    def add(self, data: bytes) -> None:
        """A line may end in LF alone, as typed ones do (RFC 9112, 2.2). httptools needs CRLF."""
        joined = self._last_byte + data
        if joined.count(b"\n") != joined.count(b"\r\n"):
            joined = joined.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n")
        self.unparsed += joined[len(self._last_byte) :]
        self._last_byte = b"\r" if joined.endswith(b"\r") else b""

    def next_request(self) -> Request | None:
        """None if more bytes are needed. A fault is raised only after the requests before it."""
        while self.unparsed and not self._requests and not self._fault:
            self._parse_slice()
        if self._requests:
            return self._requests.popleft()
        if self._fault:
            raise BadRequestError(self._fault)
        return None

    def _parse_slice(self) -> None:
        data = self.unparsed[:_SLICE_BYTES]
        parsed = len(data)
        self._head_bytes += parsed
        try:
            self._parser.feed_data(data)
        except HttpParserUpgrade as offer:  # Such as to HTTP/2. It is declined by going on.
            parsed = offer.args[0]
        except HttpParserError as error:
            self._fault = f"this is not a valid HTTP request: {error}"
        del self.unparsed[:parsed]
        if self._head_bytes > MAX_HEAD_BYTES:
            self._fault = f"the request's line and headers are over {MAX_HEAD_BYTES} bytes"

    def on_message_begin(self) -> None:
        self._target, self._fields = b"", []

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self._fields.append((name, value))

    def on_headers_complete(self) -> None:
        parser, self._head_bytes = self._parser, 0
        request = Request.of(parser.get_method().decode(), self._target, self._fields)
        request.client, request.version = self._client, parser.get_http_version()
        # A connection ends after a request with a body, so that a body is never taken for requests.
        headers = request.headers
        has_body = "transfer-encoding" in headers or headers.get("content-length", "0") != "0"
        request.keep_alive = parser.should_keep_alive() and not has_body
        if request.version not in ("1.0", "1.1"):
            self._fault = "this node speaks HTTP/1.0 and HTTP/1.1"
        elif request.version == "1.1" and "host" not in headers:
            self._fault = "the request has no Host header"
        elif "," in headers.get("host", ""):  # Repeated fields are joined so.
            self._fault = "the request has more than one Host header"
        elif not self._fault:
            self._requests.append(request)
