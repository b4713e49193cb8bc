"""What an HTTP client sees of an origin's responses, through real processes."""

import contextlib
import json
import socket
from http.client import HTTPConnection, IncompleteRead
from urllib.parse import urlsplit

import pytest

from srds import Network
from support.commands import MIB, invoke, run
from support.installs import TODAY
from support.memory_mirror import HOUR, data, named
from support.origin import Origin
from support.service import http, up
from support.site import Site

pytestmark = pytest.mark.xdist_group("origin-responses")
OLD_DATE, DATE = "Sun, 06 Nov 1994 08:49:37 GMT", "Mon, 06 Nov 1995 08:49:37 GMT"


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    folder = tmp_path_factory.mktemp("responses")
    (folder / "password").write_text("secret\n")
    with contextlib.ExitStack() as stack:
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("no_proxy", "127.0.0.1")
        origin = stack.enter_context(contextlib.closing(Origin()))
        options = f"--origin=o={origin.url}", "-H1", "-r1", "--cache=20MB"
        password = f"--http-password-file={folder / 'password'}"
        service = stack.enter_context(up(None, folder / "state", *options, password))
        service.origin = origin
        yield service


def connect(net):
    return contextlib.closing(HTTPConnection(urlsplit(net.urls["user-1"]).netloc, timeout=60))


def get(net, target, method="GET", **fields):
    """With the target as it is spelt, and with no redirect followed."""
    with connect(net) as connection:
        fields = {"authorization": "Bearer secret"} | named(fields)
        connection.request(method, f"/files/{target}", headers=fields)
        reply = connection.getresponse()
        reply.body = reply.read()
        return reply


def test_the_origins_fields_pass_but_no_cookie_and_no_password(net):
    own = {"Cache-Control": HOUR, "X-Own": "1", "ETag": 'W/"1"', "Content-Type": "text/html"}
    net.origin.put("/fields", b"<p>", Set_Cookie="a=b", Access_Control_Allow_Origin="*", **own)
    first, second = (get(net, "o/fields", Cookie="c=d", X_Asked="1") for _ in range(2))
    for reply in (first, second, get(net, "o/fields", "HEAD")):
        assert {name: reply.headers[name] for name in own} == own and reply.headers["Age"]
        assert not {"Set-Cookie", "Access-Control-Allow-Origin"} & set(reply.headers)
        assert reply.headers["Content-Security-Policy"].startswith("sandbox")
    assert second.headers["Cache-Status"] == "srds; hit"
    (asked,) = (one.headers for one in net.origin.asked if one.path == "/fields")
    assert [asked[name] for name in ("X-Asked", "Cookie", "Authorization")] == ["1", None, None]
    assert get(net, "o/fields", If_None_Match='"1"').status == 304
    assert get(net, "o/fields", Range="bytes=1-", If_Range='W/"1"').status == 200


def test_the_target_goes_as_it_was_spelt_but_for_its_dots(net):
    net.origin.files["/@a/b//c?d=/../"] = lambda one: one.reply(200, one.path.encode())
    assert get(net, "/o/./x/../@a%2fb//c?d=/../").body == b"/@a%2fb//c?d=/../"
    assert [get(net, target).status for target in ("o%2fa", "o/..%2fa", "o/../../a")] == [404] * 3
    assert get(net, "o/" + "a" * 9000).status == 414


def test_any_status_is_passed_on_with_its_body(net):
    for status in (403, 404, 500, 599):
        net.origin.files[f"/{status}"] = lambda one, status=status: one.reply(status, b"why")
        reply = get(net, f"o/{status}", Range="bytes=1-", If_None_Match="*")
        assert (reply.status, reply.body) == (status, b"why")


def test_a_redirect_that_moves_back_is_news_to_a_client(net):
    for name, date in (("v1", OLD_DATE), ("v2", DATE)):
        net.origin.put(
            f"/{name}", name.encode(), ETag='"1"', Last_Modified=date, Cache_Control=HOUR
        )
    held = {}
    for name in ("v2", "v1"):
        net.origin.files["/latest"] = lambda one, to=name: one.reply(302, headers={"Location": to})
        for condition in held or [None]:
            reply = get(net, "o/latest", **{condition: held[condition]} if condition else {})
            assert reply.body == name.encode() and "no-cache" in reply.headers["Cache-Control"]
        held = {"If-None-Match": reply.headers["ETag"]}
        held["If-Modified-Since"] = reply.headers["Last-Modified"]


def test_other_bytes_under_the_same_tag_are_not_joined(net):
    def answer(body):
        return lambda one: one.reply(200, body, {"ETag": '"1"', "Last-Modified": DATE})

    net.origin.files["/tagged"] = answer(b"first")
    get(net, "o/tagged")
    net.origin.files["/tagged"] = answer(b"later")
    for validator in ('"1"', DATE) * 2:
        fields = {"Range": "bytes=2-", "If-Range": validator, "Cache-Control": "no-cache"}
        assert get(net, "o/tagged", **fields).body == b"later"


