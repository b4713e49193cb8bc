"""Real apt at six users, through three kinds of cache in front of one origin."""

import contextlib
import functools
import random
import shutil
import time
from typing import NamedTuple

from benchmarks.clients import GATEWAY_URL, at_times
from benchmarks.deployment import Deployment
from benchmarks.namespaces import Namespaces, needs, one_relay
from benchmarks.nginx import origin
from benchmarks.peers import AptCachers, LocalCaches
from benchmarks.programs import Apt, add_packages
from benchmarks.rounds import MIB, Row

_NETWORK, _MEGABITS, _DISK_BYTES = one_relay(6), 50, 1000 * MIB
_COMMON, _OPTIONAL, _CHOSEN = 30, 40, 15  # Packages: each user takes all the first and some more.


class _Run(NamedTuple):
    seconds: float
    link_bytes: int
    origin_requests: int


def _write_repository(folder):
    """Returns each user's packages. Sizes are spread as Debian's are, about a median of 80 kB."""
    rng, names = random.Random(1), [f"package-{n}" for n in range(_COMMON + _OPTIONAL)]
    sizes = {name: int(80_000 * rng.lognormvariate(0, 1.5)) for name in names}
    add_packages(folder / "library/debian", sizes)
    return {u: names[:_COMMON] + rng.sample(names[_COMMON:], _CHOSEN) for u in _NETWORK.users}


def _install(folder, spaces, wanted, rest):
    """On machines that have nothing yet. The bytes count until `rest` returns."""

    def install(user):
        apt = Apt(spaces, user, folder / "apt" / user, f"{GATEWAY_URL}/debian")
        apt.update()
        apt.fetch(wanted[user], folder / "library/debian")

    def origin_requests():
        return (folder / "origin.log").read_text().count("\n")

    began, sent, asked = time.monotonic(), spaces.link_bytes(), origin_requests()
    at_times([0] * len(wanted), [functools.partial(install, user) for user in wanted])
    seconds = time.monotonic() - began
    rest()
    shutil.rmtree(folder / "apt")
    return _Run(seconds, spaces.link_bytes() - sent, origin_requests() - asked)


@contextlib.contextmanager
def _srds(folder, spaces):
    """Yields how to wait for its filling, so that those bytes count too."""
    (own := folder / "srds").mkdir()  # With an empty library.
    options = "--origin=debian=http://127.0.0.1/files/debian", f"--cache={_DISK_BYTES}B"
    with origin(folder, spaces), Deployment(own, spaces, *options) as srds:
        srds.wait_full()
        yield srds.rest


@contextlib.contextmanager
def _peer(peer):
    with peer:
        yield lambda: None


@needs("nginx", "apt-get", "dpkg-scanpackages", "apt-cacher-ng")
def six_sites(folder):
    """One relay of 50 Mbit/s; six users install 45 packages each, 30 of them the same, at once"""
    wanted, cold = _write_repository(folder), {}
    with Namespaces(_NETWORK) as spaces, spaces.shaped([_MEGABITS]):
        caches = {
            "nginx": _peer(LocalCaches(folder, spaces, _DISK_BYTES)),
            "apt-cacher-ng": _peer(AptCachers(folder, spaces)),
            "srds": _srds(folder, spaces),
        }
        for name, cache in caches.items():
            with cache as rest:
                runs = {when: _install(folder, spaces, wanted, rest) for when in ("cold", "warm")}
            for when, (seconds, sent, asked) in runs.items():
                detail = f"{sent / MIB:.2f} MiB on the link, {asked} requests at the origin"
                yield Row(f"{name}, {when}: seconds", seconds, detail)
            cold[name] = runs["cold"]
    ours = cold.pop("srds")
    quickest_s, fewest = (min(run[n] for run in cold.values()) for n in (0, 1))
    yield Row("cold: time over the quicker peer's", ours.seconds / quickest_s, at_most=1)
    yield Row("cold: bytes over the better peer's", ours.link_bytes / fewest, at_most=0.6)
