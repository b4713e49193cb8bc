"""A program written against an earlier release keeps working. That release says what is expected.

0.2.0 gives every load and layout that 0.1.0 gave, so those are compared with 0.2.0 alone.
"""

import json
import re
from pathlib import Path

import pytest

from support.commands import KIB, MIB, invoke, make_library
from support.installs import TODAY
from support.shapes import losses

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]


def test_commands_options_and_the_api_are_all_there(each_release):
    script = Path(__file__).with_name("describe.py")
    old, new = (json.loads(install.run_python(script)) for install in (each_release, TODAY))
    documented = set(re.findall(r"\w+", " ".join(api_spans(each_release))))
    for members in old["classes"].values():
        for name in members.keys() - documented:
            del members[name]
    assert "held_by_user" not in old["classes"]["Network"] and old["classes"]["Span"]["cut"]
    for name, parameters in old["commands"].items():
        for word, was in parameters.items():
            now = new["commands"][name][word]
            was["optional"] |= now["optional"]  # Nobody is hurt if it may now be left out,
            if word == "--placement":  # or if it takes more than its choices. Those run below.
                del was["choices"]
    assert losses(old, new, values=True) == []
    for kind in ("commands", "functions"):
        for name, known in old[kind].items():
            added = {word: new[kind][name][word] for word in new[kind][name].keys() - known}
            assert [word for word in added if not added[word]["optional"]] == [], name


def api_spans(release):
    return re.findall(r"`([^`\n]+)`", (release.source / "docs/api.md").read_text())


def test_its_example_scheme_and_its_api_example_run(each_release, library, tmp_path):
    contents = make_library(library, [600 * KIB] * 6)
    example = each_release.source / "examples/pair_scheme.py"
    printed = each_release.run_python(example, library, tmp_path / "old")
    assert TODAY.run_python(example, library, tmp_path / "new") == printed
    assert (tmp_path / "new/user-6/file-6").read_bytes() == contents["file-6"]
    manual = (each_release.source / "docs/api.md").read_text()
    TODAY.run_python("-c", "".join(re.findall(r"```python\n(.*?)```", manual, re.S)), cwd=tmp_path)
    assert (tmp_path / "out/user-1/file-1").read_bytes() == contents["file-1"]


def test_layouts_are_as_they_were(latest_release):
    code = """if True:
        import srds
        for settings in ({}, {"scheme": "best"}, {"placement": "decentralized"},
                         {"placement": "grouped"}, {"relay_cache": 1}):
            placement = srds.place(srds.Network.combination(4, 2), 6, 2, **settings)
            for size in (0, 1500, 48 << 20):
                layout = placement.layout(size)
                print([layout.held_by_user(user) for user in range(6)], layout.held_by_relay(0))
    """
    assert TODAY.run_python("-c", code) == latest_release.run_python("-c", code)


@pytest.mark.parametrize(
    "options",
    [
        "-H 5 -r 2 -M 3 --no-balance --placement centralized",
        "--relay-cache 1 --cache-split even --want user-1=file-2 --want user-4=file-2",
        "--placement decentralized --seed 3",
        "--placement grouped --max-subfiles 20 -H 6 -r 3",
        "--network examples/asymmetric.toml --files 5 -M 2",
        "--network examples/offices.toml --library library --demands examples/demands.csv",
        "--files 6 -M 2 --scheme examples/pair_scheme.py:pairs",
    ],
)
def test_plans_have_the_same_fields_and_loads(
    latest_release, library, tmp_path, monkeypatch, options
):
    make_library(library, [KIB * size for size in range(1, 7)])
    (tmp_path / "examples").symlink_to(latest_release.source / "examples")
    monkeypatch.chdir(tmp_path)
    words = ["plan", *options.split(), "--json"]
    old = json.loads(latest_release.run(*words))
    del old["notes"]  # Their wording may change.
    new = json.loads(invoke(*words).stdout)
    for was, now in zip(take_bounds(old), take_bounds(new), strict=True):
        assert losses(was, now) == [] and now["assumes"] == was["assumes"]
        assert was["load"] <= now["load"] <= new["max_link_load"]  # A bound may become tighter.
    assert losses(old, new, values=True) == []


def take_bounds(plan):
    return [bound for bound in (*plan.pop("bounds"), plan.pop("best_bound")) if bound]


def test_every_scheme_is_there_and_no_worse(latest_release):
    help_text = " ".join(latest_release.run("plan", "--help").split())
    schemes = re.search(r"--scheme NAME (.*?), or FILE", help_text)[1].replace("- ", "-")
    assert schemes.count(", ") > 3
    for scheme in schemes.split(", "):
        words = ["plan", "-M", 1, "--scheme", scheme, "--json"]
        old, new = json.loads(latest_release.run(*words)), json.loads(invoke(*words).stdout)
        assert losses(old, new) == []
        assert new["max_link_load"] <= old["max_link_load"] + 1e-6, scheme


def test_a_run_has_the_same_fields_and_keeps_its_caches(each_release, library, tmp_path):
    make_library(library, [900 * KIB] * 6)
    words = ["run", library, "--out", tmp_path / "out", "--state", tmp_path / "state", "--json"]
    old = json.loads(each_release.run(*words))
    others = [f"--want=user-{user}=file-{7 - user}" for user in range(1, 7)]
    new = json.loads(TODAY.run(*words, *others))
    assert losses(old, new) == []
    assert new["max_link_load"] == pytest.approx(old["max_link_load"], rel=0.002)
    assert {link["placement_bytes"] for link in new["links"]} == {0}


def test_the_papers_figures_and_a_curve_have_the_same_fields(latest_release, tmp_path):
    words = ["paper", "--no-measure", "--json"]
    assert losses(json.loads(latest_release.run(*words)), json.loads(invoke(*words).stdout)) == []
    latest_release.run("curve", "--only", "srds", "--out", tmp_path / "old.csv")
    invoke("curve", "--only", "srds", "--out", tmp_path / "new.csv")
    old, new = ((tmp_path / name).read_text().splitlines() for name in ("old.csv", "new.csv"))
    assert new[0].startswith(old[0])
    drawn = [line for line in old if line.startswith("srds,")]
    assert drawn and all(any(line.startswith(row) for line in new) for row in drawn)


def test_an_estimate_has_the_same_fields(latest_release, tmp_path):
    rows = (f"{1_700_000_000 + 7 * n},c{n % 5},f{n * n % 11},{MIB}\n" for n in range(200))
    (tmp_path / "log.csv").write_text("time,client,file,bytes\n" + "".join(rows))
    words = ["estimate", tmp_path / "log.csv", "-H", 2, "-r", 1, "-M", "25%", "--json"]
    assert losses(json.loads(latest_release.run(*words)), json.loads(invoke(*words).stdout)) == []
