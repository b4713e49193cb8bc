"""The first promise, for a running network: the routes, fields and metrics that the docs show."""

import json
from typing import NamedTuple

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support.commands import KIB, make_library, wait_until
from support.installs import TODAY
from support.manual import BREAKS
from support.service import http
from support.shapes import losses
from support.site import up

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600), pytest.mark.xdist_group("promised-up")]

SIZES = {"a": 300 * KIB, "dir/b c.bin": 200 * KIB, "é%": 1, "empty": 0, "site/index.html": 50}
METRICS = ("server", "/metrics", {})
PAGES = [
    *(("server", path, {}) for path in ("/", "/status", "/health")),
    METRICS,
    *(("user-1", path, {}) for path in ("/", "/status", "/health", "/tiers", "/files", "/files/")),
    *(("user-1", f"/files/{name}", {}) for name in ("index.html", "dir/", "dir", "absent")),
    ("user-1", "/files/", {"Accept": "text/html"}),
]
FILES = [
    ("user-1", "/files/a", {}),
    ("user-1", "/files/a", {"method": "HEAD"}),
    ("user-1", "/files/a", {"Range": "bytes=10-19"}),
    ("user-1", "/files/a", {"Range": "bytes=999999-"}),
    ("user-1", "/files/a", {"Range": "bytes=10-19", "If_Range": '"other"'}),
    ("user-1", "/files/a", {"If_None_Match": "ETAG"}),
    ("user-1", "/files/a?ignored=1", {}),
    *(
        ("user-2", f"/files/{name}", {})
        for name in ("dir/b%20c.bin", "%C3%A9%25", "empty", "site/")
    ),
]
FILE_HEADERS = ("ETag", "Last-Modified", "Content-Type", "Content-Length", "Content-Range")


class Seen(NamedTuple):
    printed: dict
    pages: list
    files: list


def look_at(install, library, state):
    def ask(node, path, how):
        return http(
            service.urls[node] + path, **{k: v.replace("ETAG", etag) for k, v in how.items()}
        )

    with up(install, library, state, "-H", 2, "-r", 1) as service:
        printed = {"up": service.announced, "nodes": json.loads((state / "nodes.json").read_text())}
        install.run("check", "--state", state)  # So that there are rounds to report.
        printed["status"] = json.loads(install.run("status", "--state", state, "--json"))
        etag = service.get("user-1", "a", "HEAD").headers["ETag"]
        wait_until(lambda: service.status()["ready"])
        return Seen(printed, [ask(*one) for one in PAGES], [ask(*one) for one in FILES])


@pytest.fixture(scope="module")
def seen(latest_release, tmp_path_factory):
    """What the release showed, and what today's code shows of the same library."""
    folder = tmp_path_factory.mktemp("up")
    make_library(library := folder / "library", SIZES)
    return look_at(latest_release, library, folder / "old"), look_at(TODAY, library, folder / "new")


def answers(requests, old, new):
    return [one for one in zip(requests, old, new, strict=True) if one[0][1] not in BREAKS]


def test_commands_print_their_fields(manual, seen):
    old, new = seen
    assert old.printed["status"]["rounds"]
    for name, printed in old.printed.items():
        assert losses(manual.fields_of(printed), new.printed[name]) == [], name


def test_pages_have_their_status_type_and_fields(manual, seen):
    for request, before, now in answers(PAGES, seen[0].pages, seen[1].pages):
        kind = before.headers.get_content_type()
        assert (now.status, now.headers.get_content_type()) == (before.status, kind), request
        if kind == "application/json":
            fields, is_listing = manual.fields_of(json.loads(before.body)), "files" in request[1]
            assert fields and losses(fields, json.loads(now.body), values=is_listing) == [], request


def test_files_have_their_bytes_and_headers(seen):
    for request, before, now in answers(FILES, seen[0].files, seen[1].files):
        assert now.status == before.status, request
        if before.status in (200, 206):
            assert now.body == before.body, request
            for name in FILE_HEADERS:
                assert now.headers[name] == before.headers[name], (request, name)
    assert seen[1].files[0].headers["Cache-Status"].startswith("srds; ")


def test_metrics_keep_their_names_types_and_labels(manual, seen):
    def series(one):
        text = one.pages[PAGES.index(METRICS)].body.decode()
        return {
            (sample.name, family.type, *sorted(sample.labels.items()))
            for family in text_string_to_metric_families(text)
            for sample in family.samples
        }

    names, (old, new) = manual.names("monitoring"), map(series, seen)
    promised = {one for one in old if one[0] in names}
    assert len(promised) > 40 and promised - new == set()
