"""The gateway's routes over a real socket, with the library in a dictionary behind them."""

import email
import json
import re
from http.client import HTTPConnection, IncompleteRead
from types import SimpleNamespace
from urllib.parse import quote, unquote_to_bytes, urljoin

import pytest
from blake3 import blake3

from srds.common.store.catalogue import Catalogue, Entry
from srds.user.errors import DiskFullError, FetchError, FileChangedError, NoSuchFileError
from srds.user.gateway import routes as gateway
from srds.user.gateway.content import Content
from support.commands import invoke
from support.pages import serving
from support.service import http

ODD = b'<b>"caf\xe9"\r\nX: 100% #1?&amp;/java:script'
NAMES = [b"a", b"d.txt", b"d/e/f", b"d/e/g", b"d/e0", b"d/h.ts", b"d0", b"site/index.html", ODD]
WGET = {"User_Agent": "Wget/1.21", "Accept": "*/*"}


class Library:
    """Each of `faults` is called in turn, one before each chunk of four bytes."""

    name = "user-1"

    def __init__(self):
        self.files, self.faults, self.reads = {}, [], []
        self.replica = SimpleNamespace(catalogue=Catalogue())

    def put(self, files, modified_s=1_000_000_000):
        self.files |= files
        entries = [
            Entry(name, len(data), blake3(data).digest(), modified_s=modified_s)
            for name, data in sorted(self.files.items())
        ]
        self.replica.catalogue = Catalogue(serial=1, entries=tuple(entries))

    async def look_up(self, loop, user, name):
        if name not in self.files:
            raise NoSuchFileError("no such file")
        return self.replica.catalogue.by_name[name]

    response = Content.response

    def has(self, entry):
        return True

    def short_hit(self, entry):
        return b""

    async def read(self, entry, start, stop, *, ranged, party, note):
        self.reads.append((start, stop, ranged, party))
        for offset in range(start, stop, 4):
            if self.faults:
                self.faults.pop(0)()
            if blake3(self.files[entry.name]).digest() != entry.digest:
                raise FileChangedError("changed")
            yield self.files[entry.name][offset : min(stop, offset + 4)]

    def get(self, path, method="GET", **headers):
        return http(self.url + path, method, **headers)


@pytest.fixture
def site(monkeypatch):
    made = Library()
    made.put({name: b"0123456789" + name for name in NAMES})
    monkeypatch.setattr(gateway, "look_up", made.look_up)
    with serving(gateway.Gateway(None, made, made)) as made.url:
        yield made


def links(reply):
    assert reply.headers["Content-Type"] == "text/html; charset=utf-8"
    return re.findall(r'<a href="([^"]*)"', reply.body.decode())


def failing(error):
    def fail():
        raise error

    return fail


@pytest.mark.parametrize("more", [0, 1000])
def test_the_json_listing_is_the_released_one(site, more):
    site.put({b"many/%d" % number: b"" for number in range(more)})
    files = [
        {
            "name": name.decode("utf-8", "surrogateescape"),
            "size": len(data),
            "digest": blake3(data).hexdigest(),
            "url": "/files/" + quote(name),
        }
        for name, data in sorted(site.files.items())
    ]
    asked = [(path, {"Accept": "*/*"}) for path in ("/", "/files", "/files/")]
    asked += [("/files", WGET), ("/files/", WGET | {"Accept": "application/json"})]
    asked += [("/files/", {"Accept": "text/html;q=0.5, */*"}), ("/files/", {})]
    for path, headers in asked:
        assert site.get(path, **headers).body.decode() == (
            json.dumps({"format": 1, "files": files}) + "\n"
        )
    assert site.get("/files", "HEAD").status == 200


@pytest.mark.parametrize(
    ("path", "headers"),
    [("/files/", WGET), ("/files/index.html", {}), ("/", {"Accept": "text/html, */*"})],
)
def test_a_crawler_finds_every_file(site, path, headers):
    found, pages = {}, [path]
    for page in pages:
        reply = site.get(page, **headers)
        if "ETag" in reply.headers:
            found[unquote_to_bytes(page).removeprefix(b"/files/")] = reply.body
        else:
            assert b"<b>" not in reply.body
            pages += [urljoin(page, link) for link in links(reply) if link != "../"]
    found[b"site/index.html"] = found.pop(b"site/")
    assert found == site.files


def test_a_page_has_only_its_own_folder(site):
    assert links(site.get("/files/d/")) == ["../", "e/", "e0", "h.ts"]
    assert b">h.ts</a><td>16 B<td>2001-09-09 01:46" in site.get("/files/d/").body
    site.put({b"d/%04d" % number: b"" for number in range(1000)})
    assert len(set(links(site.get("/files/d/")))) == 1004
    assert site.get("/files/d/", If_None_Match="*").status == 304
    assert site.get("/files/d/", If_Match='"old"').status == 412


