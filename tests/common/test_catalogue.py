"""The catalogue's changes, as they are stored and as they arrive."""

from types import SimpleNamespace
from unittest import mock

import pytest
from hypothesis import given, settings, strategies
from msgspec.structs import replace

from srds.common.model.errors import InputError
from srds.common.model.hours import Hours
from srds.common.model.packing import pack
from srds.common.store.catalogue import Catalogue, Entry
from srds.common.store.catalogue_file import CatalogueFile
from srds.common.store.changes import Change, sealed_pages, whole_pages
from srds.common.store.layered import Layered
from srds.common.store.record_log import RecordLog
from srds.common.sync.catalogue_follower import CatalogueFollower
from srds.common.sync.shortfall import Shortfall
from srds.sim.memory_disk import MemoryDisk


def entry(number, size=1):
    return Entry(b"%d" % number, size, number.to_bytes(4) * 8, number=number)


def change(base, serial, **lists):
    return Change(3, base, serial, 0, 0, **lists)


def follower(disk):
    return CatalogueFollower(SimpleNamespace(chores=[]), disk.state, None)


def receive(node, *pages):
    node.begin()
    node.on_pages(list(sealed_pages(pages, None)))
    return node.catalogue


def test_only_a_whole_change_of_the_present_catalogue_is_taken():
    node = follower(disk := MemoryDisk())
    first, second, third = change(0, 5, entries=tuple(map(entry, range(2500)))).paged()
    assert receive(node, first, third).serial == receive(node, first, second).serial == 0
    assert receive(node, first, replace(second, serial=6), third).serial == 0
    assert len(receive(node, first, second, third).by_name) == 2500
    assert receive(node, change(4, 7, removed=(b"1",)), change(0, 4)).serial == 5
    before, step = node.catalogue, change(5, 6, entries=(entry(0, 9),), removed=(b"1",))
    after = receive(
        node, step, change(6, 7, unsettled=(b"2",), removed=(b"2",), absent=(entry(2),))
    )
    assert (before.total_bytes, after.total_bytes, after.unsettled) == (2500, 2506, {b"2"})
    assert list(whole_pages(follower(disk).catalogue)) == list(whole_pages(after))


def test_a_torn_log_opens_at_its_last_whole_change_and_goes_on():
    node = follower(disk := MemoryDisk())
    receive(node, change(0, 1, entries=(entry(1),)), change(1, 2, entries=(entry(2),)))
    del disk.state.files["catalogue"].data[-3:]
    node = follower(disk)
    assert node.catalogue.names == [b"1"]
    receive(node, change(1, 3, entries=(entry(3),)))
    assert follower(disk).catalogue.names == [b"1", b"3"]


def test_the_log_stays_in_proportion_to_the_catalogue():
    file, catalogue = CatalogueFile(state := MemoryDisk().state, None), Catalogue()
    for serial in range(1, 2000):
        file.append(step := change(serial - 1, serial, entries=(entry(1, serial),)))
        step.apply(catalogue)
        if file.needs_rewriting(catalogue):
            list(file.rewrite(catalogue))
    assert state.fingerprint("catalogue")[0] < 1000 * len(pack(step))
    assert CatalogueFile(state, None).load().entries == (entry(1, 1999),)


def test_a_catalogue_of_format_1_opens():
    old = {"format": 1, "serial": 9, "stamps": {"u": b"12345678"}, "unsettled": []}
    state, (one,) = MemoryDisk().state, [[b"a", 3, bytes(32), []]]
    state.save("catalogue", bytes(64) + pack(old | {"entries": [one]}))
    catalogue = CatalogueFile(state, None).load()
    assert (catalogue.serial, catalogue.stamp("u", catalogue.by_name[b"a"])) == (9, b"12345678")


def test_a_catalogue_of_format_2_opens():
    """In that format a name lost its entry while it was unsettled, and settled by getting one."""
    one, two = ([b"%d" % n, 1, bytes([n]) * 32, [], 0, [], 0, 0, n, 0] for n in (1, 2))
    log = RecordLog(state := MemoryDisk().state, "catalogue", b"SRDL\2" + bytes(32))
    steps = [{"entries": [one], "unsettled": [b"2"]}, {"entries": [two], "unsettled": [b"1"]}]
    for base, lists in enumerate(steps):
        head = {"format": 2, "base": base, "serial": base + 1, "numbers": 3, "stripe_bytes": 0}
        log.append(pack(head | lists))
    catalogue = CatalogueFile(state, None).load()
    assert (catalogue.serial, catalogue.names, catalogue.unsettled) == (2, [b"2"], {b"1"})


@settings(max_examples=30)
@given(strategies.lists(strategies.tuples(strategies.binary(max_size=1), strategies.booleans())))
def test_each_copy_of_a_layered_mapping_keeps_its_own_items(steps):
    versions = [(Layered([(b"", -1)]), {b"": -1})]
    with mock.patch("srds.common.store.layered._MAX_RECENT", 3):
        for number, (key, put) in enumerate(steps):
            layered, plain = (one.copy() for one in versions[-1])
            if put:
                layered.update([(key, number)])
                plain[key] = number
            else:
                assert layered.remove(key) == plain.pop(key, None)
            versions.append((layered, plain))
    for layered, plain in versions:
        assert (dict(layered.items()), len(layered)) == (plain, len(plain))
        assert all(layered.get(key) == plain.get(key) for key, _ in steps)


@settings(max_examples=50)
@given(strategies.lists(strategies.tuples(strategies.integers(0, 9), strategies.booleans())))
def test_edges_say_exactly_what_is_lacked(steps):
    shortfall = Shortfall()
    for number, lacked in steps:
        shortfall.add(entry(number), 1) if lacked else shortfall.remove(entry(number).key)
    edges = shortfall.edges(10)
    lacking = {n for n in range(12) if sum(edge <= n for edge in edges) % 2}
    assert lacking == {number for number, lacked in dict(steps).items() if lacked} | {10, 11}


@pytest.mark.parametrize(
    ("text", "spans"),
    [
        ("01:00-06:00", [(60, 360)]),
        (" 1:30 \u2013 6 ", [(90, 360)]),
        ("22-24, 0000-0530", [(1320, 1440), (0, 330)]),
        *((bad, None) for bad in ("", "1", "6-6", "24:30-1", "1:60-2", "1-25", "1am-6am")),
    ],
)
def test_hours_as_people_type_them(text, spans):
    if spans:
        assert list(Hours.parse(text).spans) == spans
    else:
        with pytest.raises(InputError, match="01:00-06:00"):
            Hours.parse(text)
