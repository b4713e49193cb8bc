"""`srds up` of today's code, on the state of an earlier release, answers as that release did."""

import contextlib
import json
import re
import subprocess
from typing import NamedTuple

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support.commands import KIB, make_library, wait_until
from support.installs import TODAY
from support.service import Up, http
from support.shapes import losses

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600), pytest.mark.xdist_group("promised-up")]

SIZES = {"a": 300 * KIB, "dir/b c.bin": 200 * KIB, "é%": 1, "empty": 0}
REQUESTS = [
    *(("server", path, {}) for path in ("/", "/status", "/health", "/metrics", "/absent")),
    *(
        ("user-1", path, {})
        for path in ("/status", "/health", "/files", "/files/", "/files/absent")
    ),
    ("user-1", "/files", {"Accept": "*/*"}),
    ("user-1", "/files", {"Accept": "text/html"}),
    ("user-1", "/files/a", {}),
    ("user-1", "/files/a", {"method": "HEAD"}),
    ("user-1", "/files/a", {"method": "POST"}),
    ("user-1", "/files/a", {"Range": "bytes=10-19"}),
    ("user-1", "/files/a", {"Range": "bytes=999999-"}),
    ("user-1", "/files/a", {"Range": "bytes=10-19", "If_Range": '"other"'}),
    ("user-1", "/files/a", {"If_None_Match": "ETAG"}),
    *(("user-2", f"/files/{name}", {}) for name in ("dir/b%20c.bin", "%C3%A9%25", "empty")),
]


class Seen(NamedTuple):
    replies: list
    printed: dict
    keys: dict
    placement_bytes: int


@contextlib.contextmanager
def up(install, folder):
    command = [*install.command, "up", folder / "library", "--state", folder / "state", "--json"]
    with (
        open(folder / "state.log", "wb") as log,
        subprocess.Popen(
            [*command, "-H", "2", "-r", "1", "--window", "0.1"],
            stdout=subprocess.PIPE,
            stderr=log,
            env=install.environment,
        ) as process,
    ):
        try:
            yield Up(process, folder / "state")
        finally:
            process.terminate()


def look_at(service, client):
    printed = {"up": service.announced}
    for command in ("check", "ls", "status"):
        printed[command] = json.loads(client.run(command, "--state", service.state, "--json"))
    etag = service.get("user-1", "a", "HEAD").headers["ETag"]
    wait_until(lambda: service.status()["ready"])
    return Seen(
        [
            http(service.urls[node] + path, **{k: v.replace("ETAG", etag) for k, v in how.items()})
            for node, path, how in REQUESTS
        ],
        printed,
        {path: path.read_bytes() for path in service.state.glob("keys/*/keys.json")},
        service.sent("placement_bytes"),
    )


@pytest.fixture(scope="module")
def versions(each_release, tmp_path_factory):
    """What the release showed, what today's code shows on its state, and that service."""
    folder = tmp_path_factory.mktemp("up")
    make_library(folder / "library", SIZES)
    with up(each_release, folder) as service:
        old = look_at(service, each_release)
    for downloads in folder.glob("state/state/*/downloads/*"):
        downloads.unlink()  # So that there are deliveries to report again.
    with up(TODAY, folder) as service:
        yield old, look_at(service, TODAY), service


def test_the_state_is_used_as_it_is(versions):
    old, new, _ = versions
    assert old.placement_bytes > 0 == new.placement_bytes
    assert len(old.keys) == 5 and new.keys == old.keys


def test_commands_print_the_same_fields(versions):
    old, new, _ = versions
    assert old.printed["status"]["rounds"]
    assert losses(old.printed, new.printed) == []
    assert losses(old.printed["ls"], new.printed["ls"], values=True) == []


def test_routes_give_the_same_answers(versions):
    old, new, _ = versions
    for request, before, now in zip(REQUESTS, old.replies, new.replies, strict=True):
        assert now.status == before.status, request
        if before.status not in (200, 206):
            continue
        kind = before.headers.get_content_type()
        if request[1].startswith("/files/") and request[1] != "/files/":
            assert now.body == before.body, request
            for name in ("ETag", "Content-Length", "Content-Range", "Accept-Ranges"):
                assert now.headers[name] == before.headers[name], (request, name)
        else:
            assert now.headers.get_content_type() == kind, request
        if kind == "application/json":
            lost = losses(
                json.loads(before.body), json.loads(now.body), values="files" in request[1]
            )
            assert lost == [], request


def test_metrics_keep_their_names_types_and_labels(versions):
    def series(seen):
        text = seen.replies[REQUESTS.index(("server", "/metrics", {}))].body.decode()
        return {
            (sample.name, family.type, *sorted(sample.labels.items()))
            for family in text_string_to_metric_families(text)
            for sample in family.samples
        }

    old, new = map(series, versions[:2])
    assert len(old) > 40 and old - new == set()


def test_the_released_clients_work_with_todays_nodes(each_release, versions, tmp_path):
    state = versions[2].state
    assert re.search(r"user-2 +ready", each_release.run("status", "--state", state))
    assert "dir/b c.bin" in each_release.run("ls", "--state", state)
    each_release.run("get", "a", "--state", state, "--user", "user-2", "-o", tmp_path)
    assert (tmp_path / "a").read_bytes() == (state.parent / "library/a").read_bytes()
    assert "Verified 4 of the library's 4 files" in each_release.run("check", "--state", state)
