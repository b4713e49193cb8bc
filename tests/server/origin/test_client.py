"""The HTTP client, against origins on loopback that write whatever bytes they like."""

import asyncio
import contextlib

import pytest

from srds.common.model.errors import InputError
from srds.server.origin import client
from srds.server.origin.receiving import for_clients
from srds.server.origin.replies import OriginError
from support.commands import run
from support.origin import Origin

OK = b"HTTP/1.1 200 OK\r\n"


def whole(body):
    return OK + b"Content-Length: %d\r\n\r\n%s" % (len(body), body)


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    for variable in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(variable, raising=False)
        monkeypatch.delenv(variable.upper(), raising=False)


async def body_of(http, url, **options):
    """Or the error's text."""

    async def get(fields):
        return await http.get(url, fields, **options)

    try:
        with contextlib.closing(for_clients(await get({}), url, get)) as reply:
            return b"".join([chunk async for chunk in reply.chunks])
    except OriginError as error:
        return str(error)


def get(url, **options):
    async def once():
        http = client.HttpClient()
        try:
            return await body_of(http, url, **options)
        finally:
            await http.close()

    return asyncio.run(once())


def exchange(*scripts, requests=None):
    """Each script answers one request: bytes to write, seconds to sleep, and None to close.
    The next request is made only when it has run."""

    async def talk():
        left, has_run = list(scripts), asyncio.Event()

        async def serve(reader, writer):
            with contextlib.suppress(OSError, EOFError), contextlib.closing(writer):
                while await reader.readuntil(b"\r\n\r\n"):
                    for step in left.pop(0):
                        if step is None:
                            has_run.set()
                            return
                        await asyncio.sleep(step) if isinstance(step, float) else writer.write(step)
                    has_run.set()

        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            url, http = (
                f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/",
                client.HttpClient(),
            )
            results = []
            for _ in range(requests or len(scripts)):
                has_run.clear()
                results.append(await body_of(http, url))
                await has_run.wait()
                await asyncio.sleep(0.02)
            await http.close()
            return results

    return asyncio.run(talk())


