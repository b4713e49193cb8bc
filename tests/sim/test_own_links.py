"""Users who gain nothing from coding are plain caches, and get only what they need."""

import dataclasses

import pytest

from srds.common.model.network import FillPolicy, Network
from srds.common.model.settings import Ranking
from srds.sim.memory_network import Shape
from support.commands import make_library
from support.memory_mirror import HOUR, Mirror, data
from support.simulated import finish, sent, simulated

LEARN = Ranking(popularity="learn")
SIZE = 40_960
DIRECT = Network.from_links({}, {"ann": "10 Mbit/s", "bob": "10 Mbit/s"})
HUB = Network.from_links({"hub": ["ann", "bob"]})
LONE = {
    "direct": DIRECT,
    "a relay each": Network.from_links({"north": ["ann"], "south": ["bob"]}),
    "slow links from a relay": Network.from_links(
        {"hub": ["ann", "bob"]}, {"ann": "2Mbit/s", "bob": "2Mbit/s"}
    ),
    "a medium": Network.from_links({"hub": ["ann", "bob"]}, media={"hub": "20 Mbit/s"}),
}
each_lone_network = pytest.mark.parametrize("network", LONE.values(), ids=LONE)


def start(library, network, files, ranking=LEARN, full=True, **tuning):
    """With caches of so many files, and no room for downloads beyond that."""
    tuning = {"frame_bytes": 1 << 18, "downloads": "0"} | tuning
    return simulated(library, network, tuning, ranking=ranking, full=full, cache=f"{files * SIZE}B")


def with_policies(network, *policies):
    return dataclasses.replace(network, policies=policies)


def received(net, user):
    counts = [link.received for link in net.nodes[user].links.values()]
    return sum(one.payload + one.placement for one in counts)


def held(net, user):
    node = net.user(user)
    entries = node.replica.catalogue.entries
    return {entry.name.decode() for entry in entries if node.store.has(entry, 0, entry.size)}


def read(net, contents, user, names):
    for name in names:
        assert finish(net, [net.fetch(user, name)]) == {user: contents[name]}


@pytest.mark.parametrize("network", [*LONE.values(), HUB], ids=[*LONE, "a shared relay"])
def test_one_users_download_from_an_origin_fills_no_other_cache(tmp_path, network):
    mirror = Mirror(tmp_path, cache="1MB", network=network, downloads="0")
    body = mirror.put("a", data(100_000), cache_control=HOUR)
    for _ in range(60):
        assert mirror.get("a") == body
    mirror.net.wait(10)
    assert (received(mirror.net, "ann"), received(mirror.net, "bob")) == (len(body), 0)


def test_an_origins_file_goes_to_the_others_once_that_repays_it(tmp_path):
    users = [f"user-{n}" for n in range(8)]
    mirror = Mirror(tmp_path, cache="1MB", network=Network.from_links({"relay": users}))
    for name, askers in (("one", users[:1]), ("two", users[:2])):
        body = mirror.put(name, data(50_000, name), cache_control=HOUR)
        assert all(mirror.get(name, user) == body for user in askers)
    mirror.net.wait(2)
    mirror.net.wall_ns += 1900 * 10**9  # The tiers are reviewed each half hour.
    mirror.net.wait(5)
    assert held(mirror.net, "user-7") == {"o/two"}


@each_lone_network
def test_a_folder_fills_them_with_whole_files_that_outlast_the_link(library, network):
    contents = make_library(library, [SIZE] * 18)
    net = start(library, network, 12)
    assert net.server.status().lone_users == ["ann", "bob"]
    net.kill("server")
    net.start("ann")
    net.wait(10)
    for user in network.users:
        results = [finish(net, [net.fetch(user, name)])[user] for name in contents]
        assert (
            sum(
                map(
                    bytes.__eq__,
                    contents.values(),
                    (r if isinstance(r, bytes) else b"" for r in results),
                )
            )
            == 12
        )


@each_lone_network
def test_each_keeps_what_it_asks_for_itself_and_still_has_it_after_a_restart(library, network):
    contents = make_library(library, [SIZE] * 18)
    net, names = start(library, network, 4, downloads=str(SIZE)), list(contents)
    own = {"ann": names[6:10], "bob": names[12:16]}
    for _ in range(6):
        for user, favourites in own.items():
            read(net, contents, user, favourites)
    before = received(net, "ann")
    read(net, contents, "ann", names[16:])  # Files that are read once push out no favourite.
    net.wait(5)
    assert received(net, "ann") - before == 2 * SIZE
    for user, favourites in own.items():
        net.start(user)
        net.wait(5)
        read(net, contents, user, favourites)
        assert held(net, user) >= set(favourites) and not received(net, user)


def test_a_new_version_of_a_held_file_is_sent_ahead_to_a_full_cache(library):
    contents = make_library(library, [SIZE] * 6)
    net = start(library, DIRECT, 3)
    read(net, contents, "ann", ["file-6"])
    name = min(held(net, "ann"))
    (library / name).write_bytes(data(SIZE))
    net.wait(10)
    assert len(held(net, "ann")) == 3


