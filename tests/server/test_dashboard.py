"""The dashboard and the metrics of a running network, and of statuses that are hard to show."""

import contextlib
import os
import signal
from pathlib import Path

import pytest
from msgspec.structs import fields, replace
from prometheus_client.parser import text_string_to_metric_families

from srds.common.model.network import Network
from srds.common.model.text import human_bytes
from srds.common.wire.messages import ByteCounts, Report
from srds.common.wire.status import (
    FileTier,
    LinkEnd,
    LinkStatus,
    NodeStatus,
    OwnStatus,
    RoundStatus,
    SlowUser,
    Status,
    TierStatus,
    TierTotal,
)
from srds.report.service_tables import status_text
from srds.server.links.roster import Roster
from srds.server.status.findings import with_findings
from srds.server.status.pages import ServerPages
from support.commands import KIB, MIB, make_library, wait_until
from support.pages import serving
from support.service import http, up

pytestmark = pytest.mark.xdist_group("pages")

WANTS = {f"user-{number}": f"file-{number}" for number in range(1, 7)}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """The paper's network after one round. The window is long, so that all six are in it."""
    folder = tmp_path_factory.mktemp("dashboard")
    contents = make_library(folder / "library", [120 * KIB] * 6)
    options = "-M", 2, "--link-timeout", 2, "--window", 5
    with up(folder / "library", folder / "state", *options) as running:
        assert running.get_together(WANTS) == {u: contents[f] for u, f in WANTS.items()}
        wait_until(lambda: running.status()["routing_bytes"])
        yield running


@pytest.fixture
def dashboard(page, network):
    page.open(network.urls["server"] + "/")
    wait_until(lambda: "Every node is up" in page.text("#health"))
    return page


@contextlib.contextmanager
def stopped(pid):
    """A killed node would be started again before anyone could look."""
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def tiers_of(names):
    totals = TierTotal("whole", 1, MIB), TierTotal("coded", 1200, 3 * MIB), TierTotal("none", 0, 0)
    top = [FileTier(name, KIB, "coded" if n else "whole", 1000 - n) for n, name in enumerate(names)]
    return TierStatus("learn", 2.0, 1999, 0.421, 5 * MIB, totals, tuple(top))


def status_of(network, dead=(), rounds=(), problem=""):
    nodes = [NodeStatus("server", "server", True, True, problem=problem)]
    nodes += [NodeStatus(n, "relay", n not in dead, n not in dead) for n in network.relays]
    nodes += [NodeStatus(name, "user", True, False, MIB, 3, 1) for name in network.users]
    links = [
        LinkStatus(upper, lower, not {upper, lower} & {*dead}, 1 * MIB, 2 * MIB, 3 * MIB, 4, 80)
        for upper, lower in network.named_links
    ]
    return Status(
        scheme="srds",
        placement="grouped",
        activity="",
        ready=False,
        files=4,
        library_bytes=4 * MIB,
        rounds_total=len(rounds),
        payload_bytes=MIB,
        routing_bytes=3 * MIB,
        saved_bytes=2 * MIB,
        tiers=tiers_of(["film", "notes"]),
        nodes=nodes,
        links=links,
        rounds=list(rounds),
    )


@contextlib.contextmanager
def showing(page, status):
    """The dashboard of whatever `status()` returns."""
    with serving(ServerPages(status)) as url:
        try:
            page.open(f"{url}/")
            yield
        finally:
            page.driver.get("about:blank")  # Or its next poll would be a refused connection.


def metrics_of(status):
    with serving(ServerPages(lambda: status)) as url:
        return samples(http(f"{url}/metrics").body.decode())


def samples(text):
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def test_it_shows_the_network_and_its_counters(dashboard, network):
    def link_rows_match():
        links = network.status()["links"]
        wanted = [[k["from"], k["to"], "up", human_bytes(k["payload_bytes"])] for k in links]
        return [row[:4] for row in dashboard.rows("#links")] == wanted

    status = network.status()
    assert dashboard.texts(".node .name") == [node["name"] for node in status["nodes"]]
    assert dashboard.count(".wire") == 16
    assert dashboard.each(".node.user rect", "e.getAttribute('width')") == ["100.0%"] * 6
    wait_until(link_rows_match)
    wait_until(
        lambda: dashboard.texts(".tile b")[0] == human_bytes(network.status()["saved_bytes"])
    )
    overall = status["served_bytes"] / status["payload_bytes"]
    assert overall > 1.5 and f"{overall:.2f} since the start" in dashboard.texts(".tile")[1]
    wait_until(lambda: "6 downloads so far" in dashboard.texts(".tile")[2])
    assert "user-6: file-6" in dashboard.texts("#rounds li")
    dashboard.check_layout()


def test_it_follows_the_readers_colour_scheme(dashboard):
    light = dashboard.each("body", "getComputedStyle(e).backgroundColor")
    dashboard.prefer("dark")
    assert dashboard.each("body", "getComputedStyle(e).backgroundColor") != light


