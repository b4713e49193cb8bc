"""A server that starts on its old state with a changed configuration keeps the caches."""

import pytest

from srds.coding.schemes import SCHEMES
from srds.common.model.config import Config
from srds.common.model.network import Network
from srds.common.model.settings import Ranking, Settings, Tuning
from srds.server.popularity import bytes_to_send, pack_counts
from support.commands import make_library
from support.networks import PAPER
from support.simulated import fetch_together, sent, simulated

SIZE, FILES, CACHE = 60_000, 6, 120_000
LEARN = Ranking(popularity="learn")
SKEWED = pack_counts({b"file-%d" % n: 3000 / n**2 for n in range(1, FILES + 1)})
LINKS = {relay: PAPER.below(relay) for relay in PAPER.relays}
JOINED = LINKS | {relay: [*LINKS[relay], "a-newcomer"] for relay in ("relay-1", "relay-2")}
LEFT = {relay: [user for user in users if user != "user-2"] for relay, users in LINKS.items()}


class Site:
    def __init__(self, library, ranking=LEARN, **settings):
        self.contents = make_library(library, [SIZE] * FILES) | make_library(library, {"tiny": 900})
        self.settings = Settings(cache=f"{CACHE}B", **settings)
        tuning = {"frame_bytes": 1 << 18, "downloads": "0"}
        self.net = simulated(library, PAPER, tuning, ranking=ranking, cache=f"{CACHE}B", **settings)

    def config(self):
        return Config.of(self.net.network, self.settings, Tuning(), {}, self.net.ranking)

    def entries(self):
        return {name: set(disk.cache.files) for name, disk in self.net.disks.items()}

    def change(self, links=LINKS, caches=None, ranking=None):
        """The bytes of filling that this sends, and the nodes whose entries it touches."""
        net, before, old = self.net, self.entries(), self.config()
        net.ranking = ranking or net.ranking
        net.change_network(Network.from_links(links, caches=caches))
        net.settle()
        sizes = {name.encode(): len(data) for name, data in self.contents.items()}
        self.foretold = bytes_to_send(
            old, self.config(), (SCHEMES[self.settings.scheme],) * 2, sizes
        )
        after, filled = self.entries(), sent(net, "placement")
        names = list(self.contents)
        wants = {user: names[n % FILES] for n, user in enumerate(net.network.users)}
        assert fetch_together(net, wants) == {u: self.contents[name] for u, name in wants.items()}
        nodes = (*net.network.users, *net.network.relays)
        return filled, {name for name in nodes if after[name] != before.get(name)}

    def held_bytes(self, user):
        return self.net.nodes[user].store.cache.data_bytes


def about(count):
    """Filling also counts each entry's index."""
    return pytest.approx(count, rel=0.03, abs=1000)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ranking": Ranking(popularity="learn", start=pack_counts({b"file-1": 90, b"file-2": 70}))},
        {"ranking": Ranking(popularity="learn", busy=1, start=SKEWED)},
        *(
            pytest.param(options, marks=pytest.mark.slow)
            for options in (
                {"placement": "grouped"},
                {"placement": "decentralized"},
                {"relay_cache": "30kB"},
            )
        ),
    ],
    ids=["even", "whole", "mixed", "grouped", "decentralized", "relay caches"],
)
def test_a_join_sends_one_cache_and_a_leave_nothing(library, options):
    site = Site(library, **options)
    filled, touched = site.change(JOINED)
    assert touched == {"a-newcomer"}
    assert 0.9 * CACHE < site.held_bytes("a-newcomer") <= CACHE
    assert filled == pytest.approx(CACHE, rel=0.1) and site.foretold == about(CACHE)
    assert site.change(LEFT) == (0, set())
    assert site.foretold == 0


def test_a_cache_that_changes_its_size_is_sent_only_its_growth(library):
    site = Site(library)
    for size, growth in ((170_000, 50_000), (70_000, 0), (0, 0)):
        filled, touched = site.change(caches={"user-3": f"{size}B"})
        assert (filled, site.foretold, touched) == (about(growth), about(growth), {"user-3"})
        assert size - 100 < site.held_bytes("user-3") <= size


@pytest.mark.parametrize("popularity", ["learn", "uniform"])
def test_a_pin_sends_about_that_file(library, popularity):
    site = Site(library, Ranking(popularity=popularity))
    filled, _ = site.change(ranking=Ranking(popularity=popularity, pin=("tiny",)))
    assert 0 < filled < 4 * 900 + 1000 and 0 < site.foretold < 4 * 900
    catalogue = site.net.server.edition.catalogue
    assert catalogue.tier_name(catalogue.by_name[b"tiny"]) == "whole"
    assert all(site.held_bytes(user) <= CACHE for user in PAPER.users)


def test_uniform_is_the_papers_placement_for_the_network_as_it_is(library):
    site = Site(library, Ranking())
    filled, _ = site.change(JOINED)
    assert site.foretold == pytest.approx(filled, rel=0.1)
    layout = site.net.server.edition.placement.layout(SIZE)
    holder_sets = {tuple(row) for row in layout.holders[layout.lengths > 0] if row.any()}
    assert len(holder_sets) == 21 + 35  # t = 7/3: every two of the seven users, and every three.


def test_a_state_with_no_record_of_origins_is_carried_over_too(library):
    site = Site(library)
    (library.with_name("state") / "tier-origins").write_bytes(b"damaged")
    assert site.change(LEFT) == (0, set())
