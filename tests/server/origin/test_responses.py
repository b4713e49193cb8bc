"""Which response a client gets: by its target, its fields and what the origin has said."""

import gzip

import pytest

from srds.common.model.settings import Ranking
from srds.server.origin.replies import OriginError
from srds.sim.memory_origins import reply
from srds.user.errors import FetchError
from support.commands import MIB, make_library
from support.memory_mirror import DAY_S, HOUR, ROOT, data
from support.simulated import sent

CHECK = {"cache_control": "max-age=0"}


def refused(result, status, cause):
    return isinstance(result, FetchError) and result.status == status and cause in str(result)


async def unreachable(url, fields):
    raise OriginError("cannot be reached")


@pytest.mark.parametrize("size", [0, 30_000, 2 * MIB + 1])
def test_a_file_is_fetched_once_and_outlasts_a_restart(start, size):
    mirror = start(cache="9MB")
    body = mirror.put("pool/a%20b%2b.deb", data(size), cache_control=HOUR)
    fetches = [mirror.begin("pool/a%20b%2b.deb", user) for user in ("ann", "bob")]
    assert mirror.finish(*fetches) == [body] * 2 and mirror.listed() == ["o/pool/a b+.deb"]
    mirror.net.wait(2)
    mirror.restart("server", "ann")
    assert mirror.get("pool/a%20b%2b.deb") == body and len(mirror.net.origins.asked) == 1


@pytest.mark.parametrize("coding", [{}, {"placement": "grouped"}, {"relay_cache": "100kB"}])
def test_fetched_files_are_cached_and_coded_like_any_other(start, coding):
    mirror = start(cache="200kB", coding=coding, ranking=Ranking())
    bodies = [mirror.put(name, data(200_000, name), cache_control=HOUR) for name in "ab"]
    assert [mirror.get("a", "ann"), mirror.get("b", "bob")] == bodies
    mirror.net.wait(30)
    before = sent(net := mirror.net, "payload")
    fetches = net.fetch("bob", "o/a", party=2), net.fetch("ann", "o/b", party=2)
    assert mirror.finish(*fetches) == bodies
    assert sent(net, "payload") - before <= 200_000 and len(net.origins.asked) == 2


def test_each_query_and_spelling_has_its_own_response(start):
    mirror = start()
    targets = [
        "dl",
        "dl?id=1",
        "dl?id=2",
        "a%2fb",
        "a%2Fb",
        "a/b",
        "c+",
        "c%2b",
        "d/",
        "d/index.html",
    ]
    bodies = [mirror.put(target, target.encode(), cache_control=HOUR) for target in targets]
    for user in ("ann", "bob"):
        assert mirror.finish(*(mirror.begin(target, user) for target in targets)) == bodies
    assert len(mirror.net.origins.asked) == len(targets)
    assert mirror.listed() == ["o/a/b", "o/c+", "o/d/index.html", "o/dl"]


def test_no_node_but_the_server_keeps_a_query_or_a_clients_field(start):
    mirror = start()
    mirror.redirect("a?sig=secret", "http://cdn.example/b?sig=secret")
    mirror.put("http://cdn.example/b?sig=secret", b"b", cache_control=HOUR, vary="X-Team")
    assert mirror.get("a?sig=secret", x_team="secret") == b"b"
    mirror.net.wait(2)
    stored = mirror.net.disks["bob"].state.files["catalogue"].data
    assert b"cdn.example" in stored and b"secret" not in stored


def test_a_variant_is_only_for_requests_like_its_own(start):
    mirror = start()

    async def by_accept(url, fields):
        body = fields.get("accept", "none").encode()
        return reply(200, body, {"vary": "Accept", "cache-control": HOUR})

    mirror.handle("p/", by_accept)
    for user in ("ann", "bob"):
        fetches = [mirror.begin("p/", user, accept=kind) for kind in ("html", "json", "html")]
        assert mirror.finish(*fetches, mirror.begin("p/")) == [b"html", b"json", b"html", b"none"]
    assert len(mirror.asked("p/")) == 3
    for number in range(20):
        mirror.get("p/", accept=str(number))
    assert len(mirror.net.server.library.publisher.origins.store.rows) == 8


