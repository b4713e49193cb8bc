"""The first promise: a program that follows the latest release's user docs keeps working.

That release says what is expected, as far as its docs show it. Loads may improve, so only the
fields are compared here; tests/coding holds the loads to independent figures.
"""

import json
import re
import tomllib
from fnmatch import fnmatch
from pathlib import Path

import pytest

from support.commands import KIB, MIB, invoke, make_library
from support.installs import TODAY
from support.manual import BREAKS
from support.networks import ROOT
from support.shapes import losses

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]


def test_every_break_is_in_the_changelog():
    changelog = (ROOT / "CHANGELOG.md").read_text()
    assert [name for name in BREAKS if name not in changelog] == []


@pytest.fixture(scope="module")
def surfaces(latest_release):
    script = Path(__file__).with_name("describe.py")
    return [json.loads(install.run_python(script)) for install in (latest_release, TODAY)]


def assert_callers_still_fit(old, new):
    """Each maps a command or a function to its parameters. More of them may be optional now."""
    for name, parameters in new.items():
        for word, now in parameters.items():
            if name in old and now["optional"] and word in old[name]:
                old[name][word]["optional"] = True
    assert losses(old, new, values=True) == []
    for name, known in old.items():
        added = new[name].keys() - known.keys()
        assert [word for word in added if not new[name][word]["optional"]] == [], name


def test_the_commands_and_options_are_there(manual, surfaces):
    names = manual.names()
    old, new = (surface["commands"] for surface in surfaces)
    promised = {
        command: {
            word: {**was, "choices": {c: True for c in was["choices"] if c in names}}
            for word, was in parameters.items()
            if word in names or word.isdigit() or not (was["optional"] or word in BREAKS)
        }
        for command, parameters in old.items()
        if command in names
    }
    assert "--origin" in promised["up"] and "-M" in promised["plan"]
    assert_callers_still_fit(promised, new)


def test_the_names_of_the_api_are_there(manual, surfaces):
    names, (old, new) = manual.names("api"), surfaces
    functions = {name: was for name, was in old["functions"].items() if name in names}
    classes = {
        kind: {m: was for m, was in members.items() if m in names and f"{kind}.{m}" not in BREAKS}
        for kind, members in old["classes"].items()
        if kind in names
    }
    assert "plan" in functions and "cut" in classes["Span"]
    assert_callers_still_fit(functions, new["functions"])
    assert classes.keys() <= new["classes"].keys()
    for kind, members in classes.items():
        assert_callers_still_fit(members, new["classes"][kind])


@pytest.fixture
def folder(latest_release, library, tmp_path, monkeypatch):
    """The current folder, with the `library` and the `examples` that the docs use."""
    contents = make_library(library, [600 * KIB] * 6)
    (tmp_path / "examples").symlink_to(latest_release.source / "examples")
    monkeypatch.chdir(tmp_path)
    return contents


def test_the_examples_of_the_api_run(manual, folder):
    TODAY.run_python("-c", "".join(re.findall(r"```python\n(.*?)```", manual.pages["api"], re.S)))
    assert Path("out/user-1/file-1").read_bytes() == folder["file-1"]
    TODAY.run_python("examples/pair_scheme.py", "library", "pairs")
    assert Path("pairs/user-6/file-6").read_bytes() == folder["file-6"]


def _is_deliberate(loss):
    """A break allows a field to be null, but not to be gone."""
    path = loss.split()[0]
    return loss.endswith("and is None") and any(fnmatch(path, name) for name in BREAKS)


def lost_fields(release, manual, *words):
    old = manual.fields_of(json.loads(release.run(*words, "--json")))
    assert old, words
    lost = losses(old, json.loads(invoke(*words, "--json").stdout))
    return [loss for loss in lost if not _is_deliberate(loss)]


def test_the_plans_in_the_docs_have_their_fields(latest_release, manual, folder):
    # A solver would take most of a minute, and adds no field.
    lines = [w for w in manual.command_lines("plan") if not {"best", "--explain"} & set(w)]
    assert len(lines) > 5
    for words in [*lines, ["plan", "-M", 1, "--scheme", "best", "--average", "uniform"]]:
        assert lost_fields(latest_release, manual, *words) == [], words


