"""TLS for an HTTP port: its certificate, and one client's session.

asyncio's own TLS keeps 256 KiB for each connection, cannot answer a client that has closed its
half, and cannot tell a client that speaks plain HTTP what is wrong. So the records are made here.
"""

import contextlib
import logging
import ssl
from pathlib import Path
from typing import NoReturn

from srds.common.model.errors import InputError
from srds.common.model.text import quoted

_HANDSHAKE = b"\x16"  # The first byte that any TLS client sends.
_RECORD_BYTES = 16 << 10

_log = logging.getLogger(__name__)


class Certificate:
    """A certificate chain and its key, in PEM. Both are read again when they are renewed."""

    def __init__(self, chain: Path, key: Path) -> None:
        self._chain, self._key = chain, key
        self._version = self._current_version()
        self._context = self._load()

    def context(self) -> ssl.SSLContext:
        if (version := self._current_version()) != self._version:
            self._version = version
            try:
                self._context = self._load()
            except InputError as error:
                _log.warning("the previous certificate stays in use: %s", error)
        return self._context

    def _current_version(self) -> list[tuple[int, int]]:
        with contextlib.suppress(OSError):
            found = self._chain.stat(), self._key.stat()
            return [(one.st_ino, one.st_ctime_ns) for one in found]
        return []

    def _load(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.options |= ssl.OP_NO_RENEGOTIATION
        context.set_alpn_protocols(["http/1.1"])
        chain, key = quoted(self._chain), quoted(self._key)
        first_certificate(self._chain)
        try:
            context.load_cert_chain(self._chain, self._key, self._refuse_passphrase)
        except ssl.SSLError as error:
            why = (error.reason or "no private key in PEM form").lower().replace("_", " ")
            raise InputError(f"{key} does not work as the key of {chain}: {why}") from None
        except OSError as error:
            raise InputError(f"cannot read the key {key}: {error.strerror}") from None
        return context

    def _refuse_passphrase(self) -> NoReturn:
        raise InputError(f"the key {quoted(self._key)} has a passphrase: give one without")


def first_certificate(chain: Path) -> str:
    """In a chain, that is the node's own."""
    try:
        content = chain.read_text("latin-1")
    except OSError as error:
        raise InputError(f"cannot read the certificate {quoted(chain)}: {error.strerror}") from None
    body = content.partition(ssl.PEM_HEADER)[2].partition(ssl.PEM_FOOTER)[0]
    certificate = f"{ssl.PEM_HEADER}{body}{ssl.PEM_FOOTER}\n"
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=certificate)
    except (ssl.SSLError, TypeError):
        raise InputError(f"{quoted(chain)} is not a certificate in PEM form") from None
    return certificate


def is_handshake(first_bytes: bytes) -> bool:
    return first_bytes.startswith(_HANDSHAKE)


class Session:
    """Turns bytes into records and back, with no socket. Its methods may raise ssl.SSLError."""

    def __init__(self, certificate: Certificate) -> None:
        self.ended_by_client = False
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = certificate.context().wrap_bio(self._incoming, self._outgoing, server_side=True)

    def decrypt(self, records: bytes) -> bytes:
        """This also advances the handshake, whose answers the next `encrypt` returns."""
        self._incoming.write(records)
        parts = []
        with contextlib.suppress(ssl.SSLWantReadError):
            while part := self._tls.read(_RECORD_BYTES):
                parts.append(part)
            self.ended_by_client = True
        return b"".join(parts)

    def encrypt(self, data: bytes) -> bytes:
        """A record at a time, since OpenSSL's buffer never shrinks."""
        records, view = [self._outgoing.read()], memoryview(data)
        for at in range(0, len(data), _RECORD_BYTES):
            self._tls.write(view[at : at + _RECORD_BYTES])
            records.append(self._outgoing.read())
        return b"".join(records)

    def end(self) -> None:
        """The next `encrypt` returns the notice that nothing more will be sent."""
        with contextlib.suppress(ssl.SSLError):  # The client's own notice is not waited for.
            self._tls.unwrap()