def test_a_fresh_response_is_given_with_no_word_to_the_server(start):
    mirror = start(cache="1MB")
    body = mirror.put("a", data(9000), cache_control="max-age=60, must-revalidate")
    mirror.get("a")
    mirror.net.wait(5)
    mirror.net.kill("server")
    mirror.restart("ann")
    fetch = mirror.begin("a")
    assert mirror.finish(fetch) == [body] and fetch.total_s < 0.5


def test_a_client_can_have_an_index_checked_with_its_validators(start):
    mirror = start()
    mirror.put("Release", b"old", cache_control=HOUR, etag='W/"1"', last_modified=mirror.date(99))
    assert mirror.get("Release") == mirror.get("Release", **CHECK) == b"old"
    assert mirror.asked("Release")[1].keys() == {
        "if-none-match",
        "if-modified-since",
        "cache-control",
    }
    mirror.put("Release", b"new", cache_control=HOUR)
    assert mirror.get("Release", cache_control="max-age=60") == b"old"
    assert mirror.get("Release", **CHECK) == mirror.get("Release") == b"new"


@pytest.mark.parametrize("news", ["a changed index", "a lost file"])
def test_news_of_an_origin_ends_guessed_lifetimes_but_not_stated_ones(start, news):
    mirror = start()
    for version in (b"1", b"2"):
        mirror.put("dists/s/Packages", version, cache_control=HOUR)
        mirror.put("pool/guessed", version, last_modified=mirror.date(30 * DAY_S))
        mirror.put("pool/stated", version, cache_control=HOUR)
        assert mirror.get("pool/guessed") == b"1"
        if news == "a changed index":
            assert mirror.get("dists/s/Packages", **CHECK) == version
        elif version == b"2":
            assert mirror.get("pool/dropped") == 404
        assert mirror.get("pool/guessed") == version and mirror.get("pool/stated") == b"1"


def test_a_redirect_has_its_own_lifetime_and_validators(start):
    mirror, dates = start(), []
    for version in ("v1", "v2"):
        mirror.put(version, version.encode(), etag='"same"', cache_control=HOUR)
    for version in ("v1", "v2", "v1"):
        mirror.redirect("latest", version)
        assert mirror.get("latest") == version.encode()
        rows = mirror.net.server.library.publisher.origins.store.rows.values()
        dates += [one.head.modified_s for one in rows if one.location]
    assert dates == sorted(set(dates)) and len(mirror.asked("v1")) == 1
    mirror.redirect("latest", "v2", 301, cache_control=HOUR)
    assert [mirror.get("latest") for _ in range(3)] == [b"v2"] * 3
    assert len(mirror.asked("latest")) == 4


def test_a_package_returns_after_a_login_page_and_is_not_sent_again(start):
    mirror = start(cache="1MB")
    mirror.put("login", b"log in", cache_control=HOUR)
    assert mirror.put("a.deb", data(50_000), cache_control="max-age=1") == mirror.get("a.deb")
    mirror.net.wait(5)
    before = mirror.link_bytes()
    mirror.redirect("a.deb", "login")
    assert mirror.get("a.deb") == b"log in"
    mirror.net.wait(30)
    assert mirror.put("a.deb", data(50_000)) == mirror.get("a.deb")
    assert mirror.link_bytes() - before < 10_000


def test_newly_signed_urls_leave_one_body_behind(start):
    mirror = start()
    for number in range(5):
        mirror.redirect("a", signed := f"https://cdn.example/blob?sig={number}")
        assert mirror.put(signed, data(9000), cache_control=HOUR) == mirror.get("a")
    assert mirror.net.server.edition.catalogue.names == [b"o/a"] and mirror.disk_bytes() == 9000
    assert "if-none-match" in mirror.asked(signed)[0]
    mirror.redirect("a", signed := "https://cdn.example/blob?sig=5")
    assert mirror.put(signed, b"new", cache_control=HOUR) == mirror.get("a")