def test_a_page_is_changed_only_for_who_wants_a_page(net):
    page = b'<a href="/a">' * 30_000
    for path in ("/gtk+3.0/", "/gtk+3.0/list.html"):
        net.origin.put(path, page, Content_Type="text/html")
    net.origin.files["/gtk+3.0"] = lambda one: one.reply(301, headers={"Location": "/gtk+3.0/"})
    assert get(net, "o/gtk+3.0").headers["Location"] == "./gtk+3.0/"
    local = page.replace(b"/a", b"../../o/a")
    assert get(net, "o/gtk+3.0/").body == get(net, "o/gtk+3.0/", Range="bytes=9-").body == local
    assert get(net, "o/gtk+3.0/list.html", Accept="text/html").body == local
    assert get(net, "o/gtk+3.0/list.html").body == page


def test_a_private_body_passes_whole_or_is_seen_to_be_cut(net):
    body = net.origin.put("/private", data(5 * MIB), Cache_Control="private, no-store")
    reply = get(net, "o/private")
    assert reply.body == body and reply.headers["Cache-Control"] == "private, no-store"
    assert get(net, "o/private", "HEAD").headers["Content-Length"] == str(len(body))
    fields = {"Cache-Control": "no-store", "Content-Length": None, "Transfer-Encoding": "chunked"}
    cut = b"%x\r\n%s\r\n" % (len(body), body)
    net.origin.files["/cut"] = lambda one: one.reply(200, cut, fields)
    with pytest.raises(IncompleteRead):
        get(net, "o/cut")
    with connect(net) as old_client, pytest.raises(ConnectionResetError):
        old_client.send(b"GET /files/o/cut HTTP/1.0\r\nAuthorization: Bearer secret\r\n\r\n")
        while old_client.sock.recv(MIB):
            pass
    listed = json.loads(get(net, "", Accept="application/json").body)["files"]
    assert not {"o/private", "o/cut"} & {file["name"] for file in listed}


def test_srds_get_saves_only_a_whole_file_of_an_origin(net, tmp_path):
    body = data(2 * MIB)
    chunked = {"Cache-Control": "no-store", "Content-Length": None, "Transfer-Encoding": "chunked"}
    net.origin.files["/half"] = lambda one: one.reply(200, b"%x\r\n%s" % (3 * MIB, body), chunked)
    options = "--state", net.state, "--http-password-file", net.state.with_name("password")
    for name, control in (("kept", HOUR), ("passed", "no-store")):
        net.origin.put(f"/{name}", body, Cache_Control=control)
        invoke("get", f"o/{name}", "--out", tmp_path, *options)
    assert "cut short" in invoke("get", "o/half", "--out", tmp_path, *options, status=1).output
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {
        "kept": body,
        "passed": body,
    }


def test_a_crawler_does_not_enter_an_origin(net, tmp_path):
    net.origin.put("/", b'<a href="crawled">', Content_Type="text/html")
    net.origin.put("/crawled", b"a")
    get(net, "o/crawled")
    before, login = len(net.origin.asked), "--header=Authorization: Bearer secret"
    run(
        "wget", "-q", "--no-proxy", "-r", "-np", login, net.urls["user-1"] + "/files/", cwd=tmp_path
    )
    assert len(net.origin.asked) == before


def test_two_hosts_are_refused(net):
    with socket.create_connection(("127.0.0.1", urlsplit(net.urls["user-1"]).port)) as client:
        client.sendall(b"GET /health HTTP/1.1\r\nHost: a\r\nhost: a\r\n\r\n")
        assert client.makefile("rb").readline().startswith(b"HTTP/1.1 400")


@pytest.mark.slow
def test_an_origin_with_credentials_is_not_for_anyone(library, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (logins := tmp_path / "logins").write_text("paid=me:secret\nfree=me:secret\n")
    with contextlib.closing(Origin()) as origin:
        body = origin.put("/a", b"a", Cache_Control=HOUR)
        options = [f"--origin={name}={origin.url}" for name in ("paid", "free")]
        options += ["--cache=20MB", "--open-origin=free"]
        network = Network.from_links({"hub": ["near", "far"]})
        with contextlib.closing(Site(TODAY, tmp_path / "site", library, network, *options)) as site:
            site.start(TODAY, "server", options=[f"--origin-credentials={logins}"])
            site.open_to_anyone("far")
            site.start(TODAY, "hub", "near", "far")
            assert site.get("near", "paid/a").body == site.get("far", "free/a").body == body
            refusal = site.get("far", "paid/a")
            assert refusal.status == 403 and b"--open-origin" in refusal.body
            for path in ("/files", "/tiers"):
                assert b"paid" not in http(site.urls["far"] + path).body
