"""The library's options and faults, through `srds up`."""

import time

import pytest

from support.commands import MIB, invoke, make_library, wait_until
from support.service import http, up


@pytest.mark.parametrize(
    ("option", "hint"), [("--fill-hours=night", "01:00-06:00"), ("--fill-rate=5MB/s", "Mbit/s")]
)
@pytest.mark.parametrize("command", ["up", "server"])
def test_a_bad_limit_on_filling_is_refused(library, tmp_path, command, option, hint):
    assert hint in invoke(command, library, "--state", tmp_path / "state", option, status=2).output


@pytest.mark.slow
def test_up_serves_outside_the_hours_and_names_a_lost_library(library, tmp_path):
    contents = make_library(library, {"a": 3 * MIB, "b": 3 * MIB, "c.part": 1})
    hour = time.localtime().tm_hour
    hours = f"--fill-hours={(hour + 3) % 24}:00-{(hour + 4) % 24}:00"
    (library / "updates").symlink_to(".")
    options = "--exclude=*.part", "--settle=0.5", "-M100%"
    with up(library, tmp_path / "state", "-H1", "-r1", hours, *options) as service:
        assert service.get("user-1", "updates/updates/a").body == contents["a"]
        assert service.get("user-1", "a").body == contents["a"]
        assert service.get("user-1", "c.part").status == 404
        assert not service.sent("placement_bytes") and not service.status()["ready"]
        library.rename(tmp_path / "away")
        reply = service.get("user-1", "b")
        assert reply.status == 503 and b"cannot read the library" in reply.body
        assert http(f"{service.urls['server']}/health").status == 503
        (tmp_path / "away").rename(library)
        wait_until(lambda: service.get("user-1", "b").body == contents["b"], period_s=0.2)
        assert "changed" not in service.log()


@pytest.mark.slow
def test_up_starts_on_an_empty_folder_with_a_large_cache(library, tmp_path):
    with up(library, tmp_path / "state", "-H1", "-r1", "-M500GB", "--include=.asked") as service:
        contents = make_library(library, {".env": 10, ".asked": 10})
        wait_until(lambda: service.get("user-1", ".asked").body == contents[".asked"])
        assert service.get("user-1", ".env").status == 404