def test_slow_fetches_hold_up_no_quick_one(start):
    mirror = start()
    for number in range(40):
        mirror.put(str(number), b"slow", delay_s=50)
        mirror.begin(str(number), "bob")
    mirror.net.wait(3)
    body, fetch = mirror.put("quick", b"quick"), mirror.begin("quick")
    assert mirror.finish(fetch) == [body] and fetch.total_s < 1


def test_the_text_of_a_404_is_no_file(start):
    (mirror := start()).put("a", b"not here", 404)
    mirror.finish(fetch := mirror.begin("a"))
    assert fetch.result == b"not here" and not mirror.net.server.edition.catalogue.names


@pytest.mark.parametrize(
    ("location", "cause"), [("a", "more than 10"), ("file:///", "not HTTP"), ("//[", "not HTTP")]
)
def test_a_bad_redirect_is_named(start, location, cause):
    (mirror := start()).redirect("a", location)
    assert refused(mirror.get("a"), 502, cause)


@pytest.mark.parametrize("location", ["gtk+3.0/", "/pub/gtk%2B3.0/"])
def test_the_redirect_of_a_folder_goes_to_the_client(start, location):
    (mirror := start()).redirect("gtk+3.0", location, 301)
    assert mirror.get("gtk+3.0") == 301 and len(mirror.net.origins.asked) == 1


@pytest.mark.parametrize(
    "location", ["/other", "/pubs", "%2e%2e/other", "https://origin.example/pub/b"]
)
def test_credentials_stay_below_their_origins_url(start, location):
    mirror = start()
    mirror.net.credentials = {"o": "Bearer secret"}
    mirror.restart("server")
    mirror.redirect("a", "b")
    mirror.redirect("b", location)
    assert mirror.get("a", authorization="the client's") == 404
    sent_with = [one.fields.get("authorization") for one in mirror.net.origins.asked]
    assert sent_with == ["Bearer secret", "Bearer secret", None]


def test_no_target_leads_outside_the_origins_url(start):
    mirror = start()
    for target in ("../secret", "a/%2e%2e/%2E./secret", "..%2fsecret", "..%5csecret", "..;/secret"):
        assert refused(mirror.get(target), 404, "outside")
    assert not mirror.net.origins.asked


@pytest.mark.parametrize("status", [401, 403, 404, 410, 451])
def test_a_refusal_is_passed_on_and_ends_the_stored_copy(start, status):
    mirror = start()
    assert mirror.put("a", b"a", cache_control=HOUR) == mirror.get("a") == mirror.get("a", "bob")
    mirror.put("a", b"no", status)
    assert mirror.get("a", **CHECK) == mirror.get("a") == status
    mirror.net.wait(0.2)
    assert mirror.get("a", "bob") == status
    mirror.handle("a", unreachable)
    mirror.restart("server")
    mirror.net.wait(10)
    assert mirror.get("a") == status and not mirror.listed()


def test_a_404_is_remembered_briefly_and_an_error_not_at_all(start):
    mirror = start()
    assert mirror.get("a") == 404
    mirror.put("a", b"a")
    assert mirror.get("a", "bob") == 404
    mirror.net.wait(6)
    assert mirror.get("a") == b"a"
    mirror.put("b", b"busy", 503)
    assert mirror.get("b") == 503 and "answered 503" in mirror.net.server.problem
    assert mirror.put("b", b"b") == mirror.get("b") and not mirror.net.server.problem


