"""An origin that changes, refuses, fails and lies, and clients that pause or leave.

Whatever happens, a 200 carries a body that the origin gave for that very target, and that its
headers allow to be used then. The judge here shares no code with the cache.
"""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from msgspec.structs import replace

from srds.common.model.errors import SrdsError
from srds.common.model.settings import Ranking, Settings
from srds.common.origin.fields import Fields
from srds.server.origin.replies import OriginError, Reply
from srds.sim.client import Fetch
from srds.sim.memory_origins import reply
from srds.sim.mishaps import Mishaps
from srds.sim.stage import TUNING, Stage, neighbourly_network

_ROOT = "http://origin.example/"
_FILES = ("a", "a?id=1", "a?id=2", "x%2Fy", "x/y", "d/", "d/index.html")
_LINK, _LINKED = "latest", ("a", "x/y")
_LIFETIME_S, _SLACK_S = 3, 1.0  # A user's idea of the server's time lags a little.
_HANG_S = 12.0
# Each Cache-Control, with its lifetime and whether a stale copy may stand in.
_CONTROLS: dict[str, tuple[float, bool]] = {
    "": (0, True),
    f"max-age={_LIFETIME_S}": (_LIFETIME_S, True),
    f"max-age={_LIFETIME_S}, must-revalidate": (_LIFETIME_S, False),
    f"s-maxage={_LIFETIME_S}": (_LIFETIME_S, False),
    "no-cache": (0, False),
    "private,\tmax-age=60": (0, False),
    "no-store": (0, False),
}
_FAULTS = ("500", "unreachable", "hang", "cut", "slow", "403", "404", "429", "other tag")


@dataclass
class _Version:
    """`given_at` has each time at which the origin sent it or confirmed it."""

    target: str
    language: str | None
    control: str
    given_at: list[float] = field(default_factory=list)
    readers: int = 0

    @property
    def is_private(self) -> bool:
        return self.control.startswith(("private", "no-store"))


def tell(stage: Stage) -> None:
    rng = stage.rng
    stage.library.scale = rng.choice([1, 1, 1, 300])  # The larger bodies have several blocks.
    tuning = replace(
        TUNING,
        origins=(f"o={_ROOT}",),
        origin_disk=f"{rng.choice([5_000, 30_000, 10**6]) * stage.library.scale}B",
        downloads=rng.choice(["4GiB", "0"]),
    )
    settings = Settings(cache=f"{rng.choice([0, 8000, 10**6]) * stage.library.scale}B")
    net = stage.start(neighbourly_network(rng), settings, tuning, Ranking(popularity="learn"))
    origin, mishaps = _Origin(stage), Mishaps(stage)
    net.settle()
    nodes_fail = rng.random() < 0.4
    for _ in range(rng.randint(10, 25)):
        origin.change()
        if nodes_fail and rng.random() < 0.2:
            rng.choice([mishaps.restart, mishaps.flap])(rng.choice(list(net.nodes)))
            origin.troubles.append(net.now)
        for _ in range(rng.randint(1, 3)):
            origin.request(rng.choice(net.network.users), rng.choice([*_FILES, _LINK]))
        net.wait(rng.choice([0, 0.1, 0.5, 2]))
    origin.faults.clear()
    origin.judge(must_succeed=False, may_be_cut=nodes_fail or origin.has_cut)
    net.wait(_HANG_S + _LIFETIME_S + 2 * _SLACK_S)
    origin.troubles.clear()
    for target in (*_FILES, _LINK):
        origin.request(rng.choice(net.network.users), target)
    origin.judge(must_succeed=True, may_be_cut=False)


