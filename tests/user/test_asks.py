"""When an ask is over, how it ended, and when a waiting client gets an error."""

import pytest

from srds.common.wire.messages import Over
from srds.user.transfer.asks import Ending, SentAsk, SentAsks
from srds.user.transfer.wait import Wait

BOTH = ("relay-1", "relay-2")


@pytest.fixture
def asks():
    made = SentAsks()
    made.open[7] = SentAsk(range(4, 8))
    return made


def test_an_ask_is_over_once_every_living_path_has_said_so(asks):
    assert asks.on_data(range(6, 8)) and not asks.on_data(range(8, 10))
    assert asks.on_over("relay-1", Over("user", 7, BOTH, "", served=True))
    assert not asks.reap(BOTH, 1.0) and asks.covering(5)
    (ended,) = asks.reap(BOTH[:1], 1.0)
    assert ended.ending is Ending.SERVED and not asks.covering(5) and asks.retry_at < 1.0


@pytest.mark.parametrize(
    ("data", "over", "ending"),
    [
        (True, Over("user", 7, BOTH, ""), Ending.INTERRUPTED),
        (False, Over("user", 7, BOTH, "", served=True), Ending.REFUSED),
        (True, Over("user", 7, BOTH, "it is being changed"), Ending.REFUSED),
        (False, Over("user", 7, BOTH, "it is unreadable", final=True), Ending.HOPELESS),
    ],
)
def test_the_worst_that_a_relay_tells_counts(asks, data, over, ending):
    asks.on_data(range(4, 4 + data))
    asks.on_over("relay-1", over)
    asks.on_over("relay-2", Over("user", 7, BOTH, "", served=True))
    (ended,) = asks.reap(BOTH, 1.0)
    assert ended.ending is ending
    assert (asks.retry_at > 1.0) == bool(ended.reason) == (ending is not Ending.INTERRUPTED)


def test_trouble_becomes_the_error_if_it_lasts():
    wait = Wait(0.0)
    wait.on_trouble("no relay", 1.0)
    wait.on_trouble("it is being changed", 15.0)
    assert wait.verdict(20.0, 20, hopeful=False) is None
    assert wait.verdict(22.0, 20, hopeful=False) == "it is being changed"
    wait.on_progress(22.0)
    assert wait.verdict(60.0, 20, hopeful=False) is None


def test_even_an_ask_that_the_server_holds_has_a_limit():
    assert Wait(0.0).verdict(800.0, 20, hopeful=True) is None
    assert "nothing has arrived" in Wait(0.0).verdict(901.0, 20, hopeful=True)
