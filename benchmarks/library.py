"""Libraries of very many files, and placements of very many subfiles, on real processes."""

import contextlib
import os
import statistics
import sys
import threading
import time
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil

from benchmarks.rounds import MIB, Row, scenario_in
from srds import Network
from srds.common.model.network import SERVER
from srds.common.model.settings import Settings, Tuning
from srds.common.wire.status import Status
from srds.launch.launcher import Launcher
from srds.launch.node_process import http_url

_PAIR = Network.from_links({"relay": ["ann", "bob"]})
_WATCH_S = 6
_MISSES, _MISS_BYTES = 200, 30_000


class _Site(Launcher):
    """If `probed`, each node notes its loop's longest stall, at some cost in processor time."""

    def __init__(self, folder, network, settings, *, probed, origins=()):
        self._folder, self._probed = folder, probed
        library, state = folder / "library", folder / "state"
        tuning = Tuning(origins=origins)
        super().__init__(library, state, network, settings, tuning, quiet=True, http_port=0)

    def program_for(self, name):
        if not self._probed:
            return super().program_for(name)
        return [sys.executable, "-m", "benchmarks.probed", str(self._folder / f"{name}.stall")]

    def stalls(self, when):
        noted = {p.stem: p.read_text().split() for p in self._folder.glob("*.stall")}
        worst = max(noted, key=lambda name: float(noted[name][0]))
        busiest = max(noted, key=lambda name: float(noted[name][1]))
        detail = f"{worst}; the most computing in one: {float(noted[busiest][1]):.2f} s, {busiest}"
        return Row(f"longest stall {when}, s", float(noted[worst][0]), detail, at_most=0.25)

    def status(self):
        return self.ask([SERVER], "status", Status)[SERVER]

    def process(self, name):
        return psutil.Process(self.children[name].process.pid)

    def used_s(self, name):
        return sum(self.process(name).cpu_times()[:2])

    def get_s(self, name):
        return _get_s(f"{http_url(self.children['ann'].sockets['http'])}/files/{name}")


def _get_s(url):
    began, opener = time.monotonic(), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, timeout=120) as reply:
        reply.read()
    return time.monotonic() - began


def _name(number):
    return f"{number // 1000}/package-{number}_1.0_amd64.deb"


def _watch(site, first, each_second):
    """The median download in ms, and the control bytes a second on the busiest link."""
    before, began, times = site.status().links, time.monotonic(), []
    for second in range(_WATCH_S):
        each_second(second)
        times += [site.get_s(_name(first + 5 * second + n)) for n in range(5)]
        time.sleep(max(0, began + second + 1 - time.monotonic()))
    pairs = zip(before, site.status().links, strict=True)
    sent = max(
        b.control_bytes + b.placement_bytes - a.control_bytes - a.placement_bytes for a, b in pairs
    )
    return 1000 * statistics.median(times), sent / (time.monotonic() - began)


def _write_files(library, count):
    for number in range(count):
        if not number % 1000:
            (library / _name(number)).parent.mkdir(parents=True)
        (library / _name(number)).write_bytes(os.urandom(200 + number % 100))


