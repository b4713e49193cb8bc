"""The commands in the docs and in `--help` work as they are written, and the reference is whole.

`make` is covered by test_install.py, and `docker` by tests/deploy. The benchmarks are not run.
"""

import contextlib
import gzip
import io
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import typing
import zipfile
from pathlib import Path

import pytest
from msgspec.structs import fields

import srds
from srds.cli.main import COMMANDS
from srds.common.model.config import Config
from srds.common.model.node_tables import RelayTable, UserTable
from srds.common.model.settings import Ranking, Settings, Tuning
from srds.common.wire.messages import WireMessage
from support.commands import KIB, invoke, make_library, wait_until
from support.networks import EXAMPLES, ROOT
from support.origin import Origin
from support.service import Service

PAGES = sorted(
    str(path.relative_to(ROOT)) for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
)
FIRST_STEPS, PROTOCOL = "docs/mirror.md", "docs/protocol.md"
UP = "srds up library --state state --port 8000"
NODES = "srds server", "srds relay", "srds user"


def text_of(page):
    return (ROOT / page).read_text()


def blocks(page):
    """Each block of code with its language. A line that ends in a backslash is joined."""
    return re.findall(r"```(\w+)\n(.*?)```", text_of(page).replace("\\\n", ""), re.DOTALL)


def commands_of(page):
    lines = [line for kind, code in blocks(page) if kind == "sh" for line in code.splitlines()]
    return [line for line in lines if line.startswith(("srds ", "curl ", "python -m srds"))]


def help_of(command):
    return invoke(*command.split(), "--help").stdout


def example_of(command):
    _, found, example = help_of(command).partition("Example:\n")
    assert found, f"`srds {command} --help` has no example"
    return [line.strip() for line in example.partition("\n\n")[0].splitlines()]


def free_ports(count):
    """A run of ports below those that the system hands out by itself."""
    for first in range(20_000 + os.getpid() % 500 * 20, 32_000, 20):
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            for port in range(first, first + count):
                held.enter_context(socket.create_server(("127.0.0.1", port)))
            return first
    raise OSError("no free ports")


