"""The report of a real run, and of rounds of every kind."""

import json
import os
import shlex
import subprocess
import sys

import pytest

from srds.cli.command_line import shell_word
from srds.coding.schemes import SCHEMES, Scheme
from srds.common.model.network import Network
from srds.common.model.settings import Settings
from srds.launch.results import LinkResult, RoundTime, RunResult, UserResult
from srds.report import page_schemes
from srds.report.page import write_report
from srds.scenarios.scenario import Files, Scenario
from support.commands import KIB, MIB, invoke, make_library, srds

pytestmark = pytest.mark.xdist_group("pages")

PAPER = Network.combination(4, 2)
COMMAND = "srds run 'my library' --out out -H 4 -r 2 -M 2 --report pages/report.html --json"


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """The address of the report of the paper's example, on real processes."""
    folder = tmp_path_factory.mktemp("report")
    make_library(folder / "my library", [120 * KIB] * 6)
    done = srds(*shlex.split(COMMAND)[1:], cwd=folder)
    assert json.loads(done.stdout)["max_link_load"] == pytest.approx(7 / 15, rel=1e-3)
    assert os.listdir(folder / "pages") == ["report.html"]
    assert sorted(os.listdir(folder)) == ["my library", "out", "pages"]
    return (folder / "pages/report.html").as_uri()


def scenario_of(network=PAPER, names=None, **settings):
    names = names or Files.numbered(len(network.users)).names
    return Scenario.of(network, Settings(**settings), Files(names, [MIB] * len(names)))


def as_planned(scenario):
    """The result of a run that went exactly to plan."""
    analysis, uploads = scenario.analyse(), scenario.network.named_upload_links
    routing = scenario.with_settings(scheme="routing").analyse().loads
    links = [
        LinkResult(
            *link, *map(float, (load, load, routing[link])), int(load * MIB), 0, 0, link in uploads
        )
        for link, load in analysis.loads.items()
    ]
    users = [
        UserResult(name, scenario.files.names[scenario.wanted[user]], "", True, MIB)
        for user, name in enumerate(scenario.network.users)
    ]
    time = RoundTime.of(scenario, analysis.time)
    return RunResult(scenario.settings.scheme, links, users, {"delivery": 1.0}, [], time)


@pytest.fixture
def show(page, tmp_path, monkeypatch):
    """Opens the report of a scenario, without the time that processes and other schemes take."""
    monkeypatch.setattr(page_schemes, "ALL_SCHEMES_CPU_S", 0)

    def show(scenario, command="srds run"):
        write_report(tmp_path / "report.html", scenario, as_planned(scenario), command)
        page.open((tmp_path / "report.html").as_uri())
        return page

    return show


def pick(page, label):
    """The steps of the first message whose button has this text in it."""
    place = next(n for n, text in enumerate(page.texts("#choices button")) if label in text)
    page.driver.find_elements("css selector", "#choices button")[place].click()
    return page.text("#steps")


def test_it_gives_the_loads_the_verdicts_and_the_command(page, paper):
    page.open(paper)
    assert page.count("#network .node") == 11 and page.count("#network .wire") == 16
    loads = [row[2:5] for row in page.rows("#links")]
    assert loads == [["0.4667", "0.4667", "1.0000"]] * 4 + [["0.3333"] * 3] * 12
    verdicts = [[f"user-{n}", f"file-{n}", "✓ verified"] for n in range(1, 7)]
    assert [row[:3] for row in page.rows("#users")] == verdicts
    rows = zip(page.texts("#schemes td b"), page.rows("#schemes"), strict=True)
    schemes = {name: row[1] for name, row in rows}
    assert len(schemes) == len(SCHEMES)
    assert [schemes[name] for name in ("srds (this run)", "network-coding", "routing")] == [
        "0.4667",
        "0.6667",
        "1.0000",
    ]
    assert page.rows("#bounds")[0] == ["any caches", "0.3333", "1.400"]
    assert "1.105 times the best lower bound, 0.4222 for the centralized" in page.text("#verdict")
    assert page.text("#command") == COMMAND
    page.check_layout()


def test_a_round_with_uploads_shows_who_sends_and_no_bounds(show):
    page = show(scenario_of(PAPER.with_defaults(rate="8 Mbit/s", upload="8 Mbit/s"), cache="2"))
    assert page.count("#network .wire") == 16 and len(page.rows("#links")) == 28
    assert "0.27 s" in page.text(".tiles") and "one-way links" in page.text("#verdict")
    assert page.rows("#bounds") == []
    steps = pick(page, "2 ⊕ 3 · from 1")
    assert "user-1 XORs 2 blocks from its own cache" in steps and "uplink of user-1" in steps
    page.check_layout()