def test_the_schemes_are_there(manual):
    table = manual.pages["schemes"].partition("## Delivery schemes")[2].partition("###")[0]
    schemes = set(re.findall(r"^\| `(\w[\w-]*)`", table, re.MULTILINE)) - BREAKS
    assert len(schemes) > 5
    for scheme in schemes:
        printed = invoke("plan", "-M", 1, "--scheme", scheme, "--json").stdout
        assert json.loads(printed)["scheme"] == scheme


def test_a_run_has_its_fields(latest_release, manual, folder):
    assert lost_fields(latest_release, manual, "run", "library", "--out", "out") == []


def test_an_estimate_has_its_fields(latest_release, manual, folder):
    rows = (f"{1_700_000_000 + 7 * n},c{n % 5},f{n * n % 11},{MIB}\n" for n in range(200))
    Path("log.csv").write_text("time,client,file,bytes\n" + "".join(rows))
    words = ["estimate", "log.csv", "-H", 2, "-r", 1, "-M", "25%"]
    assert lost_fields(latest_release, manual, *words) == []


def test_a_curve_has_its_columns_and_lines(latest_release, manual, folder):
    def columns_and_lines():
        heading, *rows = Path("curve.csv").read_text().splitlines()
        return set(heading.split(",")), {row.partition(",")[0] for row in rows}

    words = ["curve", "--only", "srds,routing", "--out", "curve.csv"]
    latest_release.run(*words)
    columns, lines = columns_and_lines()
    Path("curve.csv").unlink()
    invoke(*words)
    new_columns, new_lines = columns_and_lines()
    assert columns & manual.names() <= new_columns and "load" in columns
    assert {"srds", "any caches", "caches of plain bytes"} - BREAKS <= lines & new_lines


EVERY_KEY = """
format = 1
upload = "5Mbit/s"
addresses = { server = "127.0.0.1:7100", hub = "127.0.0.1:7101" }
relays.hub = { users = ["ann", "bob"], rate = "20Mbit/s" }
users.ann = { cache = "2GB", upload = "10Mbit/s" }

[coding]
cache = "1GB"
relay_cache = "500MB"
cache_split = "even"
scheme = "srds-ies"
placement = "grouped"
max_subfiles = 64
seed = 3
balance = false
solver_s = 10

[tiers]
popularity = "learn"
busy = 0.5
pin = ["*.iso"]

[tuning]
origins = ["local=http://127.0.0.1:7102/pub"]
origin_disk = "5GB"
exclude = ["*.part"]
settle_s = 1
scan_s = 2
absent_s = 60
fill_hours = "22:00-06:00"
fill_rate = "1Mbit/s"
downloads = "1GiB"
window_s = 1
slow_user_s = 3
link_timeout_s = 6
request_timeout_s = 30
frame_bytes = 65536
window_frames = 8
"""


def test_every_key_of_the_configuration_keeps_its_value(latest_release, manual, folder):
    reference = manual.pages["options"].partition("## `srds.toml`")[2].partition("\n## ")[0]
    keys = set(re.findall(r"^\| `\[?(\w+)", reference, re.MULTILINE))
    assert keys - set(re.findall(r"\w+", EVERY_KEY)) == {"start"}  # Which only `init` can write.
    Path("counts.csv").write_text("time,client,file,bytes\n1700000000,ann,file-1,1000\n")
    latest_release.run("init", "site")
    Path("site/srds.toml").write_text(EVERY_KEY)
    latest_release.run("init", "site", "--update", "--popularity", "counts.csv")
    old = tomllib.loads(Path("site/srds.toml").read_text())
    assert old["tiers"]["start"] and old["tuning"]["window_frames"] == 8
    invoke("init", "site", "--update", "--seed", 4)
    old["coding"]["seed"] = 4
    new = tomllib.loads(Path("site/srds.toml").read_text())
    assert losses(manual.fields_of(old), new, values=True) == []
