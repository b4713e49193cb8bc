"""A simulated network, by default of two users, in front of an origin in memory, which is named
`o`."""

import asyncio
import random
from email.utils import formatdate

from blake3 import blake3

from srds.common.model.network import Network
from srds.common.model.settings import Ranking, Settings, Tuning
from srds.sim.memory_network import MemoryNetwork
from srds.sim.memory_origins import reply

ROOT = "http://origin.example/pub/"
HOUR = "max-age=3600"
DAY_S = 86_400


def data(size, seed=0):
    return random.Random(seed).randbytes(size)


def named(fields):
    return {name.replace("_", "-").lower(): value for name, value in fields.items()}


class Mirror:
    """A target is below the origin's URL, unless it is a whole URL."""

    def __init__(
        self, state, *, cache="0", library=None, ranking=None, coding=None, network=None, **tuning
    ):
        self.state, self._library = state, library
        self._settings = Settings(cache=cache, **coding or {})
        self._tuning = {"frame_bytes": 1 << 18, "origins": (f"o={ROOT}",)} | tuning
        network = network or Network.from_links({"relay": ["ann", "bob"]})
        ranking = ranking or Ranking(popularity="learn")
        timers = Tuning(**self._tuning)
        self.net = MemoryNetwork(network, self._settings, timers, library, state, 0, ranking)
        self.net.settle()

    def restart(self, *names, **tuning):
        self.net.tuning = Tuning(**self._tuning | tuning)
        for name in names:
            self.net.start(name)

    def date(self, ago_s=0):
        return formatdate(self.net.wall_ns / 1e9 + self.net.now - ago_s, usegmt=True)

    def handle(self, target, handler):
        self.net.origins.handlers[target if "://" in target else ROOT + target] = handler

    def put(self, target, body, status=200, delay_s=0, **fields):
        """It has an ETag, unless that is given as None, and answers a condition on that."""
        fields = {"etag": f'"{blake3(body).hexdigest(8)}"'} | named(fields)
        fields = {name: value for name, value in fields.items() if value is not None}

        async def answer(url, asked):
            await asyncio.sleep(delay_s)
            if status == 200 and asked.get("if-none-match", "") == fields.get("etag"):
                return reply(304, b"", fields)
            return reply(status, body, fields)

        self.handle(target, answer)
        return body

    def redirect(self, target, location, status=302, **fields):
        self.put(target, b"moved", status, location=location, **fields)

    def asked(self, target):
        """The fields of each request that the origin had for it."""
        url = target if "://" in target else ROOT + target
        return [one.fields for one in self.net.origins.asked if one.url == url]

    def begin(self, target, user="ann", **fields):
        return self.net.fetch(user, f"o/{target}", fields=named(fields))

    def finish(self, *fetches):
        """Each body that came with 200, and else the status or the error."""
        self.net.run_until(lambda: all(fetch.result is not None for fetch in fetches), 300)
        return [f.result if f.status == 200 else f.status for f in fetches]

    def get(self, target, user="ann", **fields):
        return self.finish(self.begin(target, user, **fields))[0]

    def listed(self):
        return [entry.name.decode() for entry in self.net.server.edition.catalogue.entries]

    def disk_bytes(self):
        return sum(path.stat().st_size for path in (self.state / "origin").glob("*"))

    def link_bytes(self):
        sent = self.net.server.links["relay"].sent
        return sent.payload + sent.placement
