"""HTTP requests to origins, over real sockets. This is the one module that imports aiohttp."""

import asyncio
import ipaddress
import os
import re
import socket
import ssl
import urllib.request
from collections.abc import AsyncIterator
from typing import Any
from urllib.parse import unquote

import aiohttp
from aiohttp.abc import ResolveResult
from aiohttp.connector import Connection
from yarl import URL

from srds.common.model.errors import InputError
from srds.common.model.text import quoted
from srds.common.origin.fields import TOKEN, Fields
from srds.server.origin.replies import OriginError, Reply

_HEAD_S = 60.0  # For connecting and for all of the head, however it drips.
_WATCH_S = 0.5
_CHUNK_BYTES = 256 << 10
_MAX_FIELD_BYTES, _MAX_HEAD_BYTES = 32 << 10, 64 << 10
_FIELD = re.compile(rf"{TOKEN}:[^\x00-\x08\x0a-\x1f\x7f]*")
_AUTHORITY_VARIABLES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")
_OWN_FIELDS = {"accept-encoding": "identity", "user-agent": "srds"}
_PRIVATE = "redirects to a private address: if that is meant, give that URL as an origin too"


class HttpClient:
    """Raises InputError if the environment names a proxy or certificates that cannot be used."""

    def __init__(self) -> None:
        self._tls = _tls_context()
        self._environment = urllib.request.getproxies_environment()
        self._proxies = {
            scheme: _proxy_url(scheme, given)
            for scheme in ("http", "https")
            if (given := self._environment.get(scheme) or self._environment.get("all"))
        }
        self._sessions: dict[bool, aiohttp.ClientSession] = {}

    async def get(self, url: str, fields: Fields, *, led_from: str = "") -> Reply:
        try:
            async with asyncio.timeout(_HEAD_S):
                response = await self._request(URL(url, encoded=True), fields, led_from)
        except TimeoutError:
            raise OriginError(f"gave no answer within {_HEAD_S:.0f} s") from None
        except aiohttp.ClientHttpProxyError as error:
            raise OriginError(f"cannot be reached: its proxy answered {error.status}") from None
        except aiohttp.ClientResponseError:
            raise OriginError("answered with something that is not valid HTTP") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise OriginError(f"cannot be reached: {_cause(error)}") from None
        try:
            return _reply(response)
        except OriginError:
            response.close()
            raise

    async def close(self) -> None:
        for session in self._sessions.values():
            await session.close()

    async def _request(self, url: URL, fields: Fields, led_from: str) -> aiohttp.ClientResponse:
        proxy = self._proxies.get(url.scheme)
        if urllib.request.proxy_bypass_environment(url.raw_authority, self._environment):  # type: ignore[attr-defined]
            proxy = None
        only_public = bool(led_from) and not await _is_private(URL(led_from, encoded=True))
        if only_public and await _is_private(url):
            raise OriginError(_PRIVATE)
        session = self._session(only_public=only_public and not proxy)
        sent = {"accept": "*/*", **fields, **_OWN_FIELDS}
        headers = {name.title(): value for name, value in sent.items()}
        return await session.get(url, headers=headers, proxy=proxy, allow_redirects=False)

    def _session(self, *, only_public: bool) -> aiohttp.ClientSession:
        if only_public not in self._sessions:
            resolver = _PublicResolver() if only_public else aiohttp.ThreadedResolver()
            self._sessions[only_public] = aiohttp.ClientSession(
                connector=_Connector(limit=0, ssl=self._tls, resolver=resolver),
                cookie_jar=aiohttp.DummyCookieJar(),
                timeout=aiohttp.ClientTimeout(),
                auto_decompress=False,
                read_bufsize=_CHUNK_BYTES,
                max_field_size=_MAX_FIELD_BYTES,
            )
        return self._sessions[only_public]


class _Connector(aiohttp.TCPConnector):
    """Bytes that an origin sent unasked on an idle connection would be taken for the response to
    the next request, so such a connection is not used again."""

    async def connect(self, *args: Any, **kwargs: Any) -> Connection:
        connection = await super().connect(*args, **kwargs)
        while connection.protocol is not None and connection.protocol.should_close:
            connection.close()
            connection = await super().connect(*args, **kwargs)
        return connection


class _PublicResolver(aiohttp.ThreadedResolver):
    """A name may have another address when it is dialled than when it was checked."""

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        found = await super().resolve(host, port, family)
        if not all(_is_public(address["host"]) for address in found):
            raise OriginError(_PRIVATE)
        return found


async def _is_private(url: URL) -> bool:
    try:
        found = await asyncio.get_running_loop().getaddrinfo(url.raw_host, None)
    except socket.gaierror:
        return False  # Only a proxy may know the name.
    return not all(_is_public(str(address[0])) for *_, address in found)


