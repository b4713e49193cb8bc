"""Talk HTTP to a running node."""

import contextlib
import http.client
import json
import os
import ssl
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

import msgspec
from blake3 import blake3

from srds.common.http.password import authorization, read_password
from srds.common.http.tls import first_certificate
from srds.common.model.errors import InputError, SrdsError
from srds.common.model.text import printable, quoted
from srds.common.store.digest import BLOCK_BYTES, NO_DIGEST, combine
from srds.common.store.storage import drafted
from srds.common.wire.status import OwnStatus, Status
from srds.launch.workspace import check_writable

_TIMEOUT_S = 30.0
_DOWNLOAD_TIMEOUT_S = 86_400.0  # The node has limits of its own on a delivery.

OnProgress = Callable[[int, int], None]
"""Told the bytes received so far, and the file's size."""

_credentials: dict[str, str] = {}


def use_password(path: Path | None) -> None:
    """Present this file's password in every request of this process, or with no file none."""
    _credentials.clear()
    if path:
        _credentials["Authorization"] = authorization(read_password(path))


def use_certificate(path: Path | None) -> None:
    """Accept only this certificate, at any address. With no file, trust the usual authorities."""
    _PinnedConnection.certificate = (
        ssl.PEM_cert_to_DER_cert(first_certificate(path)) if path else b""
    )


class _PinnedConnection(http.client.HTTPSConnection):
    certificate = b""

    def connect(self) -> None:
        super().connect()
        if self.sock.getpeercert(binary_form=True) != self.certificate:
            raise ssl.SSLCertVerificationError("it is not the one that --tls-cert names")


class _Https(urllib.request.HTTPSHandler):
    def https_open(self, req: urllib.request.Request) -> http.client.HTTPResponse:
        if not _PinnedConnection.certificate:
            return super().https_open(req)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE  # `connect` compares.
        return self.do_open(_PinnedConnection, req, context=context)


def base_url(address: str) -> str:
    """The URL of a node whose address was typed with or without `http://`."""
    scheme = "https" if _PinnedConnection.certificate else "http"
    return (address if "://" in address else f"{scheme}://{address}").rstrip("/")


class _Redirects(urllib.request.HTTPRedirectHandler):
    """Follows a proxy's redirects, but not the one from a folder's name to its page."""

    def redirect_request(self, req: urllib.request.Request, *answer: Any) -> Any:
        return None if answer[-1].endswith("/") else super().redirect_request(req, *answer)


@contextlib.contextmanager
def request(
    url: str, timeout_s: float = _TIMEOUT_S, headers: dict[str, str] | None = None
) -> Iterator[http.client.HTTPResponse]:
    if not url.startswith(("http://", "https://")):
        raise InputError(f"{quoted(url)} is not an HTTP address")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}), _Redirects, _Https)
    try:
        asked = urllib.request.Request(url, headers=headers or {})
        for name, value in _credentials.items():
            asked.add_unredirected_header(name, value)  # A redirect may lead to another host.
        with direct.open(asked, timeout=timeout_s) as response:
            yield response
    except urllib.error.HTTPError as error:
        if error.code == 401:
            why = "refused the password" if _credentials else "asks for a password"
            raise InputError(f"{url} {why}: see --http-password-file") from None
        kind = InputError if error.code in (301, 404) else SrdsError
        raise kind(printable(error.read(2000).strip()) or f"{url} answered {error.code}") from None
    except http.client.InvalidURL as error:
        raise InputError(f"{quoted(url)} is not an HTTP address: {error}") from None
    except (
        urllib.error.URLError,
        http.client.HTTPException,
        ConnectionError,
        TimeoutError,
        ssl.SSLError,
    ) as error:
        cause = getattr(error, "reason", error)
        if isinstance(cause, ssl.SSLCertVerificationError):
            why = getattr(cause, "verify_message", cause.args[0])
            raise InputError(
                f"the certificate of {url} is not trusted ({why}): give the node's own with "
                "--tls-cert, or its authority's in SSL_CERT_FILE"
            ) from None
        raise SrdsError(
            f"no answer from {url} ({cause}): is the node running? See --url and --state"
        ) from None


def get_json(url: str) -> Any:
    with request(url) as response:
        try:
            return json.load(response)
        except ValueError:
            raise SrdsError(f"{url} is not an srds node") from None


def get_status(url: str) -> tuple[Status | OwnStatus, Any]:
    """The server's view of the network or another node's own, and the JSON that said so."""
    answer = get_json(f"{url}/status")
    try:
        if "node" in answer:
            return msgspec.convert(answer, OwnStatus), answer
        return msgspec.convert(answer, Status), answer
    except (msgspec.ValidationError, TypeError):
        raise SrdsError(f"{url} is not an srds node") from None


def save_file(
    url: str, name: str, out: Path | None, *, overwrite: bool, on_progress: OnProgress | None = None
) -> Path:
    """Fetch a file to `out`, a file or a folder. It gets its name only when it is verified."""
    target = out if out and not out.is_dir() else (out or Path()) / os.path.basename(name)
    check_writable(target)
    if os.path.lexists(target) and not overwrite:
        raise InputError(f"{quoted(target)} exists: choose another --out, or give --overwrite")
    with drafted(target) as draft:
        download(url, os.fsencode(name), draft, on_progress)
    return target


def download(
    url: str, name: bytes, target: Path, on_progress: OnProgress | None = None, party: int = 0
) -> None:
    """Write the file, and raise SrdsError unless it matches the digest that the node gave. A
    response that the node does not store has none, and need only be whole."""
    with (
        request(
            f"{url}/files/{quote(name)}", _DOWNLOAD_TIMEOUT_S, {"Srds-Party": str(party)}
        ) as response,
        open(target, "wb") as file,
    ):
        size, received, hashes = response.length or 0, 0, []
        digest = response.headers.get("Srds-Digest", response.headers.get("ETag"))
        if response.url.endswith("/") or not digest:  # It is a folder's page.
            raise InputError(f"the library has no file {quoted(name)}")
        is_whole = False
        with contextlib.suppress(ConnectionError, http.client.IncompleteRead):
            while block := response.read(BLOCK_BYTES):
                received += file.write(block)
                hashes.append(blake3(block).digest())
                if on_progress:
                    on_progress(received, size)
            is_whole = received >= size
        if not is_whole:
            raise SrdsError(
                f"{quoted(name)} was cut short at {received} of {size or 'its'} bytes: "
                "the node's log says why"
            )
        if digest not in (f'"{combine(hashes).hex()}"', NO_DIGEST):
            raise SrdsError(f"{quoted(name)} arrived damaged")