def test_the_metrics_are_the_status(network):
    def agree():
        reply, status = http(network.urls["server"] + "/metrics"), network.status()
        assert reply.headers["Content-Type"].startswith("text/plain")
        wanted = {
            (f"srds_link_{kind}_bytes_total", link["from"], link["to"]): link[f"{kind}_bytes"]
            for link in status["links"]
            for kind in ("payload", "wire", "placement")
        }
        wanted[("srds_routing_bytes_total",)] = status["routing_bytes"]
        wanted[("srds_rounds_total",)] = status["rounds_total"]
        wanted["srds_node_cached_files", "user-1", "user"] = 6
        wanted["srds_user_first_bytes_total", "user-1"] = 1
        wanted[("srds_served_bytes_total",)] = status["served_bytes"]
        wanted["srds_node_up", "relay-1", "relay"] = 1
        return wanted.items() <= samples(reply.body.decode()).items()

    wait_until(agree)


def test_a_series_is_left_out_until_its_node_has_reported():
    roster = Roster(network := Network.combination(2, 1))

    def metrics():
        nodes, links = roster.node_statuses(1), roster.link_statuses()
        return metrics_of(replace(status_of(network), nodes=nodes, links=links))

    silent = metrics()
    assert {name for name, *labels in silent if {"relay-1", "user-1"} & {*labels}} == {
        "srds_link_up",
        "srds_node_up",
        "srds_node_ready",
    }
    roster.on_report(
        Report("relay-1", 1, (), 0, 0, 0, 0, "", {"user-1": ByteCounts(payload=7)}), 0.0
    )
    heard = metrics()
    assert heard["srds_link_payload_bytes_total", "relay-1", "user-1"] == 7
    assert ("srds_node_dropped_frames_total", "relay-1", "relay") in heard
    assert ("srds_link_payload_bytes_total", "relay-2", "user-2") not in heard


def test_log_lines_name_the_node_and_the_round(network):
    assert " INFO server: round 1: sent " in network.log()


def test_a_dead_relay_is_named_and_crossed_out_until_it_returns(dashboard, network):
    def only_it_is_down():
        return (
            dashboard.text("#health") == "✕ relay-2 is down."
            and dashboard.texts(".node.down") == ["relay-2✕ DOWN"]
            and dashboard.count(".wire.down") == 4
        )

    with stopped(network.pid("relay-2")):
        wait_until(only_it_is_down)
        metrics = samples(http(network.urls["server"] + "/metrics").body.decode())
        assert metrics["srds_node_up", "relay-2", "relay"] == 0
        assert metrics["srds_link_up", "relay-2", "user-1"] == 0
    wait_until(lambda: not dashboard.count(".down"))


def test_it_says_when_the_server_is_silent_and_recovers(dashboard, network):
    with stopped(network.pid("server")):
        wait_until(lambda: "The server is not answering" in dashboard.text("#health"))
        assert dashboard.count("main.stale .node") == 11
    wait_until(lambda: not dashboard.count("main.stale"))
    assert "not answering" not in dashboard.text("#health")


def test_seventy_users_fit_and_a_refresh_disturbs_nothing(page):
    crowd = Network.combination(8, 4)
    first = RoundStatus(1, dict.fromkeys(crowd.users, "film"), "sent")
    statuses = [status_of(crowd, dead=["relay-3"], rounds=[first])]
    where = """return [document.querySelector("#links").closest(".scroller").scrollTop, scrollY,
        getSelection().toString(), document.activeElement.dataset.name]"""
    with showing(page, lambda: statuses[-1]):
        assert page.count(".node.user") == 70
        assert page.count(".node.user .port") == len(page.rows("#links")) - 8 == 280
        assert page.texts(".port.down") == ["✕3"] * 35
        page.check_layout()

        page.click("#rounds summary")
        page.click('.node[data-name="relay-5"]')
        page.run("""document.querySelector("#links").closest(".scroller").scrollTop = 150;
            getSelection().selectAllChildren(document.querySelector("#rounds li"));
            scrollTo(0, 200)""")
        assert page.run(where) == [150, 200, "user-1: film", "relay-5"]
        later = status_of(crowd, dead=["relay-3"], rounds=[RoundStatus(2, {}), first])
        statuses.append(replace(later, links=[replace(k, bytes_per_s=MIB) for k in later.links]))
        wait_until(lambda: len(page.rows("#rounds")) == 2)

        assert page.run(where) == [150, 200, "user-1: film", "relay-5"]
        assert page.each("#rounds details", "e.open") == [False, True]
        assert page.text("#links-title") == "Links of relay-5"
        assert [row[4] for row in page.rows("#links")] == ["1.0 MiB/s"] * 36


def test_it_shows_the_tiers(page, hostile):
    names = list(hostile.files.values())
    status = replace(status_of(Network.combination(2, 1)), tiers=tiers_of(names))
    with showing(page, lambda: status):
        assert page.texts("#cache-tiles b") == ["42%", "5.0 MiB"]
        assert page.rows("#tiers")[1] == ["coded", "a share of a file", "1,200", "3.0 MiB"]
        assert page.rows("#files")[0] == [names[0], "whole", "1,000", "1.0 KiB"]
        assert [row[0] for row in page.rows("#files")] == names
        page.check_layout()
    metrics = metrics_of(status)
    assert (metrics["srds_tier_files", "coded"], metrics[("srds_hit_ratio",)]) == (1200, 0.421)


