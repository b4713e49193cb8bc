"""What the server's disk keeps of origins' files, and what the caches keep beyond that."""

import pytest

from srds.common.model.settings import Ranking
from srds.common.store.storage import DiskFolder
from srds.server.origin.replies import OriginError
from srds.sim.memory_origins import reply
from support.commands import KIB, MIB
from support.memory_mirror import HOUR, ROOT, data


def publish(mirror, **sizes):
    return {n: mirror.put(n, data(size, n), cache_control=HOUR) for n, size in sizes.items()}


def fetch_in_turn(mirror, bodies, names, user="ann"):
    for name in names:
        assert mirror.get(name, user) == bodies[name]
        mirror.net.wait(5)


def test_the_least_requested_goes_and_never_what_is_being_read(start):
    mirror = start(origin_disk="3MiB", downloads="1MiB")
    bodies = publish(mirror, read=2 * MIB, liked=MIB // 2, other=MIB // 2, new=MIB // 2)
    (paused := mirror.begin("read", "bob")).pause_at = 1
    fetch_in_turn(mirror, bodies, ["liked", "liked", "liked", "other", "other", "new"])
    assert mirror.listed() == ["o/liked", "o/new", "o/read"] and mirror.disk_bytes() == 3 * MIB
    paused.resume()
    assert mirror.finish(paused) == [bodies["read"]]


def test_a_file_that_a_gateway_reads_from_its_own_disk_stays(start):
    mirror = start(origin_disk="20KiB")
    bodies = publish(mirror, hit=8192, liked=8192, new=8192)
    fetch_in_turn(mirror, bodies, ["hit", "liked", "liked"])
    key = mirror.net.server.edition.catalogue.by_name[b"o/hit"].key
    with mirror.net.nodes["ann"].origins.reading(key):
        mirror.net.wait(2)
        fetch_in_turn(mirror, bodies, ["new"])
    assert mirror.listed() == ["o/hit", "o/new"]


def test_a_pin_stays_and_the_caches_keep_what_they_have_room_for(start):
    ranking = Ranking(popularity="learn", pin=("pinned",))
    mirror = start(origin_disk="100KiB", cache="1MiB", ranking=ranking, downloads="0")
    bodies = publish(mirror, pinned=40 * KIB, a=45 * KIB, b=45 * KIB)
    fetch_in_turn(mirror, bodies, ["pinned", "a", "a", "b"])
    mirror.restart("server")
    mirror.net.wait(10)
    assert bodies["pinned"] in [path.read_bytes() for path in (mirror.state / "origin").iterdir()]
    assert mirror.disk_bytes() <= 100 * KIB and len(mirror.net.origins.asked) == 3
    mirror.net.kill("server")
    fetch_in_turn(mirror, bodies, bodies)
    fetch_in_turn(mirror, bodies, ["pinned"], "bob")


def test_a_cache_that_comes_late_is_filled_with_more_than_the_store_holds(start):
    mirror = start(origin_disk="100KiB", cache="1MiB", ranking=Ranking(), downloads="0")
    mirror.net.kill("bob")
    bodies = publish(mirror, **dict.fromkeys("abcdefgh", 45 * KIB))
    fetch_in_turn(mirror, bodies, bodies)
    mirror.restart("bob")
    mirror.net.run_until(lambda: len(mirror.net.nodes["bob"].store.cache.held) == 8, 200)
    assert len(mirror.net.origins.asked) <= 16
    mirror.net.kill("server")
    fetch_in_turn(mirror, bodies, bodies, "bob")


def test_a_client_waits_for_a_dropped_body_however_slow_its_origin(start):
    mirror = start(origin_disk="50KiB", cache="45KiB", ranking=Ranking(), downloads="0")
    bodies = publish(mirror, a=45 * KIB, b=45 * KIB)
    fetch_in_turn(mirror, bodies, "abb")
    mirror.net.wait(30)
    assert mirror.listed() == ["o/a", "o/b"] and mirror.disk_bytes() == 45 * KIB
    mirror.put("a", bodies["a"], delay_s=40, cache_control=HOUR)
    assert mirror.finish(fetch := mirror.begin("a", "bob")) == [bodies["a"]] and fetch.total_s > 40


@pytest.mark.parametrize("kind", ["cut", "too large", "too large, with no length"])
def test_nothing_is_lost_for_a_file_that_is_not_kept(start, kind):
    mirror = start(origin_disk="1MiB")
    bodies, huge = publish(mirror, a=400 * KIB, b=400 * KIB), data(3 * MIB)
    fetch_in_turn(mirror, bodies, "ab")

    async def cut():
        yield bytes(900 * KIB)
        raise OriginError("ended the body early")

    async def answer(url, fields):
        response = reply(200, huge, {"cache-control": HOUR})
        if kind == "cut":
            response.length, response.chunks = 1000 * KIB, cut()
        elif kind.endswith("no length"):
            response.length = None
        return response

    mirror.handle("other", answer)
    result = mirror.get("other")
    assert "early" in str(result) if kind == "cut" else result == huge
    assert ("early" if kind == "cut" else "--origin-disk") in mirror.net.server.problem
    mirror.net.wait(5)
    assert mirror.listed() == ["o/a", "o/b"] and mirror.disk_bytes() == 800 * KIB


def test_a_disk_that_is_smaller_than_the_store_is_made_room_on(start, monkeypatch):
    mirror, disk_bytes = start(), 1000 * KIB
    monkeypatch.setattr(DiskFolder, "free_bytes", lambda _: disk_bytes - mirror.disk_bytes())
    bodies = publish(mirror, **dict.fromkeys("abcde", 400 * KIB))
    fetch_in_turn(mirror, bodies, bodies)
    assert mirror.listed() == ["o/d", "o/e"]
    disk_bytes = 800 * KIB
    mirror.restart("server")
    mirror.net.wait(5)
    assert mirror.listed() == ["o/e"]


def test_the_files_of_a_removed_origin_stay_until_their_room_is_needed(start):
    mirror = start(origin_disk="100KiB")
    bodies = publish(mirror, a=45 * KIB, b=45 * KIB)
    fetch_in_turn(mirror, bodies, "ab")
    mirror.restart("server", origins=(f"p={ROOT}",))
    mirror.net.wait(8)
    assert not mirror.listed() and mirror.disk_bytes() == 90 * KIB
    new = publish(mirror, c=45 * KIB)["c"]
    assert mirror.finish(mirror.net.fetch("ann", "p/c")) == [new]
    mirror.net.wait(5)
    mirror.restart("server")
    mirror.net.wait(8)
    assert mirror.get("b", "bob") == bodies["b"] and len(mirror.asked("b")) == 1
    assert mirror.listed() == ["o/b"]


@pytest.mark.parametrize("harm", ["unlink", "overwrite"])
def test_a_lost_or_damaged_body_is_fetched_again(start, harm):
    mirror = start()
    body = publish(mirror, a=9000)["a"]
    assert mirror.get("a") == body
    (path,) = (mirror.state / "origin").iterdir()
    path.unlink() if harm == "unlink" else path.write_bytes(bytes(9000))
    assert mirror.get("a", "bob") == body and len(mirror.asked("a")) == 2


def test_a_flood_of_unknown_names_pushes_out_no_file(start, monkeypatch):
    monkeypatch.setattr("srds.server.origin.room.MAX_FILES", 20)
    mirror = start()
    fetch_in_turn(mirror, publish(mirror, a=100), "a")
    assert mirror.finish(*(mirror.begin(f"x{number}") for number in range(60))) == [404] * 60
    mirror.net.wait(3)
    assert len(mirror.net.server.edition.catalogue.heads) <= 20 and mirror.listed() == ["o/a"]


def test_many_dropped_bodies_are_needed_at_once(start):
    mirror = start(origin_disk="100KiB", cache="180KiB", ranking=Ranking(), downloads="0")
    bodies = publish(mirror, **dict.fromkeys("abcdefgh", 45 * KIB))
    fetch_in_turn(mirror, bodies, bodies)
    mirror.net.wait(30)
    listed = mirror.listed()
    assert len(listed) > 4
    assert mirror.finish(*(mirror.begin(name, "bob") for name in bodies)) == [*bodies.values()]
    assert set(listed) <= set(mirror.listed())


def test_a_dropped_body_that_has_changed_is_replaced_at_once(start):
    mirror = start(origin_disk="50KiB", cache="45KiB", ranking=Ranking(), downloads="0")
    fetch_in_turn(mirror, publish(mirror, a=45 * KIB, b=45 * KIB), "abb")
    mirror.net.wait(30)
    new, fetch = mirror.put("a", b"new", cache_control=HOUR), mirror.begin("a", "bob")
    assert mirror.finish(fetch) == [new] and fetch.total_s < 5
