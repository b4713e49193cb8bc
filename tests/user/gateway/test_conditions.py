"""Conditions and ranges, against the text of RFC 9110, sections 13 and 14."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from srds.user.gateway.conditions import MAX_RANGES, Version, evaluate

FILE = Version('"v2"', 784_111_777, 100)
BEFORE, THEN, AFTER = (f"Sun, 06 Nov 1994 08:49:{second} GMT" for second in (36, 37, 38))
PART = "bytes=0-5"
CONDITIONS = ["if-match", "if-none-match", "if-modified-since", "if-unmodified-since", "if-range"]


def verdict(version=FILE, method="GET", **headers):
    return evaluate(method, {name.replace("_", "-"): v for name, v in headers.items()}, version)


@pytest.mark.parametrize(
    ("headers", "whole", "ranged"),
    [
        ({}, 200, 206),
        ({"if_match": '"v2"'}, 200, 206),
        ({"if_match": '"a,b", "v2"'}, 200, 206),
        ({"if_match": "*"}, 200, 206),
        ({"if_match": '"v1"'}, 412, 412),
        ({"if_match": 'W/"v2"'}, 412, 412),
        ({"if_match": "v2"}, 412, 412),
        ({"if_match": ""}, 412, 412),
        ({"if_none_match": '"v2"'}, 304, 304),
        ({"if_none_match": '"v1", W/"v2"'}, 304, 304),
        ({"if_none_match": "*"}, 304, 304),
        ({"if_none_match": '"v1"'}, 200, 206),
        ({"if_none_match": '"*"'}, 200, 206),
        ({"if_unmodified_since": BEFORE}, 412, 412),
        ({"if_unmodified_since": THEN}, 200, 206),
        ({"if_unmodified_since": "yesterday"}, 200, 206),
        ({"if_modified_since": BEFORE}, 200, 206),
        ({"if_modified_since": THEN}, 304, 304),
        ({"if_modified_since": AFTER}, 304, 304),
        ({"if_modified_since": "Sunday, 06-Nov-94 08:49:37 GMT"}, 304, 304),
        ({"if_modified_since": "Sun Nov  6 08:49:37 1994"}, 304, 304),
        ({"if_modified_since": f"{THEN}, {AFTER}"}, 200, 206),
        ({"if_modified_since": "Sun, 99 Nov 1994 08:49:37 GMT"}, 200, 206),
        ({"if_range": '"v2"'}, 200, 206),
        ({"if_range": THEN}, 200, 206),
        ({"if_range": '"v1"'}, 200, 200),
        ({"if_range": 'W/"v2"'}, 200, 200),
        ({"if_range": "*"}, 200, 200),
        ({"if_range": AFTER}, 200, 200),
        # A tag overrules the date beside it, and a failed precondition comes before all else.
        ({"if_match": '"v2"', "if_unmodified_since": BEFORE}, 200, 206),
        ({"if_none_match": '"v1"', "if_modified_since": THEN}, 200, 206),
        ({"if_none_match": '"v2"', "if_modified_since": BEFORE}, 304, 304),
        ({"if_match": '"v1"', "if_none_match": '"v2"'}, 412, 412),
        ({"if_unmodified_since": BEFORE, "if_modified_since": THEN}, 412, 412),
        ({"if_none_match": '"v2"', "if_range": '"v1"'}, 304, 304),
    ],
)
def test_conditions(headers, whole, ranged):
    assert verdict(**headers).status == whole
    assert verdict(**headers, range=PART).status == ranged
    assert verdict(method="HEAD", **headers, range=PART).status == whole


@pytest.mark.parametrize(
    ("asked", "status", "ranges"),
    [
        ("bytes=0-0", 206, [(0, 1)]),
        ("BYTES=90-", 206, [(90, 100)]),
        ("bytes=-7", 206, [(93, 100)]),
        ("bytes=-700", 206, [(0, 100)]),
        ("bytes=5-" + "9" * 5000, 206, [(5, 100)]),
        ("bytes=" + "0" * 5000 + "5-6", 206, [(5, 7)]),
        ("bytes=50-59, ,0-1", 206, [(50, 60), (0, 2)]),
        ("bytes=200-,3-4", 206, [(3, 5)]),
        ("bytes=100-", 416, []),
        ("bytes=-0", 416, []),
        ("bytes=0-,0-", 200, []),
        ("bytes=" + "0-0," * (MAX_RANGES + 1), 200, []),
        *((bad, 200, []) for bad in ("items=0-5", "bytes=5-2", "bytes=", "bytes=-", "bytes=\xb2-")),
    ],
    ids=lambda value: str(value)[:20],
)
def test_ranges(asked, status, ranges):
    assert verdict(range=asked) == (status, tuple(ranges))


def test_an_empty_file_has_no_ranges():
    assert verdict(FILE._replace(size=0), range="bytes=0-").status == 200


def test_dates_say_nothing_of_a_file_that_has_none():
    undated = FILE._replace(modified_s=0)
    assert verdict(undated, if_modified_since=AFTER).status == 200
    assert verdict(undated, if_range="Thu, 01 Jan 1970 00:00:00 GMT", range=PART).status == 200


@given(
    st.dictionaries(st.sampled_from(CONDITIONS), st.text(THEN + '"*W/v+-', max_size=40)),
    st.text("0159-, ", max_size=12),
)
def test_no_headers_reach_outside_the_file(conditions, ranges):
    for headers in (conditions, {}):
        status, spans = evaluate("GET", headers | {"range": f"bytes={ranges}"}, FILE)
        assert bool(spans) == (status == 206)
        assert all(0 <= start < stop <= FILE.size for start, stop in spans)
