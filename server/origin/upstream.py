"""One origin, spoken to over HTTP. Any number of threads may use it at once."""

import contextlib
import math
import os
import ssl
import time
import urllib.request
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from urllib.parse import quote, unquote, urljoin, urlsplit

import urllib3
from urllib3.exceptions import HTTPError, ProtocolError

from srds.common.model.errors import InputError, SrdsError
from srds.common.model.origins import URL_CHARACTERS
from srds.common.model.text import printable, quoted
from srds.server.origin.freshness import stated_lifetime_s, unix_time

MAX_FETCHES = 32  # At once, from one origin.
_MAX_REDIRECTS = 10
_REDIRECTS = (301, 302, 303, 307, 308)
_CHUNK_BYTES = 256 << 10
_SILENCE_S = 60.0
_LEAST_BYTES_PER_S = 10_000  # After `_SILENCE_S`, a body that comes slower is given up.
_AUTHORITY_VARIABLES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")
# All clients share one copy, so the server always asks for one form: HTML, with no compression.
_HEADERS = {"Accept": "text/html, */*;q=0.1", "Accept-Encoding": "identity", "User-Agent": "srds"}


class OriginError(SrdsError):
    """The origin is down or failing. The text continues "the origin NAME"."""


@dataclass
class Reply:
    """The last response of a chain of redirects. `limit_s` is how long those hold."""

    response: urllib3.BaseHTTPResponse
    url: str
    limit_s: float

    @property
    def length(self) -> int | None:
        return self.response.length_remaining

    def chunks(self) -> Iterator[bytes]:
        """The bytes as they came, whatever Content-Encoding they are labelled with."""
        connection = self.response.connection
        if connection and (socket := getattr(connection, "sock", None)):
            socket.settimeout(_SILENCE_S)
        deadline = time.monotonic() + _SILENCE_S
        try:
            while chunk := self.response.read1(_CHUNK_BYTES, decode_content=False):
                paused_at = time.monotonic()
                if paused_at > (deadline := deadline + len(chunk) / _LEAST_BYTES_PER_S):
                    raise OriginError(f"sends less than {_LEAST_BYTES_PER_S:,} bytes a second")
                yield chunk
                deadline += time.monotonic() - paused_at
        except (HTTPError, OSError) as error:
            raise OriginError(f"ended the file early: {_cause(error)}") from None


class Upstream:
    """Only an origin's own redirects lead outside its `url`, and `authorization` is sent only
    to the host of that."""

    def __init__(self, url: str, authorization: str = "") -> None:
        self.url, self._authorization = url, authorization
        self._proxies = urllib.request.getproxies_environment()
        self._pools: dict[tuple[str, str], urllib3.PoolManager] = {}  # By scheme and proxy.
        if url.startswith("https:"):
            _tls_context()  # So that a bad file of certificates shows at the start.

    def url_of(self, path: bytes) -> str:
        return self.url + quote(path)

    @contextlib.contextmanager
    def get(
        self, path: bytes, headers: Mapping[str, str], patience_s: float | None = None
    ) -> Iterator[Reply]:
        """`patience_s` is how long each response may take to begin. Raises OriginError."""
        url, limit_s = self.url_of(path), math.inf
        for _ in range(_MAX_REDIRECTS + 1):
            response = self._request(url, headers, patience_s or _SILENCE_S)
            try:
                fields = response.headers
                if response.status not in _REDIRECTS or "location" not in fields:
                    yield Reply(response, url, limit_s)
                    return
                url = _redirected(url, fields["location"])
                date_s = unix_time(fields.get("date", "")) or time.time()
                control, expires = fields.get("cache-control", ""), fields.get("expires", "")
                limit_s = min(limit_s, stated_lifetime_s(control, expires, date_s))
            finally:
                _finish(response)
        raise OriginError(f"redirects more than {_MAX_REDIRECTS} times")

    def confirm_end(self, path: bytes, size: int) -> None:
        """A body that has no length and no chunks ends alike whether it is whole or cut. So ask
        for what follows it, or count it a second time if the origin knows no ranges."""
        with self.get(path, {"Range": f"bytes={size}-"}) as reply:
            status, counted = reply.response.status, 0
            for chunk in reply.chunks() if status == 200 else ():
                if (counted := counted + len(chunk)) > size:
                    break
        if status != 416 and (status, counted) != (200, size):
            raise OriginError("gave no length, and the file's end could not be confirmed")

    def _request(
        self, url: str, headers: Mapping[str, str], patience_s: float, *, again: bool = False
    ) -> urllib3.BaseHTTPResponse:
        sent = {**_HEADERS, **headers}
        if self._authorization and _site(url) == _site(self.url):
            sent["Authorization"] = self._authorization
        try:
            return self._pool_for(url).request(
                "GET",
                url,
                headers=sent,
                timeout=patience_s,
                retries=False,
                redirect=False,
                preload_content=False,
                decode_content=False,
            )
        except (HTTPError, OSError, ValueError) as error:
            # The origin may have closed an idle connection just as it was used again.
            if isinstance(error, ProtocolError) and not again:
                return self._request(url, headers, patience_s, again=True)
            raise OriginError(f"cannot be reached: {_cause(error)}") from None

    def _pool_for(self, url: str) -> urllib3.PoolManager:
        parts = urlsplit(url)
        proxy = self._proxies.get(parts.scheme) or self._proxies.get("all", "")
        if urllib.request.proxy_bypass_environment(parts.netloc, self._proxies):  # type: ignore[attr-defined]
            proxy = ""
        if (key := (parts.scheme, proxy)) not in self._pools:
            self._pools[key] = _pool(proxy, _tls_context() if parts.scheme == "https" else None)
        return self._pools[key]