def test_those_behind_a_shared_link_still_code_beside_a_direct_user(library):
    contents = make_library(library, [SIZE] * 4)
    net = start(library, Network.from_links({"hub": ["bob", "cy"]}, {"ann": "1 Mbit/s"}), 2)
    assert len(held(net, "ann")) == 2 and not held(net, "bob")
    wants = {"bob": "file-1", "cy": "file-2"}
    fetches = [net.fetch(user, name, party=2) for user, name in wants.items()]
    assert finish(net, fetches) == {user: contents[name] for user, name in wants.items()}
    assert sent(net, "payload") == SIZE / 2


@pytest.mark.parametrize("slow", ["the users' links", "the server's link"])
def test_measured_rates_decide_where_nothing_is_stated(library, slow):
    contents = make_library(library, [1_000_000] * 8)
    tuning = {"frame_bytes": 512 << 10, "window_frames": 4, "downloads": "0"}
    net = simulated(library, HUB, tuning, ranking=Ranking(popularity="learn", busy=1), cache="50%")
    links = (
        [("hub", user) for user in HUB.users] if slow == "the users' links" else [("server", "hub")]
    )
    net.shapes |= dict.fromkeys(links, Shape(250_000))
    for name in contents:
        assert set(finish(net, [net.fetch(user, name) for user in HUB.users]).values()) == {
            contents[name]
        }
    net.wait(3)
    lone = list(HUB.users) if slow == "the users' links" else []
    status = net.server.status()
    assert status.lone_users == lone
    measured = [one.measured_bytes_per_s for one in status.resources]
    assert measured == pytest.approx([250_000] * len(links), rel=0.3)  # With the quick first fill.
    net.start("server")
    net.settle()
    assert net.server.status().lone_users == lone and bool(held(net, "ann")) == bool(lone)


@pytest.mark.parametrize("network", [DIRECT, HUB], ids=["direct", "a shared relay"])
def test_a_users_pin_is_whole_there_and_gives_way_to_nothing(library, network):
    course = {f"course/part-{n}": SIZE for n in range(3)}
    contents = make_library(library, {f"about-{n}": SIZE for n in range(8)} | course)
    (library / "also-part-0").write_bytes(contents["course/part-0"])
    net = start(library, with_policies(network, FillPolicy("bob", pin=("course",))), 4)
    read(net, contents, "bob", [f"about-{n % 4}" for n in range(20)])
    assert held(net, "bob") >= course.keys() and not held(net, "ann") >= course.keys()
    assert net.user("bob").store.cache.data_bytes <= 4 * SIZE


def test_a_user_says_when_its_pins_do_not_fit(library):
    make_library(library, [SIZE] * 3)
    net = start(library, with_policies(DIRECT, FillPolicy("bob", pin=("file-*",))), 2)
    assert len(held(net, "bob")) == 2 and "no room for the pinned" in net.user("bob").problem


def test_an_origins_file_goes_where_it_is_pinned(tmp_path):
    network = with_policies(DIRECT, FillPolicy("bob", pin=("o/course/*",)))
    mirror = Mirror(tmp_path, cache="1MB", network=network)
    for name in ("course/a", "other"):
        assert mirror.put(name, data(9000, name), cache_control=HOUR) == mirror.get(name)
    mirror.net.wait(5)
    assert held(mirror.net, "bob") == {"o/course/a"}


@pytest.mark.parametrize("network", [DIRECT, HUB], ids=["direct", "a shared relay"])
def test_each_user_fills_in_its_own_night(library, network):
    make_library(library, [SIZE] * 2)
    nights = [
        FillPolicy("ann", fill_hours="01:00-05:00 Asia/Tokyo"),
        FillPolicy("bob", fill_hours="01:00-05:00 America/Lima"),
    ]
    net = start(
        library, with_policies(network, *nights), 2, full=False, fill_hours="12:00-13:00 UTC"
    )
    midnight_ns = net.wall_ns - net.wall_ns % (86_400 * 10**9)
    for hour_utc, filled in ((12, []), (17, ["ann"]), (24 + 7, ["ann", "bob"])):
        net.wall_ns = midnight_ns + (24 + hour_utc) * 3600 * 10**9
        net.wait(8)
        assert [user for user in network.users if held(net, user)] == filled
        assert ("America/Lima" in net.server.status().activity) == ("bob" not in filled)


@pytest.mark.parametrize(("node", "slowed"), [("ann", ["ann"]), ("hub", ["ann", "bob"])])
def test_a_fill_rate_holds_back_only_its_own_node(library, node, slowed):
    make_library(library, [SIZE] * 10)
    net = start(
        library, with_policies(HUB, FillPolicy(node, fill_rate="10 kbyte/s")), 10, full=False
    )
    net.wait(10)
    for user in HUB.users:
        if user in slowed:
            assert 80_000 < received(net, user) < 110_000
        else:
            assert len(held(net, user)) == 10


def test_a_cache_that_is_a_share_of_the_library_outlasts_a_mount_that_is_away(library):
    make_library(library, [SIZE] * 6)
    net = simulated(library, DIRECT, {"frame_bytes": 1 << 18}, ranking=LEARN, cache="50%")
    away = library.with_name("away")
    away.mkdir()
    for there, back in ((away, library), (library, away)):
        for path in list(back.iterdir()):
            path.rename(there / path.name)
        net.wait(15)
    assert len(held(net, "ann")) == 3 and received(net, "ann") < 3.1 * SIZE