@pytest.mark.parametrize("fault", ["500", "unreachable", "server", "server and user"])
@pytest.mark.parametrize(
    ("control", "stands_in"),
    [
        ("max-age=1", True),
        ("max-age=1, stale-if-error=900", True),
        ("max-age=1, stale-if-error=2", False),
        ("max-age=1, must-revalidate", False),
        ("s-maxage=1", False),
        ("no-cache", False),
    ],
)
def test_a_stale_copy_stands_in_only_where_it_may(start, fault, control, stands_in):
    mirror = start(cache="1MB", request_timeout_s=4)
    assert mirror.put("a", b"a", cache_control=control) == mirror.get("a")
    mirror.net.wait(4)
    if fault == "500":
        mirror.put("a", b"broken", 500, cache_control=HOUR)
    elif fault == "unreachable":
        mirror.handle("a", unreachable)
    else:
        mirror.net.kill("server")
        mirror.net.wait(6)
    if fault == "server and user":
        mirror.restart("ann")
    assert (mirror.get("a") == b"a") == stands_in


def test_a_user_whose_clock_is_wrong_still_knows_the_age_after_a_restart(start):
    mirror = start(cache="1MB", request_timeout_s=4)
    mirror.net.clock_errors_s["bob"] = -100
    mirror.put("a", b"a", cache_control="max-age=60, must-revalidate")
    mirror.get("a", "bob")
    mirror.net.wait(4)
    mirror.net.kill("server")
    for wait_s, is_fresh in ((10, True), (90, False)):
        mirror.net.wait(wait_s)
        mirror.restart("bob")
        assert (mirror.get("a", "bob") == b"a") == is_fresh


def test_a_hung_origin_delays_a_stale_copy_by_eight_seconds(start):
    mirror = start()
    assert mirror.put("a", b"old") == mirror.get("a")
    for name in ("a", *map(str, range(64))):
        mirror.put(name, b"never", delay_s=1000)
    abandoned = [mirror.begin(str(number), "bob") for number in range(64)]
    mirror.net.wait(1)
    for fetch in abandoned:
        fetch.leave()
    fetch = mirror.begin("a")
    assert mirror.finish(fetch) == [b"old"] and 7.9 < fetch.total_s < 8.5
    assert mirror.put("b", b"b") == mirror.get("b")


def test_a_check_goes_on_after_a_stale_copy_has_stood_in(start):
    mirror = start()
    assert mirror.put("a", b"old") == mirror.get("a")
    mirror.put("a", b"new", delay_s=9)
    assert mirror.get("a") == b"old"
    mirror.net.wait(2)
    assert mirror.get("a") == b"new"


def test_stale_while_revalidate(start):
    mirror = start()
    mirror.put("a", b"old", cache_control="max-age=1, stale-while-revalidate=10")
    mirror.get("a")
    mirror.net.wait(2)
    mirror.put("a", b"new", delay_s=1, cache_control=HOUR)
    assert mirror.get("a") == b"old"
    mirror.net.wait(2)
    assert mirror.get("a") == b"new" and len(mirror.asked("a")) == 2


def test_a_slow_origin_gets_one_fetch_which_outlasts_the_first_client(start):
    mirror = start(request_timeout_s=3)
    body = mirror.put("a", data(9000), delay_s=10)
    mirror.begin("a")
    mirror.net.wait(1)
    mirror.net.kill("ann")
    assert mirror.finish(*(mirror.begin("a", "bob") for _ in range(5))) == [body] * 5
    assert len(mirror.asked("a")) == 1


def test_an_origin_that_asks_for_a_pause_gets_it(start):
    mirror = start()
    mirror.put("a", b"slow down", 429, retry_after="30")
    assert mirror.get("a") == 429
    mirror.put("a", b"a")
    for target in "ab":
        assert refused(error := mirror.get(target), 429, "pause") and error.retry_after_s > 25
    mirror.net.wait(30)
    assert mirror.get("a") == b"a" and len(mirror.net.origins.asked) == 2


def test_a_304_about_another_version_is_not_adopted(start):
    mirror = start()
    assert mirror.put("a", b"old") == mirror.get("a")

    async def careless(url, fields):
        status, body = (304, b"") if "if-none-match" in fields else (200, b"new")
        return reply(status, body, {"etag": '"2"'})

    mirror.handle("a", careless)
    assert mirror.get("a") == b"new"


