"""HTTP clients for a running srds network and for its nginx peer, which record each arrival."""

import contextlib
import functools
import http.client
import itertools
import math
import random
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from srds.common.model.settings import Ranking, Tuning
from srds.common.wire.status import Status

HTTP_PORT = 8080  # Of a gateway or a peer, inside its namespace.
GATEWAY_URL = f"http://127.0.0.1:{HTTP_PORT}/files"
_CHUNK_BYTES = 128 << 10
_TIMEOUT_S = 300


class Download(NamedTuple):
    """`curve` has (seconds since the request, bytes so far, in order)."""

    curve: list

    @property
    def first_byte_s(self):
        return self.curve[0][0]

    @property
    def seconds(self):
        return self.curve[-1][0]

    def stalls(self, bytes_per_s, buffer_s):
        """Whether a player that starts once it has its buffer would ever run out."""
        began = next((at for at, n in self.curve if n >= bytes_per_s * buffer_s), math.inf)
        had = [0, *(count for _, count in self.curve)]
        return any(
            n < bytes_per_s * (at - began) for (at, _), n in zip(self.curve, had, strict=False)
        )


def at_times(starts, jobs):
    """Run each job that many seconds from now, and return their results."""
    began = time.monotonic()

    def run(start, job):
        time.sleep(max(0.0, began + start - time.monotonic()))
        return job()

    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(run, starts, jobs))


def write_files(library, sizes):
    """Files of seeded noise, from their sizes by name."""
    for name, size in sizes.items():
        (library / name).parent.mkdir(parents=True, exist_ok=True)
        (library / name).write_bytes(random.Random(name).randbytes(size))


def wait_until(condition, what, timeout_s=300, period_s=0.1):
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError(f"waited {timeout_s} s for {what}")
        time.sleep(period_s)


def _get(connection, path, span, expected, began, play=None, headers=None):
    """Every byte is compared with the library's. `play` is a player's rate and its buffer."""
    ranged = {"Range": f"bytes={span[0]}-{span[1] - 1}"} if span else {}
    connection.request("GET", path, headers=ranged | (headers or {}))
    response, curve, count, playing_at = connection.getresponse(), [], 0, None
    while data := response.read1(_CHUNK_BYTES):
        if data != expected.read(len(data)):
            raise RuntimeError(f"{path} arrived wrong: {data[:200]!r}")
        count += len(data)
        curve.append((now := time.monotonic() - began, count))
        if play and count >= play[0] * play[1]:
            playing_at = playing_at or now
            time.sleep(max(0.0, playing_at + count / play[0] - play[1] - now))
    if response.length or (not span and expected.read(1)):
        raise RuntimeError(f"{path} was cut short")
    response.close()
    return curve


def server_links(launcher):
    status = launcher.ask(["server"], "status", Status)["server"]
    return [link for link in status.links if link.source == "server"]


class Gateways:
    """Something that serves the folder `library` under /files/ at each user of `network`.

    A subclass gives those two, and `socket_to(user)`.
    """

    def connect(self, user):
        connection = http.client.HTTPConnection("127.0.0.1")
        connection.sock, connection.auto_open = self.socket_to(user), False
        return contextlib.closing(connection)

    def get(self, user, name, span=None, play=None, headers=None):
        began = time.monotonic()
        with self.connect(user) as connection, open(self.library / name, "rb") as file:
            file.seek(span[0] if span else 0)
            return Download(_get(connection, f"/files/{name}", span, file, began, play, headers))

    def read(self, node, path):
        with self.connect(node) as connection:
            connection.request("GET", path)
            return connection.getresponse().read()

    def get_at_once(self, name, users=None, gap_s=0.0):
        jobs = [functools.partial(self.get, user, name) for user in users or self.network.users]
        return at_times([gap_s * n for n in range(len(jobs))], jobs)

    def get_busily(self, names):
        """Each user takes the next name as soon as it is free. Returns the seconds in all."""
        began, waiting = time.monotonic(), iter(names)

        def work(user):
            for name in waiting:
                self.get(user, name)

        with ThreadPoolExecutor(len(self.network.users)) as pool:
            list(pool.map(work, self.network.users))
        return time.monotonic() - began

    def get_in_shares(self, names):
        """The names are dealt to the users, who all fetch theirs at once. Returns the seconds."""
        began, users = time.monotonic(), self.network.users

        def work(place):
            for name in names[place :: len(users)]:
                self.get(users[place], name)

        with ThreadPoolExecutor(len(users)) as pool:
            list(pool.map(work, range(len(users))))
        return time.monotonic() - began

    def get_in_turn(self, names):
        """One user at a time. Returns the seconds in all."""
        turns = zip(itertools.cycle(self.network.users), names)
        return sum(self.get(user, name).seconds for user, name in turns)


class Service(Gateways):
    """srds with the defaults of `up`. By default it is entered once every cache is full."""

    def __init__(self, folder, scenario, make_launcher, until=lambda status: status.ready):
        self._folder, self._until = folder, until
        self.library, self.network = folder / "library", scenario.network
        arguments = (folder / "library", folder / "state", scenario.network, scenario.settings)
        ranking = Ranking(popularity="learn")
        self.launcher = make_launcher(
            *arguments, Tuning(), ranking=ranking, quiet=True, http_port=0
        )

    def __enter__(self):
        self.launcher.wait_for(self._until, "placement")
        return self

    def __exit__(self, *_):
        self.launcher.close()
        shutil.rmtree(self._folder / "state")

    def socket_to(self, user):
        address = self.launcher.children[user].sockets["http"].getsockname()
        return socket.create_connection(address, _TIMEOUT_S)

    def sent(self):
        """Every byte on the server's links so far."""
        links = server_links(self.launcher)
        return sum(k.wire_bytes + k.placement_bytes + k.control_bytes for k in links)

    def drops(self):
        logs = (self._folder / "state").glob("*.log")
        return sum(log.read_text().count("is down") for log in logs)


class Peer:
    """Each user has its share of a file already, and streams the rest evenly over its relays.

    For playing, the three parts count as finely interleaved, which is the best that it could do.
    """

    def __init__(self, folder, spaces, scenario):
        self._folder, self._spaces, self._scenario = folder, spaces, scenario

    def get(self, user, name, size=None):
        began, spaces, path = time.monotonic(), self._spaces, self._folder / "library" / name
        size, relays = size or path.stat().st_size, spaces.network.above(user)
        cached = int(size * self._scenario.budget().users[spaces.network.users.index(user)])
        edges = [cached + (size - cached) * n // len(relays) for n in range(len(relays) + 1)]

        def part(relay, start, stop):
            connection = http.client.HTTPConnection(spaces.addresses[relay])
            connection.sock = spaces.connect(user, (connection.host, 80))
            with contextlib.closing(connection), open(path, "rb") as file:
                file.seek(start)
                curve = _get(connection, f"/files/{name}", (start, stop), file, began)
            return [(at, relay, count / (stop - start)) for at, count in curve]

        with ThreadPoolExecutor(len(relays)) as pool:
            events = sorted(e for own in pool.map(part, relays, edges, edges[1:]) for e in own)
        done, curve = dict.fromkeys(relays, 0.0), []
        for at, relay, share in events:
            done[relay] = share
            curve.append((at, size * sum(done.values()) / len(relays)))
        return Download(curve)
