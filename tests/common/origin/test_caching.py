"""The rules of RFC 9111, case by case."""

from email.utils import formatdate

import pytest
from hypothesis import given, strategies

from srds.common.model.packing import pack, unpack
from srds.common.origin import caching
from srds.common.origin.fields import from_client, from_origin, unix_time
from srds.common.origin.head import Head

NOW = 2_000_000_000


def date(offset_s):
    return formatdate(NOW + offset_s, usegmt=True)


def head(fields, status=200, path="/a", request=None):
    return caching.head_of(path, request or {}, status, fields, NOW, NOW)


def fresh_s(one, request=None):
    seconds = (s for s in range(200) if not caching.is_fresh(one, request or {}, NOW + s, 0))
    return next(seconds, 200)


@pytest.mark.parametrize(
    ("fields", "expected_s"),
    [
        ({}, 0),
        ({"cache-control": "Max-Age=0020"}, 20),
        ({"cache-control": 'max-age=1,\ts-maxage="20"'}, 20),
        ({"cache-control": "max-age=20, max-age=90"}, 20),
        ({"cache-control": 'x="max-age=90, \\" no-cache", max-age=20'}, 20),
        ({"cache-control": "max-age='20'"}, 0),
        ({"cache-control": "max-age=-20", "expires": date(90)}, 0),
        ({"cache-control": 'no-cache="x", max-age=20'}, 0),
        ({"cache-control": "max-age=120", "age": "100"}, 20),
        ({"cache-control": "max-age=120", "age": "100, 0"}, 20),
        ({"cache-control": "max-age=20", "age": "0, 100"}, 20),
        ({"cache-control": "max-age=20", "age": "-5"}, 20),
        ({"cache-control": "max-age=20", "age": "7200.0"}, 20),
        ({"cache-control": "max-age=20", "age": "4294967296"}, 0),
        ({"cache-control": "max-age=60", "date": date(-3600)}, 0),
        ({"expires": date(20)}, 20),
        ({"expires": date(1020), "date": date(1000)}, 20),
        ({"expires": "0", "last-modified": date(-9999)}, 0),
        ({"expires": f"{date(20)}, {date(20)}"}, 0),
        ({"last-modified": date(-200)}, 20),
    ],
)
def test_how_long_a_response_is_fresh(fields, expected_s):
    assert fresh_s(head(fields)) == expected_s


@pytest.mark.parametrize(
    ("status", "path", "expected_s"),
    [(301, "/a", 20), (404, "/a", 5), (302, "/a", 0), (403, "/a", 0), (200, "/x/core.db", 0)],
)
def test_where_a_lifetime_is_guessed(status, path, expected_s):
    assert fresh_s(head({"last-modified": date(-200)}, status, path)) == expected_s


@pytest.mark.parametrize(
    ("request_fields", "expected_s"),
    [
        ({"cache-control": "max-age=10"}, 10),
        ({"cache-control": "min-fresh=15"}, 45),
        ({"pragma": "no-cache"}, 0),
        ({"pragma": "no-cache", "cache-control": "x"}, 60),
    ],
)
def test_a_client_can_shorten_a_lifetime(request_fields, expected_s):
    assert fresh_s(head({"cache-control": "max-age=60"}), request_fields) == expected_s


def test_a_response_from_the_future_is_stale():
    one = head({"cache-control": "max-age=60, must-revalidate"})
    assert not caching.is_fresh(one, {}, NOW - 3600, 0) and not caching.may_stand_in(
        one, NOW - 3600
    )


@pytest.mark.parametrize(
    "text",
    ["Sun, 06 Nov 1994 08:49:37 GMT", "SUNDAY, 06-nov-94 08:49:37 gmt", "Sun Nov  6 08:49:37 1994"],
)
def test_the_three_forms_of_a_date(text):
    assert unix_time(text) == 784_111_777


@pytest.mark.parametrize(
    "text",
    [
        "Sun, 06 Nov 1994 08:49:37 UTC",
        "Sun, 06 Nov 94 08:49:37 GMT",
        "Sun 06 Nov 1994 08:49:37 GMT",
        "Sun, 06  Nov 1994 08:49:37 GMT",
        "Sun, 06-Nov-1994 08:49:37 GMT",
        "Sun, 06 Nov 1994 8:49:37 GMT",
        "Sun, 31 Nov 1994 08:49:37 GMT",
    ],
)
def test_anything_else_is_no_date(text):
    assert unix_time(text) is None


@pytest.mark.parametrize(
    ("status", "fields", "request_fields", "may"),
    [
        (200, {}, {}, True),
        (200, {}, {"cache-control": "no-store"}, False),
        (200, {"cache-control": "max-age=60; private"}, {}, False),
        (200, {"vary": ", *"}, {}, False),
        (200, {"cache-control": "public", "vary": "Authorization"}, {"authorization": "x"}, False),
        (201, {}, {}, False),
        (206, {"cache-control": "max-age=60"}, {}, False),
        (599, {"cache-control": "max-age=60"}, {}, True),
    ],
)
def test_what_may_be_stored(status, fields, request_fields, may):
    assert caching.may_store(request_fields, status, fields) == may


def test_what_a_304_updates():
    old = head({"etag": '"1"', "age": "9", "a": "1", "b": "1", "content-encoding": "br"})
    news = {"etag": 'W/"1"', "b": "2", "content-encoding": "gzip"}
    assert caching.confirmed(old, news) == news | {"a": "1", "content-encoding": "br"}
    assert caching.confirmed(old, {"etag": '"2"'}) is None
    assert (
        caching.confirmed(head({"last-modified": date(-9)}), {"last-modified": date(-99)}) is None
    )


def test_the_date_of_a_file_that_has_just_changed_is_no_validator():
    assert caching.conditions(head({"last-modified": date(0), "date": date(0)})) == {}


def test_which_fields_pass():
    secret = "cookie x-api-key private-token x-forwarded-for referer user-agent npm-session hop"
    kept = dict.fromkeys(["accept", "authorization", "range", "x-monkey"], "1")
    assert from_client(dict.fromkeys(secret.split(), "1") | {"connection": "Hop"} | kept) == kept
    own = "set-cookie access-control-allow-origin alt-svc keep-alive content-length"
    assert from_origin(dict.fromkeys(own.split(), "1") | {"link": "1"}) == {"link": "1"}


NAMES = ["age", "cache-control", "date", "expires", "last-modified", "vary"]
PIECES = [*'"\\,;=- \t\xb2', "max-age=", "stale-if-error=", "9" * 20, date(0), "9999", "0"]
VALUES = strategies.lists(strategies.sampled_from(PIECES), max_size=4).map("".join)


@given(strategies.dictionaries(strategies.sampled_from(NAMES), VALUES))
def test_any_fields_give_a_head_that_crosses_the_wire(fields):
    assert unpack(pack(one := head(fields)), Head) == one and one.fields == fields
