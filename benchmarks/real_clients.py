"""Real programs at several users at once, on shaped links."""

import functools
import time

from benchmarks.clients import GATEWAY_URL, at_times, wait_until, write_files
from benchmarks.deployment import Deployment
from benchmarks.namespaces import Namespaces, needs
from benchmarks.programs import Apt, add_packages, add_wheel, pip_install, require_same, run
from benchmarks.rounds import MIB, Row
from srds import Network

_PACKAGES = {f"package-{n}": 30_000 if n % 4 else 2 * MIB for n in range(24)}
_WHEELS = {f"project{n}": 3 * MIB for n in range(4)}
_TREE = {f"tree/{n % 5}/file-{n}": 50_000 if n % 20 else 2 * MIB for n in range(80)}
_FILM = "testsrc2=size=320x180:rate=25:duration=12,noise=alls=40:allf=t"


def _write_mirror(mirror):
    add_packages(mirror / "debian", _PACKAGES)
    for project, size in _WHEELS.items():
        add_wheel(mirror / "simple", project, size)
    write_files(mirror, _TREE)
    run("ffmpeg", "-f", "lavfi", "-i", _FILM, "-c:v", "mpeg4", "-b:v", "8M", mirror / "film.mp4")


def _apt(folder, spaces, user):
    """It also waits for the package that is published meanwhile, and fetches that."""
    apt = Apt(spaces, user, folder / "apt", f"{GATEWAY_URL}/debian")
    apt.update()
    apt.fetch(_PACKAGES, folder / "upstream/debian")
    wait_until(lambda: apt.update() or apt.knows("late"), "the new package", 60, period_s=1)
    apt.fetch(["late"], folder / "upstream/debian")


def _pip(folder, spaces, user):
    pip_install(spaces, user, folder / "pip", f"{GATEWAY_URL}/simple/", _WHEELS)


def _rclone(folder, spaces, user):
    options = ["--config=", "--retries=1", "--low-level-retries=1", f"--http-url={GATEWAY_URL}/"]
    run(*spaces.command(user, "rclone", "sync", *options, ":http:tree", folder / "copy/tree"))
    for name in _TREE:
        require_same(folder / "copy" / name, folder / "upstream" / name)


def _ffmpeg(folder, spaces, user):
    def frames(source):
        return run(*spaces.command(user, "ffmpeg", "-xerror", "-i", source, "-f", "framemd5", "-"))

    if frames(f"{GATEWAY_URL}/film.mp4") != frames(folder / "upstream/film.mp4"):
        raise RuntimeError("ffmpeg decoded other frames")


def _republish(folder):
    """As a mirror does, with the indexes last. Every file is written anew, changed or not."""
    rsync = ["rsync", "-a", "--ignore-times", f"{folder}/upstream/", folder / "library"]
    run(*rsync, "--exclude=Release", "--exclude=Packages*")
    run(*rsync, "--delete")


@needs("apt-get", "dpkg-scanpackages", "rclone", "ffmpeg", "rsync")
def all_at_once(folder):
    """H=4, r=2, 20 Mbit/s; four programs, during rsync, `cp -al` and a link's fall to a tenth"""
    _write_mirror(folder / "upstream")
    _republish(folder)
    add_packages(folder / "upstream/debian", {"late": MIB})
    network = Network.combination(4, 2)
    with Namespaces(network) as spaces, Deployment(folder, spaces) as srds:
        srds.wait_full()

        def outcome(program, user):
            began, what = time.monotonic(), f"{program.__name__.strip('_')} finishes right"
            try:
                program(folder, spaces, user)
            except RuntimeError as error:
                return Row(what, False, str(error), at_least=1)
            return Row(what, True, f"{time.monotonic() - began:.1f} s", at_least=1)

        programs = zip((_apt, _pip, _rclone, _ffmpeg), network.users, strict=False)
        jobs = [(0.0, functools.partial(outcome, *pair)) for pair in programs]
        jobs += [
            (1.5, lambda: spaces.change_rate("relay-1", 2)),
            (2.0, lambda: _republish(folder)),
            (3.0, lambda: run("cp", "-al", folder / "library", folder / "snapshot")),
        ]
        with spaces.shaped([20] * 4):
            yield from at_times(*zip(*jobs, strict=True))[:4]
