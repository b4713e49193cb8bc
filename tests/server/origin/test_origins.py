"""The simulated network in front of real origins on loopback."""

import contextlib
import gzip
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate

import pytest

from srds.common.model.network import Network
from srds.common.model.settings import Settings, Tuning
from srds.sim.client import Fetch
from srds.sim.memory_network import MemoryNetwork
from srds.user.errors import FetchError, FolderError, NoSuchFileError, OriginFailedError
from support.commands import MIB, make_library, run
from support.origin import Origin
from support.simulated import finish, pass_time, sent

NETWORK = Network.from_links({"relay": ["ann", "bob"]})
HOUR = "max-age=3600"


def data(size, seed=0):
    return random.Random(seed).randbytes(size)


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    for variable in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(variable, raising=False)
        monkeypatch.delenv(variable.upper(), raising=False)


@pytest.fixture
def origin():
    with contextlib.closing(Origin()) as one:
        yield one


@pytest.fixture
def other():
    with contextlib.closing(Origin()) as one:
        yield one


@pytest.fixture
def start(tmp_path, origin):
    def network(*more, library=None, coding=None, url=None, credentials=None, **tuning):
        origins = (f"o={url or origin.url}", *more)
        timers = Tuning(frame_bytes=1 << 18, origins=origins, **tuning)
        settings = Settings(**coding or {"cache": "0"})
        net = MemoryNetwork(NETWORK, settings, timers, library, tmp_path / "state")
        net.wall_ns, net.credentials = time.time_ns(), credentials or {}
        net.start("server")
        net.settle()
        return net

    return network


def begin(net, name, user="ann", max_age_s=None):
    node = net.nodes[user]
    (fetch := Fetch(node, name, net.now, max_age_s=max_age_s)).begin()
    return fetch


def get(net, name, user="ann", max_age_s=None):
    return finish(net, [begin(net, name, user, max_age_s)])[user]


def fails(result, cause):
    return isinstance(result, OriginFailedError) and cause in str(result)


@pytest.mark.parametrize("size", [0, 30_000, 2 * MIB + 1])
def test_a_file_is_fetched_once_and_outlasts_a_restart(start, origin, size):
    body, net = (
        origin.put("/pool/a b+%.deb", data(size), Cache_Control=HOUR),
        start(coding={"cache": "9MB"}),
    )
    fetches = [begin(net, "o/pool/a b+%.deb", user) for user in NETWORK.users]
    assert finish(net, fetches) == {"ann": body, "bob": body}
    pass_time(net, 2)
    net.settle()
    assert net.disks["bob"].cache.names() or not size
    for name in ("server", "ann"):
        net.start(name)
    assert get(net, "o/pool/a b+%.deb") == body and len(origin.asked) == 1


@pytest.mark.parametrize("more", [{}, {"placement": "grouped"}, {"relay_cache": "100kB"}])
def test_fetched_files_are_cached_and_coded_like_any_other(start, origin, more):
    net = start(coding={"cache": "200kB"} | more)
    bodies = {
        name: origin.put(f"/{name}", data(200_000, name), Cache_Control=HOUR) for name in "ab"
    }
    for name, user in zip("ab", NETWORK.users, strict=True):
        assert get(net, f"o/{name}", user) == bodies[name]
    pass_time(net, 30)
    before = sent(net, "payload")
    fetches = [net.fetch("ann", "o/b", party=2), net.fetch("bob", "o/a", party=2)]
    assert finish(net, fetches) == {"ann": bodies["b"], "bob": bodies["a"]}
    assert sent(net, "payload") - before <= 200_000 and len(origin.asked) == 2


