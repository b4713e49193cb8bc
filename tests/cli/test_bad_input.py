import pytest

from support.commands import invoke, make_library
from support.networks import EXAMPLES


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-H 2 -r 3", "cannot have 3 relays"),
        ("-H 0", "1 to 256 relays"),
        ("-H 200 -r 100", "users and the limit is"),
        ("-M 4", "larger than the library (3 files)"),
        ("-M 1GB", "larger than the library"),
        ("-M lots", "not a cache size"),
        ("--relay-cache 4", "larger than the library"),
        ("--want user-1=fiel-1", "no file 'fiel-1': did you mean 'file-1'?"),
        ("--want user-9=file-1", "no user 'user-9'"),
        ("--want user-1", "USER=FILE"),
        ("--want user-1=file-1 --want user-1=file-2", "two files"),
        ("--scheme srsd", "did you mean 'srds'?"),
        ("--scheme missing.py:f", "does not exist"),
        ("--scheme best --placement grouped", "chooses its own placement"),
        ("-H 8 -r 4 -M 1", "--placement grouped"),
        ("-H 10 -r 5 --placement grouped", "263 processes"),
        (
            f"--network {EXAMPLES}/asymmetric.toml --scheme zewail-yener",
            "'user-2' has 2 and 'user-3' has 4",
        ),
        (f"--network {EXAMPLES}/asymmetric.toml -H 5", "give only one"),
        ("--out library/out", "inside the library"),
        ("--state library/state", "inside the library"),
        ("--out note/out", "not a writable folder"),
        ("--out taken", "exists and has other content"),
    ],
)
def test_a_bad_run_is_refused_before_anything_is_written(tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    make_library(tmp_path / "library", [10] * 3)
    make_library(tmp_path, {"note": 1, "taken/user-1/file-1": 4})
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    assert cause in invoke("run", "library", "--out", "out", *options.split(), status=2).stderr
    assert before == {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}


@pytest.mark.parametrize("command", [("run", "--out"), ("up", "--state")])
def test_an_empty_or_missing_library(library, tmp_path, command):
    name, option = command
    if name == "run":  # A service waits for files to come.
        assert "is empty" in invoke(name, library, option, tmp_path / "x", status=2).stderr
    assert (
        "cannot read" in invoke(name, tmp_path / "nowhere", option, tmp_path / "x", status=2).stderr
    )