def _many_files(folder, count):
    _write_files(library := folder / "library", count)
    (library / "dists/bookworm").mkdir(parents=True)
    (library / "dists/stable").symlink_to("bookworm")

    def change(second):
        (library / "status").write_bytes(os.urandom(100_000))
        (library / f"new-{second}").write_bytes(os.urandom(100))

    began = time.monotonic()
    with contextlib.closing(_Site(folder, _PAIR, Settings(cache="50%"), probed=True)) as site:
        site.wait_for(lambda status: status.ready, "placement")
        used = f"processor: server {site.used_s(SERVER):.1f} s, a user {site.used_s('ann'):.1f} s"
        yield Row("first start to full caches, s", time.monotonic() - began, used)
        quiet_ms, _ = _watch(site, 0, lambda _: None)
        busy_ms, rate = _watch(site, 100, change)
        detail = f"{busy_ms:.1f} ms, {quiet_ms:.1f} ms"
        yield Row("a download while files change, over a quiet one", busy_ms / quiet_ms, detail)
        yield Row("the busiest link meanwhile, kB/s", rate / 1000, at_most=10)
        real_s, linked_s = _served_after_s(site, library)
        yield Row("a new file is served after, s", real_s, at_most=5)
        yield Row("  and through a linked folder, s later", linked_s - real_s, at_most=0.25)
        mib = {name: site.process(name).memory_info().rss / MIB for name in (SERVER, "ann")}
        yield Row("the server's memory, MiB", mib[SERVER], f"a user's: {mib['ann']:.0f}")
        yield site.stalls("in all that")
    with contextlib.closing(_Site(folder, _PAIR, Settings(cache="50%"), probed=False)) as site:
        site.wait_for(lambda status: status.ready, "placement")
        time.sleep(2)
        used_s, began = site.used_s(SERVER), time.monotonic()
        time.sleep(_WATCH_S)
        share = (site.used_s(SERVER) - used_s) / (time.monotonic() - began)
        yield Row("an idle server's share of a core", share, at_most=0.05)
        site.on_exit = site.start
        site.process("ann").kill()
        old, began = site.children["ann"].process, time.monotonic()
        while site.children["ann"].process is old:
            site.watch(0.01)
        site.get_s(_name(count - 1))
        used = f"processor: {site.used_s('ann'):.1f} s"
        yield Row("a user's start to its first file, s", time.monotonic() - began, used, at_most=3)


def _served_after_s(site, library):
    """When a new file is first served by its real name, and by the name of a link to its folder."""
    (library / "dists/bookworm/Release").write_bytes(b"new")
    began, served_s = time.monotonic(), {}
    while len(served_s) < 2:
        for folder in {"bookworm", "stable"} - served_s.keys():
            with contextlib.suppress(urllib.error.HTTPError):
                site.get_s(f"dists/{folder}/Release")
                served_s[folder] = time.monotonic() - began
        if time.monotonic() - began > 120:
            raise RuntimeError("a new file was not served in two minutes")
        time.sleep(0.05)
    return served_s["bookworm"], served_s["stable"]


def twenty_thousand(folder):
    """One relay, two users, half cached; each second one file is rewritten and one is added"""
    return _many_files(folder, 20_000)


def two_hundred_thousand(folder):
    """The same with 200,000 files; it takes some minutes"""
    return _many_files(folder, 200_000)


class _Noise(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Length", _MISS_BYTES)
        self.end_headers()
        self.wfile.write(os.urandom(_MISS_BYTES))

    def log_message(self, *_):
        """Requests are only timed."""


def _misses(folder, count, url):
    _write_files(folder / "library", count)
    site = _Site(folder, _PAIR, Settings(cache="10MB"), probed=False, origins=(f"o={url}",))
    with contextlib.closing(site):
        site.wait_for(lambda status: status.ready, "placement")
        added_ms = sorted(1000 * (site.get_s(f"o/{n}") - _get_s(url)) for n in range(_MISSES))
    detail = f"95% within {added_ms[_MISSES * 95 // 100]:.0f}, the slowest {added_ms[-1]:.0f}"
    what = f"a miss adds, with {count:,} files known, ms"
    return Row(what, statistics.median(added_ms), detail, at_most=50)


def origin_misses(folder):
    """One relay, two users; one asks for 200 new files of 30 kB in turn, from a loopback origin"""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Noise) as origin:
        threading.Thread(target=origin.serve_forever, daemon=True).start()
        try:
            for count in (1000, 200_000):
                yield _misses(folder / str(count), count, f"http://127.0.0.1:{origin.server_port}")
        finally:
            origin.shutdown()


def many_subfiles(folder):
    """H=6, r=3, M=10: 184,756 subfiles a file; 20 files of about 1 MiB, all of different sizes"""
    scenario = scenario_in(folder, Network.combination(6, 3), MIB, cache="10")
    for number, name in enumerate(scenario.files.names):
        os.truncate(folder / "library" / name, MIB - 1000 * number)
    began = time.monotonic()
    with contextlib.closing(
        _Site(folder, scenario.network, scenario.settings, probed=True)
    ) as site:
        site.wait_for(lambda status: status.ready, "placement")
        used = f"processor: server {site.used_s(SERVER):.1f} s"
        yield Row("first start to full caches, s", time.monotonic() - began, used)
        yield site.stalls("while filling")