@pytest.mark.parametrize(
    ("headers", "fresh_s"),
    [
        ({"Cache-Control": "max-age=20"}, 20),
        ({"Cache-Control": 'Max-Age=1, s-maxage="20"'}, 20),
        ({"Cache-Control": "max-age=120", "Age": 100}, 20),
        ({"Expires": 20}, 20),
        ({"Last-Modified": -200}, 20),
        ({"Expires": "0", "Last-Modified": -1e6}, 0),
        ({"Cache-Control": "no-cache, max-age=20"}, 0),
        ({"Cache-Control": "max-age=20", "Vary": "*"}, 0),
        ({}, 0),
    ],
)
def test_a_copy_is_fresh_for_as_long_as_its_origin_says(start, origin, headers, fresh_s):
    net = start()
    for name in {"Expires", "Last-Modified"} & headers.keys():
        if not isinstance(headers[name], str):
            headers = headers | {name: formatdate(time.time() + headers[name], usegmt=True)}
    origin.put("/a", b"old", **headers)
    assert get(net, "o/a") == b"old"
    origin.put("/a", b"new", **headers)
    if fresh_s:
        pass_time(net, fresh_s - 5)
        assert get(net, "o/a") == get(net, "o/a", "bob") == b"old"
        pass_time(net, 7)
    assert get(net, "o/a") == b"new" and len(origin.asked) == 2


def test_a_client_can_have_an_index_checked_with_its_validators(start, origin):
    net, date = start(), formatdate(time.time() - 100, usegmt=True)
    origin.put("/Release", b"old", Cache_Control=HOUR, ETag='W/"1"', Last_Modified=date)
    assert get(net, "o/Release") == get(net, "o/Release", max_age_s=0) == b"old"
    asked = origin.asked[1].headers
    assert (asked["If-None-Match"], asked["If-Modified-Since"]) == ('W/"1"', date)
    origin.put("/Release", b"new", Cache_Control=HOUR)
    assert get(net, "o/Release", max_age_s=60) == b"old"
    assert get(net, "o/Release", max_age_s=0) == get(net, "o/Release", "bob") == b"new"


def test_an_index_is_never_older_than_the_file_that_names_it(start, origin):
    net, names = start(), ("dists/s/Release", "dists/s/main/Packages", "pool/a.deb")
    for version in (b"1", b"2"):
        for name in names:
            origin.put(f"/{name}", name.encode() + version, Cache_Control=HOUR)
        assert get(net, f"o/{names[0]}", max_age_s=0).endswith(version)
        assert get(net, f"o/{names[1]}").endswith(version)
        assert get(net, f"o/{names[2]}").endswith(b"1")


@pytest.mark.parametrize("tags", [('W/"1"', 'W/"2"'), (None, None), ('"1"', '"2"')])
def test_the_same_bytes_under_another_tag_change_nothing(start, origin, tags):
    net = start(coding={"cache": "1MB"})
    body = origin.put("/a", data(50_000), ETag=tags[0])
    assert get(net, "o/a") == body
    pass_time(net, 3)
    catalogue = net.server.edition.catalogue
    origin.put("/a", body, ETag=tags[1])
    assert get(net, "o/a", "bob") == body and len(origin.asked) == 2
    pass_time(net, 3)
    assert net.server.edition.catalogue is catalogue


def test_redirects_are_followed_and_credentials_stay_with_their_host(start, origin, other):
    net = start(credentials={"o": "Bearer secret"})
    body = other.put("/blob?signature=1", data(1000), Cache_Control=HOUR)
    places = {"/a": "b", "/b": f"{other.url}/blob?signature=1", "/loop": "loop", "/f": "file:///"}
    for path, place in places.items():
        origin.files[path] = lambda one, place=place: one.reply(302, headers={"Location": place})
    assert get(net, "o/a") == body
    other.files.clear()  # The address has expired.
    assert get(net, "o/a", "bob") == body and net.server.edition.catalogue.names == [b"o/a"]
    assert [asked.headers["Authorization"] for asked in origin.asked] == ["Bearer secret"] * 2
    assert [asked.headers["Authorization"] for asked in other.asked] == [None]
    assert fails(get(net, "o/loop"), "redirects more than") and origin.count("/loop") == 11
    assert fails(get(net, "o/f"), "not HTTP")


