"""The project's own commands beside a network that serves HTTPS and keeps access logs."""

import json
import subprocess
import sys

import pytest

from srds.common.http.messages import text
from srds.common.model.settings import Ranking
from srds.deploy.containers import HTTP_PORT, node_defaults
from srds.scenarios.given_ranking import GivenRanking
from srds.server.popularity.start_counts import by_library_name, unpack_counts
from support.commands import KIB, invoke, make_library, run, wait_until
from support.pages import make_certificate, serving
from support.service import up

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("https")]
NAME = 'a b/"caf\xe9".deb'


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    folder = tmp_path_factory.mktemp("https")
    contents = make_library(folder / "library", {NAME: 300 * KIB, "other": KIB})
    cert, key = make_certificate(folder, "localhost")
    options = "--tls-cert", cert, "--tls-key", key, "--access-log", folder / "{node}.log"
    with up(folder / "library", folder / "state", "-H", 2, "-r", 1, "-M", "50%", *options) as made:
        made.folder, made.cert, made.contents = folder, cert, contents
        yield made


def test_clients_that_are_given_the_state_need_nothing_more(net, tmp_path):
    for command in ("status", "ls", "check"):
        invoke(command, "--state", net.state)
    invoke("get", NAME, "-o", tmp_path / "got", "--state", net.state)
    assert (tmp_path / "got").read_bytes() == net.contents[NAME]


def test_other_clients_must_trust_the_certificate(net, tmp_path, monkeypatch):
    url = net.urls["server"]
    by_name = url.replace("127.0.0.1", "localhost")
    assert "not trusted" in invoke("status", "--url", by_name, status=2).output
    plain = invoke("status", "--url", url.replace("https", "http"), status=1)
    assert "use https://" in plain.output
    invoke("status", "--url", url.removeprefix("https://"), "--tls-cert", net.cert)
    stranger = make_certificate(tmp_path, "localhost")[0]
    assert "not the one" in invoke("status", "--url", url, "--tls-cert", stranger, status=2).output
    assert run("curl", "-fsS", "--noproxy", "*", "--cacert", net.cert, f"{by_name}/health")
    monkeypatch.setenv("SSL_CERT_FILE", str(net.cert))
    invoke("status", "--url", by_name)
    assert "mismatch" in invoke("status", "--url", url, status=2).output


def test_the_health_check_of_a_container_works_with_and_without_tls(net):
    def passes(url, healthy=b"HTTP/1.1 200"):
        *_, flags, option, probe = node_defaults(healthy)["healthcheck"]["test"]
        probe = probe.replace(str(HTTP_PORT), url.rpartition(":")[2])
        done = subprocess.run([sys.executable, flags, option, probe], capture_output=True)
        assert not done.stderr
        return not done.returncode

    async def not_ready(request):
        return text("not ready", 503)

    assert passes(net.urls["user-1"]) and not passes(net.urls["user-1"], b"HTTP/1.1 400")
    with serving(not_ready) as url:
        assert passes(url, b"HTTP/1.1 503") and not passes(url)


def test_estimate_and_popularity_read_the_access_log_back(net, tmp_path):
    log = net.folder / "user-2.log"
    log.write_bytes(b"")
    invoke("status", "--state", net.state, "--node", "user-2")
    for name in (NAME, NAME, "other"):
        invoke("get", name, "-o", tmp_path, "--overwrite", "--state", net.state, "--user", "user-2")
    wait_until(lambda: log.read_bytes().count(b"\n") == 3)
    estimate = json.loads(invoke("estimate", log, "--json").stdout)
    assert (estimate["requests"], estimate["files"]) == (3, 2)
    assert estimate["library_bytes"] == sum(map(len, net.contents.values()))
    start = unpack_counts(GivenRanking(str(log)).over(Ranking(), pytest.fail).start)
    assert by_library_name(start, {NAME.encode(), b"other"}) == {NAME.encode(): 2, b"other": 1}