@pytest.mark.parametrize(
    "first",
    [
        [b"HTTP/1.1 103 Early Hints\r\nLink: </x>\r\n\r\n", 0.05, whole(b"a")],
        [b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 102 Processing\r\n\r\n" + whole(b"a")],
        [whole(b"a") + whole(b"unasked")],
        [whole(b"a"), 0.05, whole(b"unasked")],
        [whole(b"a"), 0.05, whole(b"unasked")[:30]],
        [whole(b"a"), 0.05, None],
    ],
)
def test_no_response_is_taken_for_the_next_ones(first):
    assert exchange(first, [whole(b"b")]) == [b"a", b"b"]


@pytest.mark.parametrize(
    "response",
    [
        OK + b"X-Bad : 1\r\nContent-Length: 4\r\n\r\nbody",
        OK + b"Transfer-Encoding: chunked \r\n\r\n4\r\nbody\r\n0\r\n\r\n",
        OK + b"Transfer-Encoding:\tChunked\t\r\n\r\n4\r\nbody\r\n0\r\n\r\n",
        OK + b"Transfer-Encoding : chunked\r\n\r\n4\r\nbody\r\n0\r\n\r\n",
        OK + b"Transfer-Encoding: chunked\r\nContent-Length: 2\r\n\r\n4\r\nbody\r\n0\r\n\r\n",
        OK + b"Transfer-Encoding: identity\r\n\r\nbody",
        OK + b"X: 1\r\n folded\r\nContent-Length: 4\r\n\r\nbody",
        OK + b"Content-Length: 4 \r\n\r\nbody",
        OK + b"Content-Length: 2\r\nContent-Length: 4\r\n\r\nbody",
        OK + b"Content-Length: +4\r\n\r\nbody",
        b"HTTP/1.1 200 OK\nContent-Length: 4\n\nbody",
    ],
)
def test_odd_framing_gives_the_right_body_or_an_error(response):
    (result,) = exchange([response, None], [response, None], requests=1)
    assert result == b"body" or isinstance(result, str)


@pytest.mark.parametrize(
    ("scripts", "cause"),
    [
        ([[whole(b"body")[:-1], None]], "early"),
        ([[OK + b"Transfer-Encoding: chunked\r\n\r\n4\r\nbody\r\n", None]], "early"),
        ([[OK + b"\r\nbo", None], [OK + b"\r\nbody", None]], "could not be confirmed"),
        ([[OK + b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n", 0.05, b"zz\r\n", None]], "chunk"),
        ([[b"SSH-2.0\r\n\r\n", None]], "not valid HTTP"),
        ([[OK + b"X: a\x01b\r\nContent-Length: 0\r\n\r\n"]], "not valid"),
        ([[b"HTTP/1.1 101 Switching\r\nUpgrade: x\r\nConnection: upgrade\r\n\r\n"]], "101"),
        ([[OK, *[0.05, b"X: drip\r\n"] * 8, None]], "no answer within"),
    ],
)
def test_a_bad_response_is_named(monkeypatch, scripts, cause):
    if "no answer" in cause:
        monkeypatch.setattr(client, "_HEAD_S", 0.2)
    assert cause in exchange(*scripts, requests=1)[0]


def test_a_body_that_ends_by_closing_is_confirmed():
    assert exchange(*[[OK + b"\r\nbody", None]] * 2, requests=1) == [b"body"]


def test_a_target_is_sent_as_it_was_spelt():
    with contextlib.closing(Origin()) as origin:
        origin.files["/@scope/a+~//b?c=/"] = lambda one: one.reply(200, one.path.encode())
        assert get(f"{origin.url}/@scope%2fa%2B%7e//b?c=%2F") == b"/@scope%2fa%2B%7e//b?c=%2F"


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", "[::ffff:127.0.0.1]", "0x7f.1"])
def test_a_public_origin_leads_to_no_private_address(host):
    """The public address is only compared, and never dialled."""
    with contextlib.closing(Origin()) as origin:
        origin.put("/a", b"private")
        url = origin.url.replace("127.0.0.1", host) + "/a"
        assert "private address" in get(url, led_from="http://1.2.3.4/") and not origin.asked
        assert get(f"{origin.url}/a", led_from="http://127.0.0.2/") == b"private"


@pytest.mark.parametrize("password", ["se/cr@et", "se%2Fcr%40et"])
def test_a_proxy_gets_its_password_and_no_message_does(monkeypatch, password):
    with contextlib.closing(Origin()) as proxy:
        monkeypatch.setenv("http_proxy", proxy.url.replace("//", f"//me:{password}@"))
        assert proxy.put("http://127.0.0.1:1/a", b"a") == get("http://127.0.0.1:1/a")
        assert proxy.asked[0].headers["Proxy-Authorization"] == "Basic bWU6c2UvY3JAZXQ="
    assert get("http://127.0.0.1:1/a") == "cannot be reached: its proxy: Connection refused"
    monkeypatch.setenv("http_proxy", f"http://me:{password}@127.0.0.1:x")
    with pytest.raises(InputError, match=r"^the proxy in http_proxy is not") as refusal:
        client.HttpClient()
    assert "cr" not in str(refusal.value)


def test_a_proxys_password_need_not_be_ascii(monkeypatch):
    with contextlib.closing(Origin()) as proxy:
        monkeypatch.setenv("http_proxy", proxy.url.replace("//", "//me:\u0436@"))
        get("http://127.0.0.1:1/a")
        assert proxy.asked[0].headers["Proxy-Authorization"] == "Basic bWU60LY="


def test_a_certificate_is_verified(tmp_path, monkeypatch):
    files = tmp_path / "cert.pem", tmp_path / "key.pem"
    key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", files[1])
    name = ("-subj", "/CN=origin", "-addext", "subjectAltName=IP:127.0.0.1")
    run("openssl", "req", "-x509", *key, *name, "-out", files[0])
    with contextlib.closing(Origin(files)) as secure:
        body = secure.put("/a", b"a")
        assert "certificate is not trusted" in get(f"{secure.url}/a")
        monkeypatch.setenv("SSL_CERT_FILE", str(files[0]))
        assert get(f"{secure.url}/a") == body