def _pool(proxy: str, tls: ssl.SSLContext | None) -> urllib3.PoolManager:
    if not proxy:
        return urllib3.PoolManager(maxsize=MAX_FETCHES, ssl_context=tls)
    address = urllib3.util.parse_url(proxy if "://" in proxy else f"http://{proxy}")
    login = urllib3.make_headers(proxy_basic_auth=unquote(address.auth)) if address.auth else None
    url = address._replace(auth=None).url
    return urllib3.ProxyManager(url, proxy_headers=login, maxsize=MAX_FETCHES, ssl_context=tls)


def _tls_context() -> ssl.SSLContext:
    """The system's authorities, and any that the environment names."""
    context = ssl.create_default_context()
    for variable in _AUTHORITY_VARIABLES:
        if path := os.environ.get(variable):
            try:
                context.load_verify_locations(path)
            except OSError as error:
                why = f"cannot read the certificates of {variable}, {quoted(path)}"
                raise InputError(f"{why}: {error.strerror or error}") from None
    return context


def _site(url: str) -> tuple[str, str | None, int]:
    """Read as the HTTP client reads it, so that no odd spelling misleads the credentials."""
    parts = urllib3.util.parse_url(url)
    return parts.scheme or "", parts.host, parts.port or (443 if parts.scheme == "https" else 80)


def _redirected(url: str, location: str) -> str:
    try:
        spelt = quote(location.partition("#")[0], safe=URL_CHARACTERS, encoding="latin-1")
        scheme = _site(target := urljoin(url, spelt))[0]
    except ValueError:
        scheme = ""
    if scheme not in ("https", urlsplit(url).scheme):
        raise OriginError("redirects to an address that is not HTTP, or from HTTPS to HTTP")
    return target


def _finish(response: urllib3.BaseHTTPResponse) -> None:
    """Keep the connection for the next request, unless much of a body is left on it."""
    if response.length_remaining is not None and response.length_remaining <= _CHUNK_BYTES:
        response.drain_conn()
    response.close()
    response.release_conn()


def _cause(error: BaseException) -> str:
    """The innermost cause. The outer ones repeat the address, which may be a signed one."""
    while inner := error.__cause__ or next(
        (one for one in error.args if isinstance(one, BaseException)), None
    ):
        error = inner
    if isinstance(error, ssl.SSLCertVerificationError):
        cure = "for a private authority, set SSL_CERT_FILE at the server"
        return f"its certificate is not trusted ({error.verify_message}): {cure}"
    if isinstance(error, OSError):
        return error.strerror or str(error)
    return printable(repr(error) if isinstance(error, HTTPError) else type(error).__name__)[:200]