@pytest.mark.parametrize("framing", ["length", "chunks", "closing"])
def test_nothing_is_published_until_its_end_is_certain(start, origin, tmp_path, framing):
    net, body = start(), data(5000)

    def answer(one):
        cut = 1000 * (len(origin.asked) == 1)
        if framing == "chunks":
            whole = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
            headers = {"Content-Length": None, "Transfer-Encoding": "chunked"}
        else:
            whole, headers = body, {"Content-Length": len(body) if framing == "length" else None}
        one.reply(200, whole[: len(whole) - cut], headers)

    origin.files["/a"] = answer
    assert fails(get(net, "o/a"), "end") and not net.server.edition.catalogue.names
    assert not list((tmp_path / "state/origin").iterdir())
    assert get(net, "o/a") == body


def test_a_file_that_is_labelled_as_compressed_is_stored_as_it_came(start, origin):
    body = origin.put("/Packages.gz", gzip.compress(b"text"), Content_Encoding="gzip")
    assert get(start(), "o/Packages.gz") == body
    assert origin.asked[0].headers["Accept-Encoding"] == "identity"


def test_a_pages_links_to_origins_lead_through_the_gateway(start, origin, other):
    page = (
        f'<a href="{other.url}/p/a.whl#sha256=1" data-requires-python="&gt;=3">'
        "<a href='/simple/b/'><a HREF=../../x><a href=\"https://elsewhere.example/a?b&amp;c\">"
    ).encode()
    for path in ("/simple/a/", "/simple/a/notes.html"):
        origin.put(path, page, Content_Type="text/html")
    net = start(f"files={other.url}", url=f"{origin.url}/simple")
    assert get(net, "o/a/").decode() == (
        '<a href="../../files/p/a.whl#sha256=1" data-requires-python="&gt;=3">'
        f'<a href="../../o/b/"><a HREF="{origin.url}/x">'
        '<a href="https://elsewhere.example/a?b&amp;c">'
    )
    assert origin.asked[0].headers["Accept"].startswith("text/html")
    assert get(net, "o/a/notes.html") == page


def test_a_404_is_remembered_briefly_and_an_error_not_at_all(start, origin):
    net = start()
    assert isinstance(get(net, "o/a"), NoSuchFileError)
    origin.put("/a", b"a")
    assert isinstance(get(net, "o/a", "bob"), NoSuchFileError) and len(origin.asked) == 1
    pass_time(net, 6)
    assert get(net, "o/a") == b"a"
    origin.files["/b"] = lambda one: one.reply(503)
    assert fails(get(net, "o/b"), "the origin 'o' answered 503")
    origin.put("/b", b"b")
    assert get(net, "o/b") == b"b"


@pytest.mark.parametrize("was_a_file", [True, False])
def test_a_folder_replaces_all_that_was_known_of_its_name(start, origin, was_a_file):
    net = start()
    if was_a_file:
        origin.put("/a", b"a")
    get(net, "o/a")
    origin.files["/b"] = lambda one: one.reply(503)
    assert fails(get(net, "o/b"), "503") and net.server.problems(["/origin/o"])
    origin.files["/a"] = lambda one: one.reply(301, headers={"Location": "/a/"})
    origin.put("/a/", b"a page")
    assert isinstance(get(net, "o/a", max_age_s=0), FolderError)
    assert not net.server.problems(["/origin/o"])
    origin.files["/a"] = lambda one: one.reply(503)
    assert fails(get(net, "o/a", max_age_s=0), "503")


def test_a_stored_copy_outlasts_one_404_but_not_two(start, origin):
    net, body = start(), origin.put("/a", b"a")
    assert get(net, "o/a") == body
    origin.files.clear()
    assert get(net, "o/a", max_age_s=0) == body
    assert isinstance(get(net, "o/a", max_age_s=0), NoSuchFileError)
    pass_time(net, 2)
    assert not net.server.edition.catalogue.names


