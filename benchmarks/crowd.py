"""The real server alone in a process, with stand-ins for relays that take all that it sends."""

import multiprocessing
import resource
import threading
import time
from collections import deque
from concurrent.futures import Future, ProcessPoolExecutor

from benchmarks.rounds import MIB, Row, scenario_in
from srds import Network
from srds.cli.main import tune_interpreter
from srds.coding.schemes import SCHEMES
from srds.common.model.packing import pack_ranges
from srds.common.model.settings import Tuning
from srds.common.wire.envelope import decode, encode
from srds.common.wire.fill_messages import Holdings
from srds.common.wire.messages import Ask, ByteCounts, Credit, Hello, Over, Report
from srds.server.node import Server
from srds.server.publishing.publisher import Publisher

_FILES, _FILE_BYTES = 200, MIB // 4
_TIMEOUT_S = 600


class _Relays:
    is_authenticated = False

    def __init__(self, network):
        self.inbox, self.served, self.first_at = deque(), set(), None
        self._sent, self._seen = (dict.fromkeys(network.relays, 0) for _ in range(2))

    def say(self, relay, message):
        self.inbox.append((relay, relay.encode(), encode(self._sent[relay], message)))
        self._sent[relay] += 1

    def send(self, route, frames):
        relay = route.decode()
        if len(frames) > 1:
            self._seen[relay] += 1
            self.first_at = self.first_at or time.monotonic()
            self.say(relay, Credit(self._seen[relay]))
        elif isinstance(message := decode(frames)[0].message, Over) and message.served:
            self.served.add(message.node)
        return True


def _spawn(function):
    future = Future()
    threading.Thread(target=lambda: future.set_result(function()), daemon=True).start()
    return future


def _serve_all(folder, relay_count):
    tune_interpreter()
    network = Network.combination(relay_count, 2)
    settings = scenario_in(
        folder, network, _FILE_BYTES, _FILES, cache="25%", placement="grouped"
    ).settings
    state, scheme, relays = folder / f"state-{relay_count}", SCHEMES["srds"], _Relays(network)
    publisher = Publisher(folder / "library", state, network, scheme, settings, None, time.time_ns)
    tuning = Tuning(link_timeout_s=_TIMEOUT_S, settle_s=0)
    server = Server(network, scheme, settings, relays, tuning, publisher, _spawn, 0)

    def run_until(done):
        """The longest turn of the loop, which takes as many messages as a socket would give."""
        longest, deadline = 0.0, time.monotonic() + _TIMEOUT_S
        while (relays.inbox or not done()) and (began := time.monotonic()) < deadline:
            for _ in range(min(16, len(relays.inbox))):
                server.receive(*relays.inbox.popleft(), time.monotonic())
            pause = server.step(time.monotonic())
            longest = max(longest, time.monotonic() - began)
            time.sleep(0 if relays.inbox else min(pause, 0.005))
        return longest

    run_until(lambda: server.edition and len(server.edition.sources) == _FILES)
    catalogue = server.edition.catalogue
    for relay, users in zip(network.relays, network.users_of, strict=True):
        linked = {network.users[user]: ByteCounts() for user in users}
        relays.say(relay, Hello())
        relays.say(relay, Report(relay, catalogue.serial, (), 0, 0, 0, 0, "", linked))
    run_until(lambda: True)
    began, entries = time.monotonic(), list(catalogue.entries)
    for number, user in enumerate(network.users):
        entry, relay = entries[number % _FILES], network.relays[network.relays_of[number][0]]
        relays.say(relay, Holdings(user, catalogue.serial, (1 << 60,), 0))
        relays.say(relay, Ask(user, 1, 1, entry.key, entry.layout_id, 0, 1, pack_ranges([])))
    longest = run_until(lambda: len(relays.served) == len(network.users))
    seconds, status = time.monotonic() - began, server.status()
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    gain = status.routing_bytes / status.payload_bytes
    return len(relays.served), seconds, relays.first_at - began, longest, peak_mib, gain


def many_users(folder):
    """496 and 4,950 users on 2 relays each, grouped, 25% cached; all ask for 256 KiB at once"""
    per_user = []
    for relay_count in (32, 100):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            result = process.submit(_serve_all, folder, relay_count).result()
        users, seconds, first_s, longest, peak_mib, gain = result
        per_user.append(seconds / users)
        detail = f"{seconds:.1f} s, first frame at {first_s:.1f} s, {gain:.1f}x under routing"
        yield Row(f"{users} users: the server's peak MiB", peak_mib, detail, at_most=500)
        yield Row("  its loop's longest turn, ms", 1000 * longest, at_most=250)
    yield Row("time for each user, the many over the few", per_user[1] / per_user[0], at_most=1.3)
