"""The gateway and nginx serve one folder, and are asked every combination of conditions."""

import email
import itertools
import os
import re
from email.utils import formatdate
from http.client import HTTPConnection
from urllib.parse import urljoin

import pytest

from support.commands import make_library
from support.nginx import nginx
from support.service import up

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("nginx")]
MODIFIED_S = 1_700_000_000
BEFORE, THEN, AFTER = (formatdate(MODIFIED_S + shift, usegmt=True) for shift in (-1, 0, 1))
TAGS = [None, "{tag}", "W/{tag}", '"old"', '"old", {tag}', "*"]
DATES = [None, BEFORE, THEN, AFTER]
RANGES = ["0-0", "10-19", "990-", "-7", "-5000", "5-5000", "1000-", "-0", "0-1,5-6", "0-1,5000-"]
SIZES = {"file": 1000, "empty": 0, "a b/c+d.txt": 9, "a b/e/f": 1, "site/index.html": 20}
FILES = ["empty", "a%20b/c+d.txt", "./file", "a%20b//e/../../file", "file?x=1", "site/index.html"]
FOLDERS = ["a%20b", "a%20b/", "a%20b/e/", "site", "site/"]


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("peers")
    for name in make_library(library := folder / "library", SIZES):
        os.utime(library / name, (MODIFIED_S, MODIFIED_S))
    with (
        up(library, folder / "state", "-H", 1, "-r", 1, "-M", "50%") as net,
        nginx(library, folder) as connect,
    ):
        ours, theirs = HTTPConnection(net.urls["user-1"][7:]), HTTPConnection("localhost")
        theirs.connect = lambda: setattr(theirs, "sock", connect())
        yield ours, theirs
        ours.close(), theirs.close()


def ask(server, path, method="GET", headers=()):
    server.request(method, path, headers=dict(headers))
    reply = server.getresponse()
    body = reply.read()
    if server.host == "localhost":
        server.close()  # After some errors nginx closes the connection without saying so.
    return reply, body


def outcome(server, path, method="GET", headers=()):
    """What the two must agree on. Their tags, error texts and boundaries are their own."""
    reply, body = ask(server, path, method, headers)
    if (kind := reply.headers.get("Content-Type", "")).startswith("multipart/"):
        parts = email.message_from_bytes(f"Content-Type: {kind}\n\n".encode() + body).get_payload()
        body = [(part["Content-Range"], part.get_payload(decode=True)) for part in parts]
    elif b"<a href=" in body:
        body = sorted(re.findall(rb'<a href="([^"]*)"', body))
    shown = {"Content-Range", "Location"} | ({"Last-Modified"} if reply.status < 400 else set())
    fields = {name: reply.headers[name] for name in shown}
    fields["Location"] = urljoin(path, fields["Location"])
    return reply.status, fields, body if reply.status < 300 else None


def compare(servers, combinations, method="GET"):
    tags = [ask(server, "/files/file", "HEAD")[0].headers["ETag"] for server in servers]
    statuses = set()
    for given in combinations:
        ours, theirs = (
            outcome(server, "/files/file", method, {n: v.format(tag=tag) for n, v in given if v})
            for server, tag in zip(servers, tags, strict=True)
        )
        assert ours == theirs, given
        statuses.add(ours[0])
    return statuses


def table(**columns):
    named = [[(n.replace("_", "-"), value) for value in values] for n, values in columns.items()]
    return itertools.product(*named)


def preconditions():
    """Never a tag beside its date: nginx wants both to hold, where the RFC ignores the date."""
    first = [*table(If_Match=TAGS), *table(If_Unmodified_Since=DATES[1:])]
    second = [*table(If_None_Match=TAGS), *table(If_Modified_Since=DATES[1:])]
    return [one + two for one, two in itertools.product(first, second)]


def test_conditions_with_ranges(servers):
    ranges = table(
        Range=[None, "bytes=10-19", "bytes=1000-", "items=0-5"],
        If_Range=[None, "{tag}", "W/{tag}", '"old"', THEN, AFTER],
    )
    combinations = [one + two for one, two in itertools.product(preconditions(), ranges)]
    assert compare(servers, combinations) == {200, 206, 304, 412, 416}
    assert compare(servers, preconditions(), "HEAD") == {200, 304, 412}


def test_ranges(servers):
    asked = [f"bytes={span}" for span in (*RANGES, "0-,0-", "20-29, 0-9")]
    assert compare(servers, table(Range=asked)) == {200, 206, 416}


@pytest.mark.parametrize("path", [*FILES, *FOLDERS, "file/", "missing", "missing/"])
def test_paths(servers, path):
    ours, theirs = (outcome(server, f"/files/{path}") for server in servers)
    assert ours == theirs
