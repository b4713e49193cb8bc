"""When a step starts and who is in it, on stand-ins for the links and the running steps."""

from dataclasses import dataclass, field
from itertools import count

import pytest

from srds.common.model.settings import Tuning
from srds.common.store.catalogue import Entry
from srds.common.store.digest import block_count
from srds.common.wire.messages import Ask
from srds.server.delivery.asks import DownloadAsk
from srds.server.delivery.book import AskBook
from srds.server.delivery.party import Party
from srds.server.delivery.scheduler import Scheduler
from srds.server.links.links import LinkView
from support.commands import MIB
from support.networks import PAPER

RATE = 2.5e6
STRIPE = 2 * MIB


@dataclass
class Running:
    downloads: dict
    unsent: dict
    size: int = STRIPE
    held_up: bool = False
    needs_helpers: bool = False


@dataclass
class Bench:
    """User 0 is on relays 0 and 1, user 1 on 0 and 2, and user 5 on 2 and 3."""

    tuning: Tuning = field(default_factory=Tuning)
    lags: dict = field(default_factory=dict)
    running: list = field(default_factory=list)
    helped_bytes_per_s: float = 0.0

    def __post_init__(self):
        self.asks, self.ids = AskBook(self, send=None), count(1)
        self.scheduler = Scheduler(self.asks, self, self.tuning, len(PAPER.users))

    def relays_of(self, user):
        return PAPER.relays_of[user]

    def view(self, relay):
        return LinkView(RATE, 0.0, self.helped_bytes_per_s)

    def lag_s(self, user, now):
        return self.lags.get(user, 0.0)

    def ask(self, user, size=48 * MIB, at=0.0, party=0, stripe=STRIPE):
        number = next(self.ids)
        entry = Entry(b"file", size, bytes([number]) * 32, stripe_bytes=stripe * (size > stripe))
        message = Ask("", number, number, entry.key, b"", 0, block_count(size), b"\0", party=party)
        self.scheduler.on_ask(user, at, opens=True)
        self.asks.add(ask := DownloadAsk(user, message, entry, "", at))
        return ask

    def run(self, ask, seconds):
        """The ask's step has this long left to send on each of its links."""
        ask.running = True
        unsent = dict.fromkeys(self.relays_of(ask.node), seconds * RATE)
        self.running.append(Running({ask.node: ask}, unsent, ask.portion.size))

    def next(self, now=0.0, chooser=None):
        """The next step's users, and when it starts if nothing else happens."""
        for _ in range(100):
            heads = [*self.asks.heads()]
            asks, again = (chooser or self.scheduler).next_step(heads, self.running, now)
            if asks:
                return [ask.node for ask in asks], now
            now = again
        raise AssertionError("no step starts")


@pytest.fixture
def bench():
    return Bench()


def test_when_everyone_has_asked_there_is_nobody_to_wait_for(bench):
    for user in range(6):
        bench.ask(user)
    assert bench.next() == ([0, 1, 2, 3, 4, 5], 0.0)


@pytest.mark.parametrize(("size", "longest_s"), [(20_000, 0.002), (48 * MIB, 0.11)])
def test_an_idle_link_waits_only_as_long_as_company_could_repay(bench, size, longest_s):
    bench.ask(0, size)
    assert 0 < bench.next()[1] < longest_s


def test_the_window_is_the_upper_limit():
    bench = Bench(Tuning(window_s=0.01))
    bench.ask(0)
    assert bench.next() == ([0], 0.01)


def test_a_user_who_has_been_alone_does_not_wait(bench):
    bench.asks.end(bench.ask(0), None)
    bench.ask(0, at=1.0)
    assert bench.next(1.0) == ([0], 1.0)


@pytest.mark.parametrize(("left_s", "waits"), [(0.2, True), (5.0, False)])
def test_a_neighbour_is_waited_for_only_if_it_is_soon_free(bench, left_s, waits):
    bench.run(bench.ask(0, at=-9), left_s)
    bench.ask(1, at=-9)
    assert (bench.next()[1] > 0) == waits


@pytest.mark.parametrize(
    ("helped", "cached", "needs_helpers", "passes"),
    [
        (5, True, False, True),
        (0.5, True, False, False),
        (5, False, False, False),
        (5, True, True, False),
    ],
)
def test_quick_helpers_do_not_wait_for_the_servers_link(helped, cached, needs_helpers, passes):
    bench = Bench(helped_bytes_per_s=helped * RATE)
    for user in (0, 5):
        bench.run(bench.ask(user, at=-9), 5.0)
        bench.running[-1].needs_helpers = needs_helpers
    bench.ask(1, at=-9).cached = cached
    assert (bench.next()[1] == 0) == passes


def test_users_on_other_links_are_not_waited_for(bench):
    bench.run(bench.ask(0, at=-9), 0.2)
    bench.ask(5, at=-9)
    assert bench.next() == ([5], 0.0)


def test_a_portion_stays_at_the_server_while_its_links_are_busy(bench):
    bench.run(bench.ask(0), 0.3)
    bench.run(bench.ask(5), 0.3)
    bench.ask(1)
    assert bench.scheduler.next_step([*bench.asks.heads()], bench.running, 1.0)[0] == []


def test_a_small_file_passes_its_own_users_large_one(bench):
    bench.run(bench.ask(0), 0.3)
    bench.ask(0, 20_000, at=0.1)
    assert bench.next(0.1) == ([0], 0.1)


def test_a_lagging_user_sits_out_until_it_has_caught_up(bench):
    bench.ask(0, at=-9)
    bench.ask(1, at=-9)
    bench.lags[0] = 3.0
    assert bench.next() == ([1], 0.0)
    bench.lags.clear()
    assert bench.next() == ([0, 1], 0.0)


def test_a_user_who_keeps_coming_back_is_waited_for_and_one_who_did_not_is_not(bench):
    def served(at):
        bench.asks.end(ask := bench.ask(0, MIB, at=at), None)
        bench.scheduler.on_served(ask, at)

    served(at=0.0)
    waiting = bench.ask(1, MIB, at=-9)
    assert bench.next()[1] > 0
    bench.asks.end(waiting, None)
    served(at=50.0)
    bench.ask(1, MIB, at=-9)
    assert bench.next(50.0) == ([1], 50.0)


def test_a_users_downloads_take_turns(bench):
    first, second = bench.ask(0, at=-9), bench.ask(0, at=-9)
    turns = []
    for _ in range(4):
        (ask,), _ = bench.scheduler.next_step([*bench.asks.heads()], [], 0.0)
        bench.asks.end_turn(ask)
        ask.advance()
        turns.append(ask)
    assert turns == [first, second, first, second]


@pytest.mark.parametrize(("members", "starts_at"), [(3, 0.0), (2, 3.0)])
def test_a_party_waits_for_its_members_within_a_limit(bench, members, starts_at):
    party = Party(PAPER, bench.asks, bench, bench.tuning)
    for user, size in list(enumerate([100, MIB, 48 * MIB]))[:members]:
        bench.ask(user, size, party=3)
        party.on_ask(user, 0.0)
    assert bench.next(chooser=party) == (list(range(members)), starts_at)