class _Origin:
    """`troubles` has the times at which a stale copy was called for."""

    def __init__(self, stage: Stage) -> None:
        self.faults: dict[str, str] = {}
        self.troubles: list[float] = []
        self.has_cut = False
        self._stage, self._net, self._rng = stage, stage.net, stage.rng
        self._versions: dict[bytes, _Version] = {}  # By body.
        self._current: dict[tuple[str, str | None], bytes] = {}
        self._controls = {target: self._rng.choice(list(_CONTROLS)) for target in _FILES}
        self._varies = self._rng.choice(_FILES)
        self._linked, self._linked_at = _LINKED[0], {target: list[float]() for target in _LINKED}
        self._fetches: list[Fetch] = []
        for target in (*_FILES, _LINK):
            self._net.origins.handlers[_ROOT + target] = self._answer

    def change(self) -> None:
        rng, target = self._rng, self._rng.choice(_FILES)
        self._current = {key: body for key, body in self._current.items() if key[0] != target}
        self._controls[target], self._linked = rng.choice(list(_CONTROLS)), rng.choice(_LINKED)
        self.faults = {rng.choice([*_FILES, _LINK]): rng.choice(_FAULTS) for _ in range(2)}

    def request(self, user: str, target: str) -> None:
        fields = {"accept-language": self._rng.choice(["de", "pt"])}
        if self._rng.random() < 0.2:
            fields["cache-control"] = "max-age=0"
        self._fetches.append(fetch := self._net.fetch(user, f"o/{target}", fields=fields))
        if self._rng.random() < 0.3:
            fetch.pause_at = 1
        elif self._rng.random() < 0.1:
            self._net.tick()
            fetch.leave()
            self._fetches.pop()

    def judge(self, *, must_succeed: bool, may_be_cut: bool) -> None:
        net, fetches, self._fetches = self._net, self._fetches, []
        fetches = [f for f in fetches if f.result is not None or net.nodes.get(f.user) is f.node]
        for fetch in fetches:
            fetch.resume()
        net.run_until(lambda: all(fetch.result is not None for fetch in fetches))
        for fetch in fetches:
            if fetch.status == 200 and isinstance(fetch.result, bytes):
                if why := self._why_wrong(fetch, fetch.result):
                    raise SrdsError(f"{fetch.user} got a 200 for {fetch.name} {why}")
            elif must_succeed or (fetch.data and fetch.status == 200 and not may_be_cut):
                raise SrdsError(f"{fetch.user} did not get {fetch.name}: {fetch.result!r:.200}")

    def _why_wrong(self, fetch: Fetch, body: bytes) -> str:
        target, version = fetch.name.removeprefix("o/"), self._versions.get(body)
        began, ended = fetch.began_at, fetch.began_at + fetch.first_byte_s
        if not version or version.target not in (_LINKED if target == _LINK else [target]):
            return "with a body that the origin never gave for it"
        if version.language not in (None, fetch.fields["accept-language"]):
            return "in another client's language"
        version.readers += 1
        if version.is_private and version.readers > 1:
            return "that was private to another client"
        lifetime_s, may_stand_in = _CONTROLS[version.control]
        in_trouble = any(began - _HANG_S <= at <= ended for at in self.troubles)

        def held(times: list[float], for_s: float) -> bool:
            return any(began - for_s <= at <= ended for at in times)

        # With no lifetime stated, a response may last while it is arriving.
        lifetime_s += _SLACK_S if lifetime_s or not version.control else 0
        if not (held(version.given_at, lifetime_s) or (may_stand_in and in_trouble)):
            return f"that was stale, under '{version.control}'"
        if target == _LINK and not (held(self._linked_at[version.target], _SLACK_S) or in_trouble):
            return "from where it no longer leads"
        return ""

    async def _answer(self, url: str, fields: Fields) -> Reply:
        target = url.removeprefix(_ROOT)
        fault = self.faults.get(target, "")
        if fault in ("500", "unreachable", "hang", "cut", "slow"):
            self.troubles.append(self._net.now)
        await asyncio.sleep(_HANG_S if fault == "hang" else self._rng.choice([0, 0, 0.2]))
        if fault in ("unreachable", "hang"):
            raise OriginError("cannot be reached")
        if fault.isdecimal():
            return reply(int(fault), b"not now", {"retry-after": "1"})
        if target == _LINK:
            self._linked_at[self._linked].append(self._net.now)
            return reply(302, b"", {"location": self._linked})
        body = self._body(target, fields.get("accept-language"))
        (version := self._versions[body]).given_at.append(self._net.now)
        own = {"etag": f'"{body[:8].hex()}"', "cache-control": version.control}
        own |= {"vary": "Accept-Language"} if version.language else {}
        own = {name: value for name, value in own.items() if value}
        if "if-none-match" in fields and (
            fault == "other tag" or fields["if-none-match"] == own["etag"]
        ):
            return reply(304, b"", own)
        answer = reply(200, body, own)
        if fault in ("cut", "slow"):
            self.has_cut |= fault == "cut"
            answer.chunks = _in_halves(body, is_cut=fault == "cut")
            answer.length = self._rng.choice([len(body), None])
        return answer

    def _body(self, target: str, language: str | None) -> bytes:
        """A private one is new each time."""
        key = target, language if target == self._varies else None
        if key not in self._current or self._versions[self._current[key]].is_private:
            size = self._rng.choice([16, 3000, 9000]) * self._stage.library.scale
            self._current[key] = self._rng.randbytes(size)
            self._versions[self._current[key]] = _Version(*key, self._controls[target])
        return self._current[key]


async def _in_halves(body: bytes, *, is_cut: bool) -> AsyncIterator[bytes]:
    yield body[: len(body) // 2]
    await asyncio.sleep(1)
    if is_cut:
        raise OriginError("ended the body early")
    yield body[len(body) // 2 :]
