"""Hits at a gateway beside one nginx worker, and apt's pipelined misses. All on loopback."""

import contextlib
import os
import re
import socket
import statistics
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import psutil

from benchmarks.clients import Service, server_links, wait_until, write_files
from benchmarks.delay import Proxied
from benchmarks.namespaces import needs, one_relay
from benchmarks.nginx import nginx
from benchmarks.programs import Apt, add_packages, run
from benchmarks.rounds import MIB, Row
from srds.common.model.settings import Ranking, Settings, Tuning
from srds.launch.generated import generate_library
from srds.launch.launcher import Launcher
from srds.scenarios.scenario import Files, Scenario

_USER = "user-1"
_SMALL = {f"small/{number}": 20_000 for number in range(2000)}
_TURNS, _FLOOD_S = 3, 3
_EACH_IN_TURN = """
local requests, last = {}, 0
init = function()
    for n = 1, %d do requests[n] = wrk.format("GET", "/files/small/" .. (n - 1)) end
end
request = function() last = last %% #requests + 1; return requests[last] end
"""


class _Loopback:
    """Stands where other benchmarks have namespaces."""

    def command(self, node, *arguments):
        return list(map(str, arguments))


def _service(folder, cache, make_launcher=Launcher):
    files = Files.in_library(folder / "library", print)
    return Service(folder, Scenario.of(one_relay(1), Settings(cache=cache), files), make_launcher)


def _url(launcher):
    return "http://{}:{}".format(*launcher.children[_USER].sockets["http"].getsockname())


@contextlib.contextmanager
def _nginx_url(folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    site = "server {{ listen {}:{}; location /files/ {{ alias {}/; }} }}"
    with nginx(folder, _Loopback(), "nginx", site.format(*address, folder / "library")):
        with socket.socket() as probe:
            wait_until(lambda: not probe.connect_ex(address), "nginx")
        yield "http://{}:{}".format(*address)


def _requests_per_s(folder, url, seconds=_FLOOD_S):
    (script := folder / "each.lua").write_text(_EACH_IN_TURN % len(_SMALL))
    said = run("wrk", "-t1", "-c16", f"-d{seconds}s", "-s", script, url)
    if "Non-2xx" in said or "Socket errors" in said:
        raise RuntimeError(f"some requests failed:\n{said}")
    return float(re.search(r"Requests/sec:\s*(\S+)", said)[1])


def _bytes_per_s(url):
    return float(run("curl", "-fsS", "-o", os.devnull, "-w", "%{speed_download}", url))


def _stored(service):
    """The bytes that the user's process has sent towards the disk, as the kernel counts them."""
    return psutil.Process(service.launcher.children[_USER].process.pid).io_counters().write_bytes


@needs("nginx", "curl")
def large_file(folder):
    """Wholly cached files of 512 MiB, each read once by curl from srds and then from nginx"""
    files = Files.numbered(_TURNS, [512 * MIB] * _TURNS)
    generate_library(folder / "library", files)
    with _service(folder, "100%") as srds, _nginx_url(folder) as peer:
        os.sync()
        before = _stored(srds)
        turns = [
            [_bytes_per_s(f"{url}/files/{n}") for url in (_url(srds.launcher), peer)]
            for n in files.names
        ]
        ours, theirs = map(statistics.median, zip(*turns, strict=True))
        detail = f"{ours / 1e9:.2f} and {theirs / 1e9:.2f} GB/s"
        yield Row("the first read, over nginx's speed", ours / theirs, detail, at_least=0.5)
        yield Row("bytes written", _stored(srds) - before, at_most=0)
        srds.get(_USER, files.names[0])  # This compares each byte, which curl does not.


@needs("nginx", "wrk")
def small_files(folder):
    """2,000 wholly cached files of 20 kB, asked for in turn by wrk on 16 connections"""
    write_files(folder / "library", _SMALL)
    with _service(folder, "100%") as srds, _nginx_url(folder) as peer:
        before = _stored(srds)
        turns = [
            [_requests_per_s(folder, url) for url in (_url(srds.launcher), peer)]
            for _ in range(_TURNS)
        ]
        ours, theirs = map(statistics.median, zip(*turns, strict=True))
        detail = f"{ours:,.0f} and {theirs:,.0f}"
        yield Row("requests a second, over nginx's", ours / theirs, detail, at_least=0.2)
        yield Row("bytes written", _stored(srds) - before, at_most=0)
        for name in _SMALL:
            srds.get(_USER, name)


@needs("nginx", "wrk")
def small_files_of_an_origin(folder):
    """The same files, which srds has fetched from that nginx, and which are still fresh"""
    write_files(folder / "library", _SMALL)
    for name in _SMALL:
        os.utime(folder / "library" / name, (0, time.time() - 30 * 86_400))
    with _nginx_url(folder) as peer:
        tuning, ranking = (
            Tuning(origins=(f"small={peer}/files/small",)),
            Ranking(popularity="learn"),
        )
        places = None, folder / "state", one_relay(1), Settings(cache="1GB")
        launcher = Launcher(*places, tuning, ranking=ranking, quiet=True, http_port=0)
        with contextlib.closing(launcher):
            url = _url(launcher)
            for name in _SMALL:
                urllib.request.urlopen(f"{url}/files/{name}").close()
            launcher.wait_for(lambda status: status.ready, "filling")
            turns = [[_requests_per_s(folder, one) for one in (url, peer)] for _ in range(_TURNS)]
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    detail = f"{ours:,.0f} and {theirs:,.0f}"
    yield Row("requests a second, over nginx's", ours / theirs, detail, at_least=0.2)


@needs("wrk")
def flood(folder):
    """A user fetches 32 MiB at 100 Mbit/s, alone and then while wrk floods it with hits"""
    write_files(folder / "library", _SMALL | dict.fromkeys(("alone", "beside"), 32 * MIB))
    with _service(folder, "0", Proxied) as srds, ThreadPoolExecutor(1) as beside:
        for name in _SMALL:
            srds.get(_USER, name)
        srds.launcher.megabits = 100
        alone_s = srds.get(_USER, "alone").seconds
        hits = beside.submit(_requests_per_s, folder, _url(srds.launcher), round(3 * alone_s))
        time.sleep(0.5)
        beside_s = srds.get(_USER, "beside").seconds
        detail = f"{alone_s:.1f} s alone; {hits.result():,.0f} hits a second"
        yield Row(
            "the download's time, over its time alone", beside_s / alone_s, detail, at_most=1.3
        )
        yield Row("links taken for dead", srds.drops(), at_most=0)


@needs("apt-get", "dpkg-scanpackages")
def pipelined_apt(folder):
    """apt fetches 100 uncached packages of 30 kB; the server link's round trip is 100 ms"""
    packages = {f"package-{number}": 30_000 for number in range(100)}
    add_packages(repository := folder / "library/debian", packages)
    with _service(folder, "0", Proxied) as srds:
        srds.launcher.round_trip_s = 0.1
        apt = Apt(_Loopback(), _USER, folder / "apt", f"{_url(srds.launcher)}/files/debian")
        apt.update()
        began = time.monotonic()
        apt.fetch(packages, repository)
        seconds = time.monotonic() - began
        sent = sum(link.payload_bytes for link in server_links(srds.launcher))
        yield Row("apt's time, s", seconds, f"{sent / 1e6:.1f} MB on the link", at_most=3)
