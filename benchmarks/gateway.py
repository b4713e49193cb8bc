"""The HTTP gateway with many paused clients, and with very large folders."""

import contextlib
import json
import socket
import statistics
import subprocess
import sys
import threading
import time
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import urlsplit

import psutil

from benchmarks.rounds import MIB, Row, scenario_in
from srds import Network
from srds.common.http import server as http_server
from srds.common.store.catalogue import Catalogue, Entry
from srds.user.gateway.routes import Gateway

_CLIENTS = 1000
_FILES = 200_000


def _milliseconds(port, path, repeats):
    """The median time to a whole answer, each on a new connection."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        with contextlib.closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            connection.request("GET", path)
            if (reply := connection.getresponse()).status != 200:
                raise RuntimeError(f"{path} answered {reply.status}")
            while reply.read(MIB):
                pass
        times.append(1000 * (time.perf_counter() - began))
    return statistics.median(times)


def paused_clients(folder):
    """H=4, r=2, M=2, 48 MiB files; 1,000 clients of one user read a byte each and pause"""
    scenario_in(folder, Network.combination(4, 2), 48 * MIB, cache="2")
    command = [sys.executable, "-m", "srds", "up", folder / "library", "--state", folder / "state"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with contextlib.ExitStack() as held:
        up = held.enter_context(subprocess.Popen([*command, "-M", "2", "--json"], **pipes))
        held.callback(up.terminate)
        user = json.loads(up.stdout.readline())["nodes"][-1]
        port, process = urlsplit(user["url"]).port, psutil.Process(user["pid"])
        before_mib = process.memory_info().rss / MIB
        psutil.Process().rlimit(psutil.RLIMIT_NOFILE, process.rlimit(psutil.RLIMIT_NOFILE))
        clients = [socket.create_connection(("127.0.0.1", port), 60) for _ in range(_CLIENTS)]
        for number, client in enumerate(clients):
            asked = f"GET /files/file-{number % 6 + 1} HTTP/1.1\r\nHost: localhost\r\n\r\n"
            held.enter_context(client).sendall(asked.encode())
        if {client.makefile("rb", 12).read(12) for client in clients} != {b"HTTP/1.1 200"}:
            raise RuntimeError("a client was refused")
        time.sleep(3)
        yield Row("/health, ms", _milliseconds(port, "/health", 50), at_most=20)
        mib = process.memory_info().rss / MIB
        yield Row("the user's memory, MiB", mib, f"{before_mib:.0f} before", at_most=200)


def large_folders(folder):
    """The gateway alone, on 200,000 files in 2,000 folders and then in one"""
    user = SimpleNamespace(name="user-1", replica=SimpleNamespace())
    listener = socket.create_server(("127.0.0.1", 0))
    port, stop = listener.getsockname()[1], http_server.start(listener, Gateway(None, user, None))

    def offer(names):
        entries = tuple(Entry(name, MIB, bytes(32), modified_s=10**9) for name in sorted(names))
        user.replica.catalogue = Catalogue(serial=1, entries=entries)

    offer(b"pool/%04d/package-%d.deb" % (n // 100, n) for n in range(_FILES))
    yield Row("a page of 100 files, ms", _milliseconds(port, "/files/pool/1000/", 20))
    yield Row("a page of 2,000 folders, ms", _milliseconds(port, "/files/pool/", 20))
    user.replica.catalogue = user.replica.catalogue.copy()
    yield Row("the first page after a change, ms", _milliseconds(port, "/files/pool/1000/", 1))
    offer([b"pool/0000/a", *(b"pool/package-%d.deb" % n for n in range(_FILES - 1))])
    yield Row("a page of 200,000 files, ms", _milliseconds(port, "/files/pool/", 3))
    yield Row("the JSON listing, ms", _milliseconds(port, "/files", 3))
    other = threading.Thread(target=_milliseconds, args=(port, "/files", 2))
    other.start()
    yield Row("a small page meanwhile, ms", _milliseconds(port, "/files/pool/0000/", 20))
    other.join()
    stop()
