import random

import pytest

from srds.coding.schemes import SCHEMES
from srds.common.model.errors import InputError
from srds.common.model.network import Network
from srds.common.model.settings import Ranking, Settings
from srds.server.popularity import Tiering
from srds.server.popularity.start_counts import pack_counts, unpack_counts

NAMES = [f"dir/{number}.bin".encode() for number in range(8)]


def tiering(state, cache="25%", **ranking):
    clock = iter(range(10**18, 2 * 10**18, 10**9))
    return Tiering(
        Network.combination(3, 2),
        SCHEMES["srds"],
        Settings(cache=cache),
        Ranking(**{"popularity": "learn"} | ranking),
        state,
        lambda: next(clock),
    )


def budgets(own, names=NAMES, held=None, **options):
    tiers = own.choose(names, [1 << 20] * len(names), held or [None] * len(names), **options)
    return [tiers.budgets[number] for number in tiers.of_file]


def whole(own, names=NAMES):
    return [n for n, budget in zip(names, budgets(own, names), strict=True) if 1 in budget.users]


def test_counts_outlive_a_restart_and_a_lost_library(tmp_path):
    first = tiering(tmp_path)
    assert whole(first) == []
    first.counts.count(NAMES[5], 40)
    assert not first.due()
    first.counts.count(NAMES[6], 30)
    assert first.due()
    second = tiering(tmp_path)
    assert whole(second) == NAMES[5:7]
    whole(second, [])
    second.due()
    third = tiering(tmp_path)
    assert whole(third) == NAMES[5:7]
    assert third.counts.requests(NAMES[5:6]) == [40]


def test_uniform_counts_but_does_not_rank(tmp_path):
    own = tiering(tmp_path, popularity="uniform")
    own.counts.count(NAMES[0], 1000)
    assert not own.due()
    assert whole(own) == []
    assert own.counts.requests(NAMES[:1]) == [1000]


def test_start_counts_are_matched_to_the_library_and_taken_once(tmp_path):
    start = pack_counts({b"pub/dir/2.bin": 90, b"pub/dir/3.bin": 50, b"other/dir/4.bin": 70})
    first = tiering(tmp_path, start=start)
    assert whole(first) == NAMES[2:4]
    first.counts.count(NAMES[2], 5)
    first.due()
    second = tiering(tmp_path, start=start)
    whole(second)
    assert second.counts.requests(NAMES[2:3]) == [95]


def test_long_start_counts_keep_the_top_files_and_the_sum():
    noise = random.Random(0)
    counts = {noise.randbytes(40): number for number in range(12_000)}
    text = pack_counts(counts)
    start = unpack_counts(text)
    assert len(text) < 450_000
    assert max(start.requests) == 11_999
    assert sum(start.requests) + start.other == sum(counts.values())
    with pytest.raises(InputError, match="damaged"):
        unpack_counts(text[:-400])


@pytest.mark.parametrize("glob", ["7.bin", "dir/7.*", "*/[7].bin"])
def test_a_pin_matches_a_name_or_a_path(tmp_path, glob):
    assert whole(tiering(tmp_path, pin=(glob,))) == [NAMES[7]]


def test_damaged_counts_are_set_aside(tmp_path, caplog):
    (tmp_path / "popularity").write_bytes(b"\x81\xa6format\x02")
    assert whole(tiering(tmp_path)) == []
    assert "counting requests from zero" in caplog.text
    assert (tmp_path / "popularity.unread").exists()


def test_files_move_only_while_caches_can_be_filled(tmp_path):
    own = tiering(tmp_path)
    held = budgets(own)
    own.counts.count(NAMES[0], 100)
    own.counts.count(NAMES[1], 100)
    assert budgets(own, held=held, may_move=False) == held
    assert not own.due(may_move=False) and own.due()
    assert [budget.users[0] for budget in budgets(own, held=held)] == [1, 1] + [0] * 6
    assert not own.due()