def test_picking_a_message_shows_its_parts_its_route_and_what_is_cancelled(page, paper):
    page.open(paper)
    assert page.count("#choices button") == 16
    steps = pick(page, "1 ⊕ 4 ⊕ 5")
    assert page.texts("#steps li") == [
        "all of the piece cached by user-4 and user-5",
        "all of the piece cached by user-1 and user-5",
        "all of the piece cached by user-1 and user-4",
    ]
    assert "user-4 cancels A (from file-1) and C (from file-5)." in steps
    assert "2/15 + 2/15 + 2/15 + 1/15 = 7/15 of a file" in steps
    assert page.texts("#route .lit .name") == ["server", "relay-2", "user-1", "user-4", "user-5"]
    assert page.count("#route .wire.lit") == 4
    assert page.texts("#caches .held.cancelled") == list("CBCABA")
    assert page.texts("#caches .gained:not(.held)") == list("ABC")
    assert not page.text("#caveat")


@pytest.mark.parametrize(
    ("settings", "label", "words", "lit_links"),
    [
        ({"scheme": "direct", "cache": "2"}, "MDS", "comes back from any 2 shares", 3 + 6),
        ({"scheme": "srds-ies", "cache": "1"}, "mixed", "interference elimination", 4 + 12),
        ({"relay_cache": "1", "cache": "2"}, "stored", "server's links carry none of it", 1),
        ({"scheme": "routing"}, "1", "user-1 keeps A as it is", 2),
    ],
)
def test_every_kind_of_message_is_explained(show, settings, label, words, lit_links):
    page = show(scenario_of(**settings))
    assert words in pick(page, label)
    assert page.count("#route .wire.lit") == lit_links
    everything = page.run("""return [...document.querySelectorAll("#choices button")]
        .map((button) => (button.click(), document.querySelector("#picker").textContent)).join()""")
    assert not [word for word in ("undefined", "NaN", "null", "[object") if word in everything]


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (scenario_of(Network.combination(8, 4), cache="0"), "has 70 users, and the limit is 20"),
        (scenario_of(Network.combination(6, 3), cache="2"), "messages, and the limit is 300"),
        (scenario_of(cache="100%"), "nothing had to be sent"),
    ],
    ids=["users", "messages", "none"],
)
def test_it_says_why_there_is_no_picker(show, scenario, reason):
    page = show(scenario)
    assert reason in page.text("#no-picker")
    assert "Not planned: " in page.text("#schemes")
    page.check_layout()


def test_names_stay_text(show, hostile):
    network = Network.from_links(hostile.links)
    page = show(scenario_of(network, list(hostile.files), cache="1"), "srds run '</pre>'")
    assert page.texts("#network .node .name") == ["server", *network.relays, *network.users]
    wanted = [list(pair) for pair in zip(network.users, hostile.files.values(), strict=True)]
    assert [row[:2] for row in page.rows("#users")] == wanted
    assert set(page.texts("#steps .block b")) < set(hostile.files.values())
    assert page.text("#command") == "srds run '</pre>'"
    assert page.count("script") == 2 and page.count("img") == 0
    page.check_layout()


def test_a_shell_reads_each_word_back(hostile):
    words = [*hostile.files, *hostile.users, "", "~", "\x017"]
    line = " ".join(map(shell_word, words))
    assert line.isprintable()
    printed = subprocess.check_output(["bash", "-c", f"printf '%s\\0' {line}"])
    assert printed.split(b"\0")[:-1] == list(map(os.fsencode, words))


def test_a_scheme_that_is_slow_broken_or_unfit_is_listed_with_the_reason(monkeypatch, capsys):
    def endless(demand):
        print("thinking")
        while True:
            pass

    rivals = {"endless": Scheme(endless), "broken": Scheme(lambda demand: 1 / 0)}
    monkeypatch.setattr(page_schemes, "SCHEMES", rivals)
    monkeypatch.setattr(page_schemes, "SCHEME_CPU_S", 0.3)
    for name, scheme in rivals.items():
        monkeypatch.setitem(SCHEMES, name, scheme)
    slow, broken = page_schemes.other_schemes(scenario_of())
    assert slow.server_load is None and "more than the 0.3 s" in slow.note
    assert "ZeroDivisionError" in broken.note
    assert capsys.readouterr().out == ""
    unfit, _ = page_schemes.other_schemes(scenario_of(max_subfiles=2))
    assert "15 subfiles" in unfit.note


@pytest.mark.parametrize(
    ("report", "reason"),
    [
        ("library/report.html", "inside the library"),
        ("link/report.html", "inside the library"),
        (".", "it is a folder"),
        ("plain/report.html", "not a writable folder"),
        ("pipe", "not a writable, ordinary file"),
        ("new/" + "x" * 300, "too long"),
        ("out", "in the way of"),
        ("out/user-1/file-1", "in the way of"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_path_is_refused_before_the_run(tmp_path, monkeypatch, report, reason):
    monkeypatch.chdir(tmp_path)
    make_library(tmp_path / "library", [10])
    os.symlink("library", "link")
    os.mkfifo("pipe")
    (tmp_path / "plain").touch()
    before = sorted(tmp_path.rglob("*"))
    assert reason in invoke("run", "library", "--out", "out", "--report", report, status=2).stderr
    assert sorted(tmp_path.rglob("*")) == before


def test_a_run_without_a_report_does_not_import_it():
    code = "import sys, srds.cli.commands.run; print(*sys.modules)"
    assert b"srds.report.page" not in subprocess.check_output([sys.executable, "-P", "-c", code])
