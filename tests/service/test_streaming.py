"""Clients of a running network that pause, leave, share, seek and outlast a fault."""

import contextlib
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection, IncompleteRead

import psutil
import pytest

from support.commands import KIB, MIB, make_library, run, wait_until
from support.pages import paused_client
from support.service import http, up
from support.video import make_video

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("streaming")]
SIZE, LIMIT = 64 * MIB, 32 * MIB
UNCACHED = SIZE * 2 // 3
FILM_S = 60


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    """The paper's network with a third cached. No user can keep the whole of a large file."""
    folder = tmp_path_factory.mktemp("streaming")
    sizes = {"large": SIZE, "other": SIZE, "replaced": SIZE, "fits": 24 * MIB, "small": 20 * KIB}
    contents = make_library(library := folder / "library", sizes)
    make_video(library / "film.mp4", FILM_S)
    options = "-H", 4, "-r", 2, "-M", "33%", "--downloads", LIMIT, "--popularity", "uniform"
    with up(library, folder / "state", *options) as made:
        made.library, made.contents = library, contents
        yield made


@contextlib.contextmanager
def opened(net, user, name):
    """A response whose body has not been read."""
    with contextlib.closing(HTTPConnection(net.urls[user][7:], timeout=90)) as connection:
        connection.request("GET", f"/files/{name}")
        with connection.getresponse() as response:
            assert response.status == 200
            yield response


def received(net, user):
    """The payload that has come to this user, once it has stood still for a second."""

    def count():
        return sum(link["received"]["payload"] for link in net.status(user)["links"])

    counts = [None]
    wait_until(lambda: counts.append(count()) or counts[-1] == counts[-2], period_s=1)
    return counts[-1]


def test_a_paused_client_stops_its_delivery_and_no_other(net):
    before = received(net, "user-1")
    with opened(net, "user-1", "large") as paused:
        assert received(net, "user-1") - before < UNCACHED / 3
        for user, name in (("user-1", "other"), ("user-2", "large")):
            assert net.get(user, name).body == net.contents[name]
        assert paused.read() == net.contents["large"]


def test_a_delivery_stops_when_its_clients_leave(net):
    before = received(net, "user-3")
    paused_client(net.urls["user-3"], "/files/other").close()
    with opened(net, "user-3", "large") as leaving:
        assert leaving.read(MIB) == net.contents["large"][:MIB]
    assert received(net, "user-3") - before < UNCACHED / 2
    assert net.get("user-3", "large").body == net.contents["large"]


def test_two_clients_share_one_delivery(net):
    before = received(net, "user-4")
    with ThreadPoolExecutor(2) as pool:
        bodies = [reply.body for reply in pool.map(net.get, ["user-4"] * 2, ["fits"] * 2)]
    assert bodies == [net.contents["fits"]] * 2
    assert received(net, "user-4") - before == pytest.approx(16 * MIB, rel=0.1)


def test_a_file_larger_than_the_limit_streams_within_it(net):
    def on_disk():
        total = 0
        for path in net.state.glob("state/user-5/downloads/*"):
            with contextlib.suppress(FileNotFoundError):
                total += path.stat().st_blocks * 512
        return total

    blocks, used = [], []
    with opened(net, "user-5", "large") as response:
        while block := response.read(MIB):
            blocks.append(block)
            used.append(on_disk())
    assert b"".join(blocks) == net.contents["large"]
    assert max(used) <= LIMIT


def test_a_file_replaced_in_mid_download_is_never_mixed(net, tmp_path):
    old = net.contents["replaced"]
    with opened(net, "user-6", "replaced") as response:
        first, tag = response.read(MIB), response.headers["ETag"]
        (tmp_path / "new").write_bytes(new := old[::-1])
        (tmp_path / "new").replace(net.library / "replaced")
        wait_until(lambda: net.get("user-6", "replaced", "HEAD").headers["ETag"] not in (tag, None))
        with pytest.raises(IncompleteRead) as cut:
            response.read()
    assert old.startswith(first + cut.value.partial)
    rest = f"bytes={MIB}-"
    assert net.get("user-6", "replaced", Range=rest, If_Match=tag).status == 412
    assert net.get("user-6", "replaced", Range=rest, If_Range=tag).body == new


def test_a_thousand_paused_clients_hold_up_nobody(net):
    user, url = psutil.Process(net.pid("user-2")), net.urls["user-2"]
    psutil.Process().rlimit(psutil.RLIMIT_NOFILE, user.rlimit(psutil.RLIMIT_NOFILE))
    threads, descriptors = user.num_threads(), user.num_fds()
    with contextlib.ExitStack() as held:
        paths = ["/files/large", "/files/other"] * 500
        clients = [held.enter_context(paused_client(url, path)) for path in paths]
        assert {client.recv(12) for client in clients} == {b"HTTP/1.1 200"}
        wait_until(lambda: http(f"{url}/health").status == 200)
        for name in ("small", "fits"):
            assert net.get("user-2", name).body == net.contents[name]
        assert user.num_threads() <= threads + 2 and user.memory_info().rss < 200 * MIB
    wait_until(lambda: user.num_fds() < descriptors + 20)


def test_a_film_plays_and_seeks_while_others_download_and_a_relay_dies(net):
    def frames(source, start_s, *pace):
        """A checksum of each frame of four seconds, decoded."""
        return run("ffmpeg", *pace, "-ss", start_s, "-t", 4, "-i", source, "-f", "framemd5", "-")

    def download(user, name):
        while True:
            with opened(net, user, name) as response:
                for start in range(0, SIZE, MIB):
                    assert response.read(MIB) == net.contents[name][start : start + MIB]
                    if over.wait(0.3):
                        return

    wait_until(lambda: net.status()["ready"])
    over, before = threading.Event(), received(net, "user-1")
    film, url = net.library / "film.mp4", f"{net.urls['user-1']}/files/film.mp4"
    with ThreadPoolExecutor(6) as pool, contextlib.ExitStack() as ending:
        ending.callback(over.set)
        others = [
            pool.submit(download, f"user-{n}", ("large", "other")[n % 2]) for n in range(2, 7)
        ]
        assert frames(url, 0, "-re") == frames(film, 0)
        playing = pool.submit(frames, url, 40, "-re")
        time.sleep(1)
        os.kill(net.pid("relay-1"), signal.SIGKILL)
        assert playing.result() == frames(film, 40)
        assert frames(url, 20, "-re") == frames(film, 20)
    for other in others:
        other.result()
    assert received(net, "user-1") - before < film.stat().st_size * 2 / 3