class Shell:
    """A scratch folder with `library`, `examples` and logs. Ports from 8000 move to free ones, and
    each origin moves to a folder of its name at `origin`, on loopback."""

    def __init__(self, folder, stack):
        self.folder, self._stack, self.port, self.is_up = folder, stack, free_ports(10), False
        self.origin = stack.enter_context(contextlib.closing(Origin()))
        self.origin.put("/debian/README", b"Debian\n")
        self._environment = {k: v for k, v in os.environ.items() if not k.startswith("PIP_")} | {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "PIP_CONFIG_FILE": os.devnull,
            "PIP_DISABLE_PIP_VERSION_CHECK": "1",
            "PIP_NO_CACHE_DIR": "1",
            "no_proxy": "*",
        }
        make_library(folder / "library", [300 * KIB] * 6)
        shutil.copytree(EXAMPLES, folder / "examples")
        for name, day, opener in (("access.log", 7, open), ("access.log.1.gz", 6, gzip.open)):
            with opener(folder / name, "wt") as log:
                log.writelines(
                    f"10.0.0.{n % 7} - - [0{day}/May/2024:10:{n:02}:00 +0000] "
                    f'"GET /file-{n * n % 5 + 1} HTTP/1.1" 200 {300 * KIB}\n'
                    for n in range(60)
                )

    def run(self, line):
        """Run a line that may need `srds up`, which is then started first."""
        if line.startswith("srds up"):
            self._up(line if "--port" in line else f"{line} --port 8000")
            return
        if "--state state" in line or "127.0.0.1:800" in line:
            self._up()
        self.output_of(line)

    def output_of(self, line):
        process = self._start(line, stdout=subprocess.PIPE)
        printed = process.communicate(timeout=500)[0].decode()
        assert process.returncode == 0, line
        return printed

    def _up(self, line=UP):
        if not self.is_up:
            assert self._start(f"exec {line}", stdout=subprocess.PIPE).stdout.readline()
            self.is_up = True

    def serve(self, line):
        """Start a node, and wait for the first event in its log."""
        log = self.folder / f"{node_of(line)}.log"
        with open(log, "w") as errors:
            process = self._start(f"exec {line}", stderr=errors)
        wait_until(lambda: " INFO " in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
        return process

    def _start(self, line, **options):
        line = re.sub(r"\b800(\d)\b", lambda match: str(self.port + int(match[1])), line)
        line = re.sub(r"--origin ([\w-]+)=\S+", rf"--origin \1={self.origin.url}/\1", line)
        process = subprocess.Popen(
            ["sh", "-c", line], cwd=self.folder, env=self._environment, **options
        )
        self._stack.enter_context(process)
        self._stack.callback(process.send_signal, signal.SIGTERM)
        return process


def node_of(line):
    return re.search(r"--name (\S+)|$", line)[1] or "server"


@pytest.fixture
def shell(tmp_path, processes_under):
    with contextlib.ExitStack() as stack:
        yield Shell(tmp_path, stack)


RUNNABLE = [
    page
    for page in PAGES
    if page != FIRST_STEPS and (commands_of(page) or "```python" in text_of(page))
]


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("page", RUNNABLE)
def test_the_commands_of_a_page(shell, page):
    for line in commands_of(page):
        shell.run(line)
    for code in [code for kind, code in blocks(page) if kind == "python"]:
        subprocess.run([sys.executable, "-c", code], cwd=shell.folder, check=True)


def publish_six(origin):
    """As PyPI does: the index links to another origin. Returns the wheel's name and bytes."""
    name, data = "six-1-py3-none-any.whl", io.BytesIO()
    with zipfile.ZipFile(data, "w") as wheel:
        wheel.writestr("six-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: six\nVersion: 1\n")
        wheel.writestr("six-1.dist-info/WHEEL", "Wheel-Version: 1.0\n")
    page = f'<!doctype html><a href="{origin.url}/pypi-files/{name}">{name}</a>'
    origin.put("/pypi/simple/six/", page.encode(), Content_Type="text/html")
    return name, origin.put(f"/pypi-files/{name}", data.getvalue())


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_the_first_steps_of_running_a_mirror(shell):
    wheel_name, wheel = publish_six(shell.origin)
    index = shell.origin.put("/debian/dists/stable/Release", b"Suite: stable\n")
    release = make_library(shell.folder, {"release.iso": 3000 * KIB})["release.iso"]
    names, nodes = ("server", "berlin", "lisbon", "oslo"), {}
    service = Service({name: f"http://127.0.0.1:{shell.port + n}" for n, name in enumerate(names)})
    for kind, code in blocks(FIRST_STEPS):
        if kind == "toml":
            # The test cannot wait for the night.
            (shell.folder / "sites.toml").write_text(code.replace("22:00-06:00", "00:00-24:00"))
        for line in code.splitlines() if kind == "sh" else ():
            line = line.replace("centre.example", "127.0.0.1:8008").replace("1:8080", "1:8001")
            if line.startswith(NODES):
                line = line.replace("0.0.0.0:8080", f"127.0.0.1:800{names.index(node_of(line))}")
                nodes[node_of(line)] = shell.serve(line)
            elif "--update" in line:
                for name in re.search("SIGHUP to: (.*)", shell.output_of(line))[1].split(", "):
                    nodes[name].send_signal(signal.SIGHUP)
            else:
                shell.output_of(line)

    assert (shell.folder / wheel_name).read_bytes() == wheel
    assert service.get("oslo", "debian/dists/stable/Release").body == index
    listing = "srds ls --url 127.0.0.1:8000"
    wait_until(lambda: re.search("whole.*release|release.*whole", shell.output_of(listing)))
    wait_until(lambda: service.status()["ready"], period_s=0.2)
    sent = service.status()["payload_bytes"]
    for user in names[1:]:
        assert service.get(user, "releases/release.iso").body == release
    assert service.status()["payload_bytes"] == sent


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_has_an_example(command):
    assert f"srds {command}" in "\n".join(example_of(command))


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_examples_in_help(shell):
    # `provision` runs only inside a container, where tests/deploy runs it.
    for command in [command for command in COMMANDS if command != "provision"]:
        for line in example_of(command):
            if line.startswith(NODES):
                listen = " --listen 127.0.0.1:0" * (command != "user")
                shell.serve(f"{line} --http 127.0.0.1:0{listen}")
            else:
                shell.run(line)


@pytest.mark.parametrize("page", PAGES)
def test_links_and_paths_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for path in re.findall(r"`((?:server|relay|user|common|srds|tests)/[\w/.]*)`", text_of(page)):
        assert (ROOT / path).exists(), path


def test_the_options_that_the_docs_name_exist():
    known = set(re.findall(r"--[\w-]+", "".join(map(help_of, ["", *COMMANDS]))))
    of_other_programs = {"--index-url", "--trusted-host", "--compose-file", "--resolve-image"}
    pages = set(PAGES) - {"CHANGELOG.md"}  # It names options that have gone.
    named = {option for page in pages for option in re.findall(r"`(--[\w-]+)", text_of(page))}
    assert named - known - of_other_programs == set()


def test_the_reference_has_every_key_name_and_message():
    tables = Config, RelayTable, UserTable, Settings, Ranking, Tuning
    keys = {field.name for table in tables for field in fields(table)}
    assert keys - set(re.findall(r"`\[?(\w+)", text_of("docs/options.md"))) == set()
    assert set(srds.__all__) - set(re.findall(r"`(\w+)", text_of("docs/api.md"))) == set()
    row = r"^\| `(\w+)` \| (?:Up|Down|Both) \|([^|]*)"
    rows = {name: cell.strip(" `") for name, cell in re.findall(row, text_of(PROTOCOL), re.M)}
    for message in typing.get_args(WireMessage):
        assert rows.get(message.__name__) == ", ".join(message.__struct_fields__), message
