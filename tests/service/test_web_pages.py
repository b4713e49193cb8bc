"""A gateway as browsers use it: from other sites, by a full host name, and from its own pages."""

import pytest

from srds.common.http.messages import text
from support.commands import KIB, invoke, make_library, wait_until
from support.pages import serving
from support.service import up

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("web pages")]
_FETCH = """
    const [url, done] = arguments;
    fetch(url, {headers: {Range: "bytes=2-4", "If-Range": '"old"'}})
        .then(async (reply) => done([reply.headers.get("ETag"), (await reply.blob()).size]))
        .catch(() => done("refused"));
"""


async def blank_page(request):
    return text("a player")


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    contents = make_library(library := folder / "library", {"film.bin": 9 * KIB})
    (library / "index.html").write_text(
        '<a href="film.bin">get</a><script>document.title = "it ran"</script>'
    )
    with serving(blank_page) as player:
        options = "--http-name", "Mirror.example", "--http-allow-origin", f"{player.upper()}/"
        with up(library, folder / "state", "-H", 1, "-r", 1, "-M", "50%", *options) as made:
            made.player, made.film = player, contents["film.bin"]
            yield made


def test_a_link_in_the_librarys_own_page_downloads(net, chromium, tmp_path):
    behaviour = {"behavior": "allow", "downloadPath": str(tmp_path)}
    chromium.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
    chromium.get(net.urls["user-1"] + "/files/")
    chromium.find_element("css selector", "a").click()
    saved = tmp_path / "film.bin"
    wait_until(lambda: saved.exists() and saved.read_bytes() == net.film)
    assert chromium.title != "it ran"


def test_only_an_allowed_site_can_read_a_file(net, chromium):
    url, tag = net.urls["user-1"] + "/files/film.bin", net.get("user-1", "film.bin").headers["ETag"]
    chromium.get(net.player)
    assert chromium.execute_async_script(_FETCH, url) == [tag, len(net.film)]
    with serving(blank_page) as stranger:
        chromium.get(stranger)
        assert chromium.execute_async_script(_FETCH, url) == "refused"


def test_up_takes_the_host_name_that_its_refusal_asks_for(net):
    refused = net.get("user-1", "film.bin", Host="other.example")
    assert refused.status == 403 and b"--http-name" in refused.body
    assert net.get("user-1", "film.bin", Host="mirror.example:8001").body == net.film


@pytest.mark.parametrize("typed", ["player.example", "https://player.example/page", "null"])
def test_a_site_that_no_browser_would_name_is_refused(typed):
    assert (
        "is not a site" in invoke("user", "--name=a", "--http-allow-origin", typed, status=2).output
    )