def _is_public(host: str) -> bool:
    address = ipaddress.ip_address(host)
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_global and not address.is_multicast


def _reply(response: aiohttp.ClientResponse) -> Reply:
    """Whatever leaves it in doubt where the body ends is refused (RFC 9112, 6.3)."""
    fields: dict[str, str] = {}
    for raw_name, raw_value in response.raw_headers:
        name, value = raw_name.lower().decode("latin-1"), raw_value.strip().decode("latin-1")
        if not _FIELD.fullmatch(f"{name}:{value}"):
            raise OriginError(f"sent a header field that is not valid: {quoted(name[:100])}")
        fields[name] = f"{fields[name]}, {value}" if name in fields else value
    if sum(len(name) + len(value) for name, value in fields.items()) > _MAX_HEAD_BYTES:
        raise OriginError(f"sent more than {_MAX_HEAD_BYTES:,} bytes of header fields")
    if not 200 <= response.status <= 999:
        raise OriginError(f"answered with the status {response.status}, which is not a final one")
    coding, stated = fields.get("transfer-encoding"), fields.get("content-length")
    if response.status in (204, 304):
        coding, stated = None, "0"
    if coding is not None and (coding.lower() != "chunked" or stated is not None):
        raise OriginError("sent a Transfer-Encoding that srds cannot read")
    if stated is not None and not re.fullmatch(r"[0-9]{1,18}", stated):
        raise OriginError("sent a Content-Length that is not one number")
    length = None if stated is None else int(stated)
    chunks = _chunks(response, length, is_chunked=coding is not None)
    by_closing = coding is None and length is None
    return Reply(response.status, fields, length, chunks, response.close, by_closing)


async def _chunks(
    response: aiohttp.ClientResponse, length: int | None, *, is_chunked: bool
) -> AsyncIterator[bytes]:
    """aiohttp's parser passes over a framing field with odd white space in it, and yet shows that
    field as a clean one. So this checks that the body was framed as its fields say."""
    body, size, unframed = response.content, 0, is_chunked
    try:
        while not body.at_eof():
            try:
                async with asyncio.timeout(_WATCH_S):
                    if unframed:
                        chunk, ends_a_chunk = await body.readchunk()
                        unframed = not ends_a_chunk
                    else:
                        chunk = await body.read(_CHUNK_BYTES)
            except TimeoutError:
                _check_parser(response)
                continue
            size += len(chunk)
            if chunk:
                yield chunk
        await body.read()  # It raises an error that came with the last bytes.
    except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError) as error:
        error.__traceback__ = None  # The body keeps the error, which would keep the body.
        raise OriginError("ended the body early") from None
    if (unframed and size) or length not in (None, size):
        raise OriginError("sent a body that is not framed as its header fields say")


def _check_parser(response: aiohttp.ClientResponse) -> None:
    """At a bad chunk the parser closes the connection, but leaves the body's reader waiting."""
    if error := response.content.exception():
        raise error
    protocol = response.connection.protocol if response.connection else None
    if protocol is not None and isinstance(protocol.exception(), aiohttp.http.HttpProcessingError):
        raise OriginError("sent a chunk that is not valid")


def _proxy_url(scheme: str, given: str) -> URL:
    """People leave a password's slashes unescaped, so the last `@` is what ends it."""
    kind, _, rest = (given if "://" in given else f"http://{given}").partition("://")
    login, _, address = rest.rpartition("@")
    # aiohttp encodes a login as Latin-1, so this keeps its bytes as they are.
    user, _, password = (unquote(os.fsencode(one), "latin-1") for one in login.partition(":"))
    try:
        url = URL(f"{kind}://{address}")
        if url.scheme in ("http", "https") and url.host and url.port:
            return url.with_user(user).with_password(password) if login else url
    except ValueError:
        pass
    raise InputError(f"the proxy in {scheme}_proxy is not http://[USER:PASSWORD@]HOST:PORT")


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


def _cause(error: BaseException) -> str:
    """Never aiohttp's own text, which repeats the URL or the proxy's."""
    by_proxy = "its proxy: " * isinstance(error, aiohttp.ClientProxyConnectionError)
    while error.__cause__:
        error = error.__cause__
    if isinstance(error, ssl.SSLCertVerificationError):
        cure = "for a private authority, set SSL_CERT_FILE at the server"
        return f"its certificate is not trusted ({error.verify_message}): {cure}"
    if isinstance(error, ssl.SSLError | socket.gaierror):
        return f"{by_proxy}{error.strerror}"
    if isinstance(error, OSError):
        return by_proxy + (os.strerror(error.errno) if error.errno else "no address answers")
    if isinstance(error, aiohttp.ServerDisconnectedError):
        return "it closed the connection"
    return "the address or a header field is not valid"
