"""The keys of relays and users, in a network file and in srds.toml."""

from datetime import datetime

import pytest

from srds.common.model.config import Config, read_config
from srds.common.model.errors import InputError
from srds.common.model.hours import Hours
from srds.common.model.settings import Settings, Tuning
from srds.scenarios.network_file import read_network

SITES = """\
[relays.hub]
users = ["ann", "bob"]
medium = "20 Mbit/s"
fill_rate = "2 Mbit/s"

[users.bob]
rate = "5 Mbit/s"

[users.school]
rate = "10 Mbit/s"
pin = "maths/*"
fill_hours = "22:00-06:00 Africa/Nairobi"
"""


def test_a_network_file_comes_back_whole_from_the_configuration(tmp_path):
    (path := tmp_path / "sites.toml").write_text(SITES)
    network = read_network(path)
    assert network.nodes == ("server", "hub", "ann", "bob", "school")
    assert network.above("school") == ["server"] and network.policies[1].pin == ("maths/*",)
    path.write_bytes(Config.of(network, Settings(), Tuning(), {}).to_toml())
    assert read_config(path)[1] == network


@pytest.mark.parametrize("read", [read_network, read_config])
@pytest.mark.parametrize(
    ("right", "wrong", "line", "cause"),
    [
        ('"20 Mbit/s"', '"fast"', 3, "is not a rate"),
        ('"2 Mbit/s"', "2", 4, "is not a rate"),
        ('"5 Mbit/s"', '"5 MB/s"', 7, "bits or bytes"),
        ("Africa/Nairobi", "Nairobi", 12, "did you mean 'Africa/Nairobi'"),
        ("22:00-06:00", "22:00", 12, "is not a span of hours"),
        ('[users.bob]\nrate = "5 Mbit/s"', '[users.bobb]\npin = "x"', 6, "did you mean 'bob'"),
        ('rate = "10 Mbit/s"', "", 9, "has no relay"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, read, right, wrong, line, cause):
    text = SITES.replace(right, wrong)
    if read is read_config:
        text, line = f"format = 1\n[addresses]\n{text}", line + 2
    (path := tmp_path / "sites.toml").write_text(text)
    with pytest.raises(InputError, match=f"line {line},.*{cause}"):
        read(path)


@pytest.mark.parametrize(
    "zone", ["Europe/Berlin", "europe/berlin", "(Europe/Berlin)", "UTC+2", "+02:00", "utc +2"]
)
def test_hours_are_by_their_own_zone(zone):
    hours = Hours.parse(f"23:00-01:00, 12:00-12:30 {zone}")
    times = [
        datetime.fromisoformat(f"2026-07-01T{utc}Z") for utc in ("20:59", "21:00", "10:15", "23:00")
    ]
    assert [hours.include(time.timestamp()) for time in times] == [False, True, True, False]