@pytest.mark.parametrize("tag", ['W/"2"', None])
def test_the_same_bytes_under_another_tag_change_nothing(start, tag):
    mirror = start(cache="1MB")
    body = mirror.put("a", data(50_000))
    mirror.get("a")
    mirror.net.wait(3)
    catalogue = mirror.net.server.edition.catalogue
    assert mirror.put("a", body, etag=tag) == mirror.get("a", "bob") and len(mirror.asked("a")) == 2
    mirror.net.wait(3)
    assert mirror.net.server.edition.catalogue is catalogue


def test_each_client_finishes_its_version(start):
    mirror, versions = start(downloads="1MiB"), []

    async def always_new(url, fields):
        versions.append(data(8 * MIB, len(versions)))
        return reply(200, versions[-1])

    mirror.handle("a", always_new)
    (first := mirror.begin("a")).pause_at = 1
    mirror.net.run_until(lambda: first.data)
    assert mirror.get("a", "bob") == versions[1]
    mirror.net.wait(60)
    first.resume()
    assert mirror.finish(first) == versions[:1]
    mirror.net.wait(20)
    assert mirror.disk_bytes() == 8 * MIB


@pytest.mark.parametrize(
    "fields",
    [
        {"expires": "Fri, 31 Dec 9999 23:59:59 GMT"},
        {"cache_control": "max-age=" + "9" * 5000, "age": "9" * 30},
        {"date": "Mon, 01 Jan 0001 00:00:00 GMT", "last_modified": "Mon, 01 Jan 0001 00:00:00 GMT"},
        {"date": "Fri, 31 Dec 9999 23:59:59 GMT", "etag": "\xff" * 20_000},
    ],
)
def test_no_value_of_an_origins_ends_a_session(start, fields):
    mirror = start()
    assert mirror.put("a", b"a", **fields) == mirror.get("a") == mirror.get("a", "bob")
    assert not any(node.dropped_frames for node in mirror.net.nodes.values())


@pytest.mark.parametrize(("name", "is_unpacked"), [("data.json", True), ("Packages.gz", False)])
def test_gzip_is_unpacked_unless_it_is_the_file(start, name, is_unpacked):
    mirror, text = start(), b"text" * MIB
    packed = mirror.put(name, gzip.compress(text) * 2, content_encoding="gzip")
    assert mirror.get(name) == (text * 2 if is_unpacked else packed)
    mirror.put("cut.json", packed[:-9], content_encoding="gzip")
    assert refused(mirror.get("cut.json"), 502, "early")


def test_an_excluded_file_is_not_served_even_if_it_was_stored(start):
    mirror = start()
    mirror.redirect("link", "pool/a.iso")
    assert mirror.put("pool/a.iso", b"a", cache_control=HOUR) == mirror.get("pool/a.iso")
    mirror.restart("server", exclude=("*.iso",))
    mirror.net.wait(8)
    for target in ("pool/a.iso", "pool/a%2Eiso?x", "link"):
        assert refused(mirror.get(target), 404, "no file")
    assert not mirror.listed() and len(mirror.asked("pool/a.iso")) == 1


def test_a_library_stands_beside_an_origin_and_may_be_lost_alone(start, library, caplog):
    contents = make_library(library, {"own": 100, "o/hidden": 100})
    mirror = start(library=library)
    assert mirror.finish(mirror.net.fetch("ann", "own")) == [contents["own"]]
    assert mirror.get("hidden") == 404 and "'o' hides" in caplog.text
    library.rename(library.with_name("away"))
    mirror.net.wait(2)
    assert "cannot read the library" in str(mirror.finish(mirror.net.fetch("bob", "own")))
    assert mirror.put("a", b"a") == mirror.get("a")


def test_an_origin_with_another_url_shares_nothing_with_the_old(start):
    mirror = start()
    assert mirror.put("a", b"old", cache_control=HOUR) == mirror.get("a")
    mirror.put(f"{ROOT}new/a", b"new", cache_control=HOUR)
    mirror.restart("server", origins=(f"o={ROOT}new",))
    mirror.net.wait(8)
    assert mirror.get("a") == b"new"