def test_the_librarys_own_index_file_comes_first(site):
    site.put({b"index.html": b"own"})
    assert site.get("/files/index.html").body == site.get("/files/", **WGET).body == b"own"
    assert (
        site.get("/files/index.html").headers["Content-Security-Policy"]
        == "sandbox allow-downloads"
    )
    assert json.loads(site.get("/files/").body)["format"] == 1


@pytest.mark.parametrize(
    ("path", "status", "location"),
    [
        ("/files/d", 301, "d/"),
        ("/files/d%2fe?x=/y", 301, "d%2Fe/"),
        ("/files/" + quote(ODD.split(b"/")[0]), 301, quote(ODD.split(b"/")[0]) + "/"),
        *((f"/files/{path}", 200, None) for path in ("./a", "d//e/./f", "d/e/../h.ts?x", "d/.")),
        ("http://localhost/files/a", 200, None),
        *((f"/files/{path}", 404, None) for path in ("a/", "d/e/f/", "x/", "d/index.html", "%00")),
        *((f"/files/{path}", 404, None) for path in ("../files/a", "%2e%2e/", "d/../../../a")),
    ],
)
def test_paths(site, path, status, location):
    connection = HTTPConnection(site.url.removeprefix("http://"))
    connection.request("GET", path)
    reply = connection.getresponse()
    assert (reply.status, reply.headers["Location"]) == (status, location)
    connection.close()


def test_get_refuses_a_folder(site, tmp_path):
    for name in ("site", "site/", "d", "d/", "index.html"):
        invoke("get", name, "-o", tmp_path / "out", "--url", site.url, status=2)
    assert not list(tmp_path.iterdir())


def test_the_catalogue_alone_answers_what_has_no_bytes_of_the_file(site):
    head = site.get("/files/d/h.ts", "HEAD").headers
    assert (head["Content-Type"], head["Content-Length"]) == ("video/mp2t", "16")
    assert head["Last-Modified"] == "Sun, 09 Sep 2001 01:46:40 GMT"
    assert site.get("/files/d/h.ts", If_Modified_Since=head["Last-Modified"]).status == 304
    refused = site.get("/files/a", If_Match=head["ETag"], Range="bytes=1-")
    assert (refused.status, int(refused.headers["Content-Length"])) == (412, len(refused.body))
    assert site.get("/files/a", Range="bytes=11-").headers["Content-Range"] == "bytes */11"
    assert site.reads == []


def test_a_file_is_never_dated_after_its_response(site):
    site.put({}, modified_s=1 << 40)
    headers = site.get("/files/a").headers
    dates = [email.utils.parsedate_to_datetime(headers[name]) for name in ("Last-Modified", "Date")]
    assert dates[0] <= dates[1] and "a" in links(site.get("/files/index.html"))


def test_several_ranges_come_as_parts(site):
    reply = site.get("/files/d.txt", Range="bytes=8-,0-1", Srds_Party="6")
    whole = f"Content-Type: {reply.headers['Content-Type']}\r\n\r\n".encode() + reply.body
    parts = email.message_from_bytes(whole).get_payload()
    assert [(part["Content-Range"], part.get_payload()) for part in parts] == [
        ("bytes 8-14/15", "89d.txt"),
        ("bytes 0-1/15", "01"),
    ]
    assert site.reads == [(8, 15, True, 6), (0, 2, True, 6)]
    assert {site.get("/files/a", Srds_Party=n).status for n in ("-1", "5001", "\xb2")} == {400}


@pytest.mark.parametrize("asked", ["bytes=0-", "bytes=0-1,3-4"])
def test_a_failure_before_the_first_byte_is_a_status(site, asked):
    for error, status in ((FetchError("no path"), 503), (DiskFullError("full"), 507)):
        site.faults = [failing(error)]
        reply = site.get("/files/a", Range=asked)
        assert (reply.status, reply.body) == (status, f"{error}\n".encode())


def test_a_file_replaced_before_the_first_byte_is_judged_again(site):
    old = site.get("/files/a", "HEAD").headers["ETag"]
    site.faults = [lambda: site.put({b"a": b"second"})]
    reply = site.get("/files/a", Range="bytes=2-", If_Range=old)
    assert (reply.status, reply.body) == (200, b"second")
    site.faults = [lambda: site.put({b"a": b"third"})]
    assert site.get("/files/a", If_Match=reply.headers["ETag"]).status == 412
    site.faults = [failing(FileChangedError())] * 3
    assert b"keeps changing" in site.get("/files/a").body


def test_a_file_replaced_later_ends_short(site, tmp_path):
    site.faults = [lambda: None, lambda: site.put({b"a": b"another one"})]
    with pytest.raises(IncompleteRead) as cut:
        site.get("/files/a")
    assert cut.value.partial == b"0123"
    site.faults = [lambda: None, failing(FetchError())]
    done = invoke("get", "a", "-o", tmp_path, "--url", site.url, status=1)
    assert "cut short at 4 of 11 bytes" in done.stderr and not list(tmp_path.iterdir())
