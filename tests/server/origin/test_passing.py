"""Responses that are for one client alone."""

import itertools

import pytest
from msgspec.structs import replace

from srds.common.wire.envelope import decode, encode
from srds.common.wire.origin_messages import AskOrigin, Passing
from srds.server.origin.replies import OriginError
from srds.sim.memory_origins import reply
from srds.user.errors import FetchError
from support.commands import MIB
from support.memory_mirror import HOUR, data


def tokens(fields):
    numbers = itertools.count()

    async def answer(url, asked):
        return reply(200, b"token %d" % next(numbers), fields)

    return answer


@pytest.mark.parametrize(
    "fields",
    [
        {"cache-control": "private, no-store"},
        {"cache-control": "max-age=60,\tprivate"},
        {"cache-control": "max-age=60, " + "x, " * 300 + "private"},
        {"cache-control": 'max-age=60, x="unclosed, private'},
        {"cache-control": HOUR, "vary": "Accept, *"},
    ],
)
def test_each_client_gets_its_own_and_nothing_is_kept(start, fields):
    mirror = start(cache="1MB")
    mirror.handle("token", tokens(fields))
    results = mirror.finish(*(mirror.begin("token", user) for user in ("ann", "bob", "ann")))
    assert sorted(results) == [b"token 0", b"token 1", b"token 2"]
    assert not mirror.net.server.edition.catalogue.names and not mirror.disk_bytes()
    assert not any(disk.downloads.files or disk.cache.files for disk in mirror.net.disks.values())


@pytest.mark.parametrize(("control", "is_shared"), [(HOUR, False), (f"public, {HOUR}", True)])
def test_the_answer_to_a_clients_credentials_is_its_own_unless_public(start, control, is_shared):
    mirror = start()
    mirror.handle("a", tokens({"cache-control": control}))
    assert mirror.get("a", authorization="Bearer mine") == b"token 0"
    assert (mirror.get("a", "bob") == b"token 0") == is_shared


def test_a_file_that_becomes_private_leaves_the_store(start):
    mirror = start()
    assert mirror.put("a", b"public") == mirror.get("a")
    assert mirror.put("a", b"private", cache_control="private") == mirror.get("a")
    mirror.put("a", b"broken", 500)
    assert mirror.get("a", "bob") == 500 and not mirror.listed()


@pytest.mark.parametrize("fault", ["none", "relay restarts", "link is cut", "frame is damaged"])
def test_a_body_comes_no_faster_than_it_is_read_and_outlasts_a_link(start, fault):
    mirror, body, taken = start(), data(9 * MIB), []

    async def chunks():
        for offset in range(0, len(body), 1 << 16):
            taken.append(offset)
            yield body[offset : offset + (1 << 16)]

    async def answer(url, fields):
        response = reply(200, body, {"cache-control": "no-store"})
        response.chunks = chunks()
        return response

    mirror.handle("a", answer)
    (fetch := mirror.begin("a")).pause_at = 3 * MIB
    mirror.net.wait(70)
    assert len(fetch.data) < taken[-1] < 6 * MIB
    fetch.resume()
    mirror.net.run_until(lambda: len(fetch.data) > 6 * MIB)
    if fault == "relay restarts":
        mirror.restart("relay")
    elif fault == "link is cut":
        mirror.net.cut.add(frozenset(("server", "relay")))
        mirror.net.wait(8)
        mirror.net.cut.clear()
    elif fault == "frame is damaged":
        mirror.net.garble.add("ann")
    assert mirror.finish(fetch) == [body] and len(mirror.asked("a")) == 1


def test_a_body_that_is_cut_ends_in_an_error_and_a_client_that_leaves_ends_the_fetch(start):
    mirror, closed = start(), []

    async def chunks(is_cut):
        while True:
            yield bytes(100_000)
            if is_cut:
                raise OriginError("ended the body early")

    async def answer(url, fields):
        response = reply(200, b"", {"cache-control": "no-store"})
        response.length, response.chunks = None, chunks(url.endswith("cut"))
        response.close = lambda: closed.append(url)
        return response

    for target in ("cut", "endless"):
        mirror.handle(target, answer)
    assert isinstance(error := mirror.get("cut"), FetchError) and "early" in str(error)
    (fetch := mirror.begin("endless")).pause_at = 1
    mirror.net.run_until(lambda: fetch.data)
    fetch.leave()
    mirror.net.run_until(lambda: len(closed) == 2, 2)


@pytest.mark.parametrize("forged", ["body", "request"])
def test_a_relay_cannot_forge_a_response(start, forged):
    mirror = start(request_timeout_s=3)
    for name in "ab":
        mirror.put(name, name.encode(), cache_control="no-store")

    def forge(source, target, frames):
        envelope, _ = decode(frames)
        message = envelope.message
        if source == "relay" and forged == "body" and isinstance(message, Passing):
            frames[:] = encode(envelope.sequence, message, b"x" * message.payload_bytes)
        elif source == "relay" and forged == "request" and isinstance(message, AskOrigin):
            other = replace(message, request=replace(message.request, target="b"))
            frames[:] = encode(envelope.sequence, other)

    mirror.net.taps.append(forge)
    assert isinstance(mirror.get("a"), FetchError) and mirror.net.nodes["ann"].dropped_frames


@pytest.mark.parametrize("fields", [{}, {"cache-control": HOUR}])
def test_where_a_private_redirect_leads_is_not_listed(start, fields):
    mirror = start()
    mirror.redirect("token", "tokens/1", cache_control="private")
    mirror.handle("tokens/1", tokens(fields))
    assert mirror.get("token") == b"token 0" and not mirror.listed()
    assert bool(mirror.disk_bytes()) == bool(fields)


@pytest.mark.parametrize(("second_status", "expected"), [(206, b"dy"), (403, b"body")])
def test_a_range_comes_from_the_origin_if_that_gives_one(start, second_status, expected):
    mirror, own = start(), {"cache-control": "no-store", "accept-ranges": "bytes"}

    async def answer(url, fields):
        return reply(second_status, b"dy", own) if "range" in fields else reply(200, b"body", own)

    mirror.handle("a", answer)
    mirror.finish(fetch := mirror.begin("a", range="bytes=2-"))
    assert fetch.result == expected
    assert mirror.get("a", range="bytes=0-") == b"body" and len(mirror.asked("a")) == 3
