"""`srds up --origin`: its options, and what plain HTTP clients get from origins on loopback."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from srds import Network
from support.commands import invoke, run
from support.installs import TODAY
from support.origin import Origin
from support.service import http, up
from support.site import Site

slow = pytest.mark.slow
pytestmark = pytest.mark.xdist_group("origins")
HOUR = "max-age=3600"


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ((), "nothing to serve"),
        (("--origin=http://127.0.0.1/a",), "NAME=URL"),
        (("--origin=a/b=http://127.0.0.1",), "NAME=URL"),
        (("--origin=a=ftp://127.0.0.1",), "http:// or https://"),
        (("--origin=a=http://127.0.0.1:x",), "http:// or https://"),
        (("--origin=a=http://me:secret@127.0.0.1",), "--origin-credentials"),
        (("--origin=a=http://127.0.0.1",) * 2, "two origins"),
        (("--origin=a=http://127.0.0.1",), "--cache 20GB"),
        (("--origin=a=http://127.0.0.1", "--origin-disk=half"), "not a size"),
        (("--origin=a=http://127.0.0.1", "-M1GB", "--origin-credentials=logins"), "line 2"),
    ],
)
def test_a_bad_origin_is_refused(tmp_path, monkeypatch, options, hint):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "logins").write_text("# The name is missing.\nme:secret\n")
    output = invoke("up", "--state=state", *options, status=2).output
    assert hint in output and "secret" not in output


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    folder = tmp_path_factory.mktemp("origins")
    (folder / "logins").write_text("debian = me:secret\n")
    with contextlib.ExitStack() as stack:
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("no_proxy", "127.0.0.1")
        names = "debian", "wheels"
        origins = {name: stack.enter_context(contextlib.closing(Origin())) for name in names}
        options = [f"--origin={name}={origin.url}" for name, origin in origins.items()]
        options += ["-H2", "-r1", "--cache=20MB", f"--origin-credentials={folder / 'logins'}"]
        service = stack.enter_context(up(None, folder / "state", *options))
        service.origins = origins
        yield service


@slow
def test_what_an_http_client_sees(net):
    origin = net.origins["wheels"]
    for header in ({"Cache_Control": "no-cache"}, {"Pragma": "no-cache"}):
        old = net.get("user-1", "wheels/a").body
        new = origin.put("/a", repr(header).encode(), Cache_Control=HOUR)
        assert net.get("user-1", "wheels/a").body == old
        assert net.get("user-1", "wheels/a", **header).body == new
    assert net.get("user-2", "wheels/a", Range="bytes=1-2").body == new[1:3]
    assert net.get("user-1", "wheels/a").headers["Cache-Status"] == "srds; hit"
    checked = net.get("user-1", "wheels/a", Cache_Control="no-cache")
    assert checked.headers["Cache-Status"] == "srds; fwd=stale"
    origin.files["/folder"] = lambda one: one.reply(301, headers={"Location": "/folder/"})
    origin.put("/folder/", b'<a href="/a">a</a>', Content_Type="text/html")
    url = f"{net.urls['user-1']}/files/wheels/folder"
    assert run("curl", "-sL", "-w%{url_effective}", url) == f'<a href="../../wheels/a">a</a>{url}/'
    assert net.get("user-1", "wheels/missing").status == 404
    origin.files["/broken"] = lambda one: one.reply(500, b"out of order")
    reply = net.get("user-1", "wheels/broken")
    assert (reply.status, reply.body) == (500, b"out of order")
    origin.files["/cut"] = lambda one: one.reply(200, b"half", {"Content-Length": 8})
    reply = net.get("user-1", "wheels/cut")
    assert (reply.status, reply.body) == (502, b"the origin 'wheels' ended the body early\n")
    assert http(f"{net.urls['server']}/health").status == 200


@slow
def test_credentials_go_to_their_own_origin_alone(net):
    for name, sent in (("debian", "Basic bWU6c2VjcmV0"), ("wheels", None)):
        origin = net.origins[name]
        body = origin.put("/guarded", name.encode())
        assert net.get("user-1", f"{name}/guarded").body == body
        assert {asked.headers["Authorization"] for asked in origin.asked} == {sent}


@slow
def test_an_index_page_that_is_asked_for_before_the_first_catalogue(library, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with contextlib.closing(Origin()) as origin, ThreadPoolExecutor() as pool:
        page = origin.put("/simple/six/", b"six")
        network, options = Network.from_links({"hub": ["a", "b"]}), [f"--origin=pypi={origin.url}"]
        site = Site(TODAY, tmp_path / "site", library, network, *options, "--cache=20MB")
        with contextlib.closing(site):
            site.start(TODAY, "hub", "a")
            assert http(site.urls["a"] + "/files/").status == 503
            early = pool.submit(site.get, "a", "pypi/simple/six/")
            site.start(TODAY, "server")
            assert early.result().body == page