def test_it_names_a_slow_user_its_link_and_a_helper_that_is_left_out(page):
    status = status_of(Network.from_links({"r": ["ann", "bob"]}), rounds=[RoundStatus(1234, {})])
    *upper, ann, bob = status.nodes
    wide = {"payload_bytes": 1023 * MIB, "bytes_per_s": 1023 * KIB, "capacity_bytes_per_s": 125_000}
    links = [*(replace(link, **wide) for link in status.links)]
    links.append(LinkStatus("ann", "r", True, 5 * MIB, 6 * MIB, MIB, 0, 0))
    nodes = [*upper, replace(ann, wait_s=0.1, left_out=True), replace(bob, wait_s=8)]
    status = with_findings(replace(status, nodes=nodes, links=links))
    with showing(page, lambda: status):
        wait_until(lambda: "ann: left out as a helper" in page.text("#health"))
        assert "bob is slow" in page.text("#slow") and "r -> bob at 1.00" in page.text("#slow")
        assert page.texts(".double b") == ["2.0 MiB", "-1.0 MiB"]
        assert "Sent by neighbours6.0 MiB" in page.text("#tiles")
        assert page.count(".wire") == 3 and page.rows("#links")[-1][:2] == ["ann", "r"]
        page.check_layout()
        page.resize(360)
        wait_until(lambda: not any(page.each(".wide td", "e.scrollWidth > e.clientWidth")))
    metrics, text = metrics_of(status), status_text(status)
    assert metrics["srds_link_payload_bytes_total", "ann", "r"] == 5 * MIB
    assert metrics["srds_user_left_out", "ann"] == metrics[("srds_slow_users",)] == 1
    assert all(part in text for part in ("bob is slow", "r -> bob at", "left out", "1.0 MiB more"))


@pytest.mark.parametrize(
    ("waits", "capacities", "limits"),
    [
        ([0.1, 0.2, 0.1, 0.4], {}, {}),
        ([2, 3, 0, 4], {"r": 1e5}, {}),
        ([0.1, 0.1, 5, 4], {"s": 1e5, "c": 4e4, "d": 5e4}, dict.fromkeys("cd", ("server", "s"))),
        ([0.1, 0.1, 5, 0], {"s": 1e7, "c": 4e4}, {"c": ("s", "c")}),
        ([0.1, 0.1, 5, 0], {}, {"c": None}),
    ],
    ids=["quick", "all alike", "the server's link", "its own link", "no link"],
)
def test_the_limiting_link_is_told_from_the_other_on_its_path(waits, capacities, limits):
    status = status_of(Network.from_links({"r": ["a", "b"], "s": ["c", "d"]}))
    waits = dict(zip("abcd", waits, strict=True))
    nodes = [replace(node, wait_s=waits.get(node.name, 0)) for node in status.nodes]
    links = [replace(k, capacity_bytes_per_s=capacities.get(k.to, 0)) for k in status.links]
    links = [replace(link, bytes_per_s=4e4) for link in links]
    found = with_findings(replace(status, nodes=nodes, links=links)).slow_users
    assert {user.name: next(iter(user.links), None) for user in found} == limits


def test_names_stay_text(page, hostile):
    wants = dict(zip(hostile.users, hostile.files.values(), strict=True))
    rounds = [RoundStatus(1, wants, "interrupted", "<b>why</b>")]
    status = status_of(Network.from_links(hostile.links), rounds=rounds, problem="<i>what</i>")
    with showing(page, lambda: status):
        assert page.texts(".node .name") == [node.name for node in status.nodes]
        assert page.texts("#rounds li") == [f"{user}: {file}" for user, file in wants.items()]
        assert "<b>why</b>" in page.text("#rounds")
        assert page.text("#health") == "! server: <i>what</i>"
        assert page.count("body :is(script, img, i)") == 0
        page.click("#rounds summary")
        page.check_layout()
    metrics = metrics_of(status)
    for link in status.links:
        assert metrics["srds_link_control_bytes_total", link.source, link.to] == 4


def test_only_the_dashboards_own_files_are_served():
    with serving(ServerPages(lambda: status_of(Network.combination(2, 1)))) as url:
        policy = http(f"{url}/").headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "unsafe" not in policy
        for path in ("/assets/", "/assets/../pages.py", "/assets/report.js"):
            assert http(url + path).status == 404
        reply = http(f"{url}/metrics", Accept="application/openmetrics-text;version=1.0.0")
        assert reply.body.endswith(b"# EOF\n")


def test_the_manual_has_every_field_and_metric():
    manual = (Path(__file__).parents[2] / "docs/monitoring.md").read_text()
    kinds = Status, NodeStatus, LinkStatus, RoundStatus, OwnStatus, LinkEnd
    kinds += SlowUser, TierStatus, TierTotal, FileTier
    names = {field.encode_name for kind in kinds for field in fields(kind)}
    names |= {name for name, *_ in metrics_of(status_of(Network.combination(2, 1)))}
    assert {name for name in names if f"`{name}`" not in manual} == set()
