"""Real nodes and real apt, with the server stopped."""

import contextlib
import signal
import time

import pytest

from srds.common.model.network import Network
from support.by_hand import ByHand
from support.commands import MIB, invoke, make_library, wait_until
from support.installers import apt
from support.origin import Origin
from support.repositories import Package, apt_repository

pytestmark = pytest.mark.slow
USERS = ["ann", "bob", "cy"]
NETWORK = Network.from_links({"relay": USERS}).with_defaults(upload="50 Mbit/s")


def counted(net, user):
    cut_off = net.status(user)["cut_off"]
    return cut_off and cut_off["servable_files"] is not None and cut_off


def test_apt_installs_from_neighbours_at_a_site_that_was_off(library, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    library.mkdir(exist_ok=True)
    packages = [Package(name, "1.0", f"of {name}") for name in ("one", "two", "nowhere")]
    with contextlib.ExitStack() as stack:
        origin = stack.enter_context(contextlib.closing(Origin()))
        for path, body in apt_repository(
            tmp_path / "made", packages, time.time() - 60, flat=False
        ).items():
            origin.put_dated(f"/{path}", body, time.time() - 60)
        tuning = {"origins": (f"debian={origin.url}",)}
        net = stack.enter_context(
            contextlib.closing(ByHand(library, NETWORK, (), tuning, cache="0"))
        )

        def install(user, *names):
            return apt(tmp_path / user, f"{net.urls[user]}/files/debian stable main", *names)

        net.start()
        net.wait_ready()
        net.kill("cy")
        install("ann", "one")
        install("bob", "two")
        net.kill("server")
        wait_until(lambda: counted(net, "ann"))
        for node in ("relay", "ann", "bob"):
            net.restart(node)
        net.start("cy")
        wait_until(lambda: (counted(net, "cy") or {}).get("servable_files"))

        install("cy", "one", "two")
        assert all((tmp_path / "cy" / one.path).read_text() == one.text for one in packages[:2])
        with pytest.raises(AssertionError, match="503"):
            install("cy", "nowhere")


def test_a_site_serves_and_reports_while_the_server_is_frozen(library):
    contents = make_library(library, [3 * MIB] * 3)
    with contextlib.closing(ByHand(library, NETWORK)) as net:
        net.start()
        net.wait_ready()
        net.processes["server"].send_signal(signal.SIGSTOP)
        assert net.get("ann", "file-1").body == contents["file-1"]
        wait_until(lambda: counted(net, "bob"))
        text = invoke("status", "--url", net.urls["bob"]).output
        assert "CUT OFF" in text and "can still serve 3 of 3 files" in text

        net.kill("cy")
        wait_until(lambda: counted(net, "bob")["servable_files"] == 1)
        refusal = net.get("bob", "file-2")
        assert refusal.status == 503 and b"do not hold all of it" in refusal.body
        assert net.get("bob", "file-1").body == contents["file-1"]

        net.start("cy")
        net.processes["server"].send_signal(signal.SIGCONT)
        wait_until(lambda: not net.status("bob")["cut_off"])
        assert net.get("bob", "file-2").body == contents["file-2"]
