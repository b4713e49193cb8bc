"""Network files and demand lists, as people and spreadsheets save them."""

import re

import pytest

import srds
from srds.common.model.config import read_config
from srds.common.model.settings import Settings
from srds.scenarios.demand_file import read_demands
from srds.scenarios.scenario import Files, NamedRequest, Scenario
from support.networks import EXAMPLES

NETWORK = (EXAMPLES / "offices.toml").read_text()
DEMANDS = "user,file\nalice,a b.mp4\nbob,c.mp4\n"
SAVED_AS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "title": lambda text: f"Our offices\n{text}".encode(),
    "spaces": lambda text: text.replace(",", " , ").replace("\n", " \n ").encode(),
    "semicolons": lambda text: re.sub(r"(?<=[\w\"]),", ";", text).encode(),
    "case": lambda text: re.sub(
        "users?|file|relays|Mbit/s|rate", lambda m: m[0].upper(), text
    ).encode(),
}


def saved(tmp_path, data):
    (path := tmp_path / "typed").write_bytes(data.encode() if isinstance(data, str) else data)
    return path


def demands(path, warn=print):
    return [wish[:2] for wish in read_demands(path, ["alice", "bob"], warn)]


@pytest.mark.parametrize("how", SAVED_AS)
def test_the_way_a_file_was_saved_changes_nothing(tmp_path, how):
    network = srds.read_network(saved(tmp_path, SAVED_AS[how](NETWORK)))
    assert (network.relays, network.users) == (
        ("north", "south"),
        ("alice", "bob", "carol", "dave"),
    )
    assert network.users_of == ((0, 1, 2), (1, 2, 3))
    assert (network.speeds, network.caches) == ((1, 0.4), ("40%", None, None, None))
    assert demands(saved(tmp_path, SAVED_AS[how](DEMANDS))) == [
        ("alice", "a b.mp4"),
        ("bob", "c.mp4"),
    ]


@pytest.mark.parametrize(
    "text",
    [
        "alice,x",
        "File\tUser\nx\talice",
        'sep=;\n;;\n;"alice";"x"\n',
        "Title,,\nuser,file,note\nalice,x,soon",
    ],
)
def test_other_shapes_of_a_demand_list(tmp_path, text):
    assert demands(saved(tmp_path, text)) == [("alice", "x")]


def test_what_a_demand_list_passes_over_is_said(tmp_path):
    said = []
    demands(saved(tmp_path, "Monday\nuser,file,note\nalice,x,soon"), said.append)
    assert "line 1: read as a title" in said[0] and "'note' is not used" in said[1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rate", "rtae", "line 5, at 'relays.north.rtae': unknown key 'rtae': did you mean 'rate'"),
        ("[relays.south]", "[relais.south]", "line 7, .*did you mean 'relays'"),
        ("users.alice", "users.erin", "line 11, .*'erin' has no relay"),
        ('"dave"', '"../dave"', "line 8, .*could escape a folder"),
        ('"dave"', '"bob"', "line 8, .*'bob' is listed twice"),
        ('"dave"', '"North"', "differ by more than case"),
        ('"dave"', '"server"', "belongs to the server"),
        ("40 Mbit/s", "fast", "line 9, .*not a rate"),
        ("40%", "140%", "line 12, .*larger than the library"),
        ('"dave"]', '"dave"', "not valid TOML.*line 9"),
    ],
)
def test_a_fault_in_a_network_file_is_placed_and_named(tmp_path, old, new, message):
    with pytest.raises(srds.InputError, match=f"typed'.*{message}"):
        srds.read_network(saved(tmp_path, NETWORK.replace(old, new, 1)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("user,flie\nalice,x", "line 1: unknown heading 'flie': did you mean 'file'"),
        ("alice,x\nbob", "line 2: expected a user and a file"),
        ("alice,x,y", "line 1: expected a user and a file"),
        ("user,file\n", "has no demands"),
        (b"alice,x\nbob,caf\xe9", "line 2: .*save the file as UTF-8"),
        (DEMANDS.encode("utf-16-le"), "UTF-16 without a byte-order mark: save the file as UTF-8"),
        (DEMANDS.encode("utf-16-be"), "UTF-16 without a byte-order mark: save the file as UTF-8"),
    ],
)
def test_a_fault_in_a_demand_list_is_placed_and_named(tmp_path, data, message):
    with pytest.raises(srds.InputError, match=f"typed'.*{message}"):
        demands(saved(tmp_path, data))


@pytest.mark.parametrize(
    ("typed", "file"),
    [("a/cafe\u0301\xa01", 0), (".\\a\\caf\xe9 1", 0), ("\xe9", 1), ("e\u0301", 2), ("\xfc", 3)],
)
def test_a_name_is_found_as_it_looks_and_an_exact_one_first(typed, file):
    network = srds.Network.from_links({"north": ["zo\xeb"]})
    files = Files(["a/caf\xe9 1", "\xe9", "e\u0301", "u\u0308"])
    requests = [NamedRequest("zoe\u0308", typed, "line 1")]
    assert Scenario.of(network, Settings(), files, requests).wanted == {0: file}


@pytest.mark.parametrize(
    ("text", "cure"),
    [("format =\xa01", "no-break spaces"), ("a = \u201cb\u201d", "straight quotes")],
)
def test_a_configuration_names_the_fault_that_an_editor_hides(tmp_path, text, cure):
    with pytest.raises(srds.InputError, match=f"line 1.*{cure}"):
        read_config(saved(tmp_path, text))