@pytest.mark.parametrize("fault", ["500", "origin", "server"])
def test_stored_files_are_served_while_all_else_fails(start, origin, fault):
    net = start(request_timeout_s=4)
    for name, control in (("a", "max-age=0"), ("strict", "max-age=0, must-revalidate")):
        body = origin.put(f"/{name}", name.encode(), Cache_Control=control)
        assert get(net, f"o/{name}") == body
    if fault == "500":
        origin.files = dict.fromkeys(("/a", "/b", "/strict"), lambda one: one.reply(500))
    elif fault == "origin":
        origin.close()
    else:
        net.kill("server")
        pass_time(net, 8)
    assert get(net, "o/a", max_age_s=0) == b"a"
    cause = {"500": "answered 500", "origin": "refused", "server": "reaches the server"}[fault]
    for name in ("o/b", "o/strict"):
        assert isinstance(error := get(net, name), FetchError) and cause in str(error)


def test_what_may_not_be_stored_is_passed_on_and_then_removed(start, origin, tmp_path):
    net, body = (
        start(coding={"cache": "1MB"}),
        origin.put("/a", data(9000), Cache_Control="private, " + HOUR),
    )
    assert get(net, "o/a") == get(net, "o/a") == body
    assert [asked.headers["If-None-Match"] for asked in origin.asked] == [None, None]
    pass_time(net, 6)
    assert not net.disks["bob"].cache.names() and not list((tmp_path / "state/origin").iterdir())


def test_a_slow_origin_gets_one_fetch_which_outlasts_the_first_client(start, origin, monkeypatch):
    """The wait is longer than the request timeout, and the first client's node dies in it."""
    body, release = data(9000), threading.Event()
    origin.files["/a"] = lambda one: release.wait(60) and one.serve(body, {"Cache-Control": HOUR})
    net = start(request_timeout_s=3)
    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(net.server.library.origins, "_spawn", pool.submit)
        begin(net, "o/a")
        pass_time(net, 1)
        net.kill("ann")
        fetches = [begin(net, "o/a", "bob") for _ in range(5)]
        pass_time(net, 6)
        release.set()
    finish(net, fetches)
    assert [fetch.result for fetch in fetches] == [body] * 5 and len(origin.asked) == 1


