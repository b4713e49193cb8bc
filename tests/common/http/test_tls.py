"""A port that speaks HTTPS."""

import os
import random
import socket
import ssl

import pytest

from srds.common.http.messages import PartialWrite, Response
from srds.common.http.options import HttpOptions
from srds.common.http.tls import Certificate
from srds.common.model.errors import InputError
from support.commands import MIB, run
from support.pages import make_certificate, paused_client, serving
from support.service import http

DATA = random.Random(0).randbytes(3 * MIB)


@pytest.fixture
def site(tmp_path):
    """The URL, and the files of its certificate and key."""

    async def body():
        position = 0
        while position < len(DATA):
            yield (write := PartialWrite(DATA[position : position + MIB]))
            position += write.taken

    async def pages(request):
        return Response(200, {"Content-Length": str(len(DATA))}, b"", body())

    files = make_certificate(tmp_path)
    with serving(pages, certificate=Certificate(*files)) as url:
        yield url, *files


def connect(url, cert, name="mirror.example"):
    context = ssl.create_default_context(cafile=cert)
    return context.wrap_socket(paused_client(url), server_hostname=name, suppress_ragged_eofs=False)


def test_pipelined_answers_reach_a_client_that_has_closed_its_half(site):
    url, cert, _ = site
    with connect(url, cert) as client:
        client.sendall(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n" * 2)
        socket.socket.shutdown(client, socket.SHUT_WR)
        heads = b"".join(iter(lambda: client.recv(MIB), b"")).split(DATA)
    assert [head[:12] for head in heads] == [b"HTTP/1.1 200", b"HTTP/1.1 200", b""]


def test_plain_http_is_told_to_use_https_and_a_failed_handshake_harms_nobody(site, caplog):
    url, cert, _ = site
    reply = http(url)
    assert reply.status == 400 and b"https://" in reply.body
    with paused_client(url) as broken:
        broken.sendall(b"\x16" + bytes(99))
        assert b"HTTP" not in broken.recv(99)
    with pytest.raises(ssl.SSLCertVerificationError):
        connect(url, cert, "other.example")
    connect(url, cert).close()
    assert not caplog.text


def test_a_renewed_certificate_is_used_once_its_key_is_there_too(site, tmp_path, caplog):
    url, cert, key = site
    new_cert, new_key = make_certificate(tmp_path, "new.example")
    os.replace(cert, old_cert := tmp_path / "old")
    os.link(new_cert, cert)
    connect(url, old_cert).close()
    assert "previous certificate stays" in caplog.text
    os.replace(new_key, key)
    connect(url, new_cert, "new.example").close()


def test_files_that_cannot_be_used_are_named(tmp_path):
    cert, key = make_certificate(tmp_path)
    other_key, locked = make_certificate(tmp_path, "other")[1], tmp_path / "locked"
    run("openssl", "pkey", "-in", key, "-aes128", "-passout", "pass:word", "-out", locked)
    for given_cert, given_key, cause in [
        (None, key, "needs --tls-cert"),
        (tmp_path / "none", key, "cannot read the certificate"),
        (cert, tmp_path / "none", "cannot read the key"),
        (key, cert, "is not a certificate"),
        (cert, None, "no private key"),
        (cert, other_key, "mismatch"),
        (cert, locked, "has a passphrase"),
    ]:
        with pytest.raises(InputError, match=cause):
            HttpOptions(tls_cert=given_cert, tls_key=given_key).certificate()