def test_the_store_evicts_the_least_requested_and_never_what_is_being_read(start, origin, tmp_path):
    net = start(origin_disk="3MiB", downloads="1MiB")
    sizes = {"read": 2 * MIB, "liked": MIB // 2, "other": MIB // 2, "new": MIB // 2}
    bodies = {n: origin.put(f"/{n}", data(s, n), Cache_Control=HOUR) for n, s in sizes.items()}
    (paused := begin(net, "o/read", "bob")).pause_at = 1
    net.run_until(lambda: paused.data)
    for name in ("liked", "liked", "liked", "other", "other", "new"):
        pass_time(net, 5 * (name == "new"))
        assert get(net, f"o/{name}") == bodies[name]
    assert net.server.edition.catalogue.names == [b"o/liked", b"o/new", b"o/read"]
    assert sum(path.stat().st_size for path in (tmp_path / "state/origin").iterdir()) == 3 * MIB
    paused.resume()
    assert finish(net, [paused]) == {"bob": bodies["read"]}
    origin.put("/huge", bytes(4 * MIB))
    assert fails(get(net, "o/huge"), "--origin-disk")
    assert len(net.server.edition.catalogue.names) == 3


def test_a_burst_of_new_files_does_not_evict_the_most_requested(start, origin):
    net = start(origin_disk="400KiB")
    for number in range(12):
        origin.put(f"/{number}", data(100 << 10, number), Cache_Control=HOUR)
    for number in (0, 0, 0, 0, *range(1, 12)):
        get(net, f"o/{number}")
        pass_time(net, 2)
    assert b"o/0" in net.server.edition.catalogue.names and origin.count("/0") == 1


def test_a_file_of_no_length_that_proved_too_large_evicts_nothing_again(start, origin):
    net = start(origin_disk="1MiB")
    origin.files["/huge"] = lambda one: one.reply(200, bytes(2 * MIB), {"Content-Length": None})
    assert fails(get(net, "o/huge"), "--origin-disk")
    origin.put("/kept", data(1000), Cache_Control=HOUR)
    get(net, "o/kept")
    pass_time(net, 5)
    assert fails(get(net, "o/huge"), "--origin-disk")
    assert net.server.edition.catalogue.names == [b"o/kept"]


def test_a_name_that_was_missing_stays_so_while_its_origin_fails(start, origin):
    net = start()
    assert isinstance(get(net, "o/InRelease"), NoSuchFileError)
    pass_time(net, 10)
    origin.files["/InRelease"] = origin.files["/unknown"] = lambda one: one.reply(503)
    assert isinstance(get(net, "o/InRelease"), NoSuchFileError)
    assert fails(get(net, "o/unknown"), "503")


def test_a_file_that_a_gateway_reads_from_its_own_disk_is_not_evicted(start, origin):
    net = start(origin_disk="20KiB")
    for name in ("hit", "liked", "new"):
        origin.put(f"/{name}", data(8192, name), Cache_Control=HOUR)
    for name in ("hit", "liked", "liked"):
        get(net, f"o/{name}")
    with net.nodes["ann"].origin_names.reading(net.server.edition.catalogue.by_name[b"o/hit"].key):
        pass_time(net, 5)
        assert get(net, "o/new") == data(8192, "new")
    assert net.server.edition.catalogue.names == [b"o/hit", b"o/new"]


@pytest.mark.parametrize("harm", ["unlink", "overwrite"])
def test_a_lost_or_damaged_copy_is_fetched_again(start, origin, tmp_path, harm):
    net, body = start(), origin.put("/a", data(9000), Cache_Control=HOUR)
    assert get(net, "o/a") == body
    (path,) = (tmp_path / "state/origin").iterdir()
    path.unlink() if harm == "unlink" else path.write_bytes(bytes(9000))
    assert get(net, "o/a", "bob") == body and len(origin.asked) == 2


def test_no_name_leads_outside_the_origins_url(start, origin):
    net = start(url=f"{origin.url}/public")
    for name in ("o/../secret", "o/a/../../secret", "o//secret", "o/..\\secret", "o/a\0"):
        assert isinstance(get(net, name), NoSuchFileError)
    assert not origin.asked
    for name in ("%2e%2e/secret", "a?b#c", "..;/secret"):
        get(net, f"o/{name}")
        assert origin.asked[-1].path == f"/public/{name}"


def test_a_library_stands_beside_an_origin_and_may_be_lost_alone(start, origin, library, caplog):
    contents = make_library(library, {"own": 100, "o/hidden": 100})
    net, body = start(library=library), origin.put("/a", b"a")
    assert get(net, "own") == contents["own"]
    assert isinstance(get(net, "o/hidden"), NoSuchFileError) and "'o' hides" in caplog.text
    library.rename(library.with_name("away"))
    pass_time(net, 2)
    assert "cannot read the library" in str(get(net, "own", "bob")) and get(net, "o/a") == body


def test_a_proxy_is_taken_from_the_environment(start, origin, other, monkeypatch):
    monkeypatch.setenv("http_proxy", other.url.replace("//", "//me:secret@"))
    body = other.put(f"{origin.url}/a", b"by proxy")
    assert get(start(), "o/a") == body and not origin.asked
    assert other.asked[0].headers["Proxy-Authorization"] == "Basic bWU6c2VjcmV0"


def test_a_certificate_is_verified(start, tmp_path, monkeypatch):
    files = tmp_path / "cert.pem", tmp_path / "key.pem"
    key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", files[1])
    name = ("-subj", "/CN=origin", "-addext", "subjectAltName=IP:127.0.0.1")
    run("openssl", "req", "-x509", *key, *name, "-out", files[0])
    with contextlib.closing(Origin(files)) as secure:
        body, net = secure.put("/a", b"a"), start(url=secure.url)
        assert fails(get(net, "o/a"), "certificate is not trusted")
        monkeypatch.setenv("SSL_CERT_FILE", str(files[0]))
        net.start("server")
        assert get(net, "o/a") == body
